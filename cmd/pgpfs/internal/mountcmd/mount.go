// Package mountcmd implements mount, unmount and status.
//
// Mount checks the mount point, makes what is missing if --init is given, and hands
// over to package daemon, whose Options define the flags that change how a mount is
// served. Unmount and status find a mount in the kernel's table (package mounts)
// and send a request to its daemon (package control).
package mountcmd

import (
	"context"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/daemon"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mountpoint"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/keys"
)

// Mount returns the command pgpfs mount.
func Mount(con *cli.Console, version string) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "mount VAULT DIR",
		GroupID: cli.GroupMount,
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
		Args:              cli.Operands("VAULT", "DIR"),
		ValidArgsFunction: cli.CompleteDirectories,
	}
	var (
		o     = daemon.NewOptions(version)
		setup initOptions
	)
	pass := con.AddPassphraseFlags(cmd)
	flags := cmd.Flags()
	flags.AddFlagSet(o.Flags()) // a flag that changes how the mount is served goes there
	flags.BoolVar(&setup.enabled, "init", false, "first make the key, the vault and DIR, if they are missing")
	flags.BoolVar(&setup.noPassphrase, "no-passphrase", false, "with --init: leave a new key unprotected")
	flags.BoolVar(&setup.hideNames, "hide-names", false, "with --init: encrypt the names in a new vault")
	flags.StringVar(&setup.userID, "user-id", "", "with --init: the `NAME` on a new key, as 'Name <mail>' (default: your login)")
	foreground := flags.Bool("foreground", false, "stay attached and log to stderr")
	isDaemon := flags.Bool(daemon.Flag, false, "be the daemon of a background mount")
	flags.Lookup(daemon.Flag).Hidden = true

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if err := o.Validate(); err != nil {
			return err
		}
		switch {
		case !setup.enabled && setup != initOptions{}:
			return exit.Usagef("--no-passphrase, --hide-names and --user-id need --init")
		case setup.noPassphrase && pass.Given():
			return exit.Usagef("--no-passphrase contradicts --passphrase-file and --passphrase-cmd")
		}
		if o.Vault, err = mounts.Absolute(args[0]); err != nil {
			return err
		}
		if o.Dir, err = mounts.Resolve(args[1]); err != nil {
			return err
		}
		if *isDaemon {
			return daemon.ServeInBackground(cmd.Context(), con, o)
		}
		return mount(cmd.Context(), con, o, setup, *foreground, pass.Source())
	}
	return cmd
}

func mount(ctx context.Context, con *cli.Console, o *daemon.Options, setup initOptions, foreground bool, pass keys.Passphrase) (err error) {
	if err := mountpoint.Check(o.Vault, o.Dir, setup.enabled); err != nil {
		return err
	}
	if err := mountpoint.CheckFUSE(o.AllowOther); err != nil {
		return err
	}
	if setup.enabled {
		if pass, err = initIfMissing(ctx, con, o.Vault, setup, pass); err != nil {
			return err
		}
		undo, failure := mountpoint.Make(o.Dir)
		defer func() {
			if err != nil {
				undo()
			}
		}()
		if failure != nil {
			return exit.Errorf(exit.MountPoint, "cannot make the mount point: %w", failure)
		}
	}
	if foreground {
		return daemon.ServeInForeground(ctx, con, o, pass)
	}
	return daemon.Start(con, o, pass)
}
