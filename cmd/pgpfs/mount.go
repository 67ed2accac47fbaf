package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/keys"
)

func init() { register(newMountCommand) }

// mountOptions is what a mount needs to be served. Both paths are absolute,
// and dir is resolved.
type mountOptions struct {
	vault, dir                          string
	readOnly, allowUnsigned, allowOther bool
	noExec, foreground, quiet           bool
	idle                                time.Duration
}

func newMountCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "mount VAULT DIR",
		GroupID: groupMount,
		Short:   "Show the files of a vault in a directory",
		Long: `Show the files of VAULT, decrypted, in the empty directory DIR.

The command returns once the mount serves, and leaves a daemon behind whose log
'pgpfs status' names. With --foreground it stays and logs to stderr; SIGTERM,
SIGINT or an unmount then stores everything and ends it.

--init first makes whatever is missing: a key, the vault and DIR.`,
		Example: `  pgpfs mount --init ~/vault ~/private
  pgpfs mount ~/vault ~/private --idle 15m
  pgpfs mount ~/vault ~/private --passphrase-cmd 'secret-tool lookup pgpfs key'
  pgpfs mount --allow-unsigned ~/.password-store ~/passwords`,
		Args:              operands("VAULT", "DIR"),
		ValidArgsFunction: completeDirectories,
	}
	var (
		o     mountOptions
		setup setupOptions
	)
	pass := a.passphraseFlags(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&setup.enabled, "init", false, "first make the key, the vault and DIR, if they are missing")
	flags.BoolVar(&setup.noPassphrase, "no-passphrase", false, "with --init: leave a new key unprotected")
	flags.BoolVar(&setup.hideNames, "hide-names", false, "with --init: encrypt the names in a new vault")
	flags.StringVar(&setup.userID, "user-id", "", "with --init: the `NAME` on a new key, as 'Name <mail>' (default: your login)")
	flags.BoolVar(&o.foreground, "foreground", false, "stay attached and log to stderr")
	flags.BoolVar(&o.readOnly, "read-only", false, "refuse all changes")
	flags.BoolVar(&o.allowUnsigned, "allow-unsigned", false, allowUnsignedUsage)
	flags.BoolVar(&o.allowOther, "allow-other", false, "let other users in, as far as file modes allow")
	flags.BoolVar(&o.noExec, "no-exec", false, "refuse to run programs from the mount")
	flags.BoolVar(&o.quiet, "quiet", false, "print only warnings and errors")
	flags.DurationVar(&o.idle, "idle", 0, "unmount when unused for this `DURATION`, such as 15m or 2h")
	daemon := flags.Bool(daemonFlag, false, "be the daemon of a background mount")
	flags.Lookup(daemonFlag).Hidden = true

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch {
		case o.idle < 0:
			return usagef("--idle cannot be negative")
		case !setup.enabled && setup != setupOptions{}:
			return usagef("--no-passphrase, --hide-names and --user-id need --init")
		case setup.noPassphrase && pass.given():
			return usagef("--no-passphrase contradicts --passphrase-file and --passphrase-cmd")
		}
		if o.vault, err = mounts.Absolute(args[0]); err != nil {
			return err
		}
		if o.dir, err = mounts.Resolve(args[1]); err != nil {
			return err
		}
		if *daemon {
			return a.serveAsDaemon(cmd.Context(), o)
		}
		return a.mount(cmd.Context(), o, setup, pass.source())
	}
	return cmd
}

func (a *app) mount(ctx context.Context, o mountOptions, setup setupOptions, pass keys.Passphrase) (err error) {
	if err := checkMountPoint(o, setup.enabled); err != nil {
		return err
	}
	if err := checkFUSE(o.allowOther); err != nil {
		return err
	}
	if setup.enabled {
		if pass, err = a.setUp(ctx, o, setup, pass); err != nil {
			return err
		}
		undo, failure := makeMountPoint(o.dir)
		defer func() {
			if err != nil {
				undo()
			}
		}()
		if failure != nil {
			return failf(exitMountPoint, "cannot make the mount point: %w", failure)
		}
	}
	if o.foreground {
		return a.serveInForeground(ctx, o, pass)
	}
	return a.startDaemon(o, pass)
}

// args is the command line of a daemon with these options.
func (o mountOptions) args() []string {
	args := []string{"mount", o.vault, o.dir}
	for flag, set := range map[string]bool{
		"--read-only":               o.readOnly,
		"--allow-unsigned":          o.allowUnsigned,
		"--allow-other":             o.allowOther,
		"--no-exec":                 o.noExec,
		"--quiet":                   o.quiet,
		"--idle=" + o.idle.String(): o.idle > 0,
	} {
		if set {
			args = append(args, flag)
		}
	}
	return args
}
