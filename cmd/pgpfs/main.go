// Pgpfs mounts a folder of OpenPGP messages as a filesystem, and manages the
// keys and members of such folders. Run "pgpfs help" for the commands.
//
// Package main lists the commands, runs the one that was named and exits with
// the code for its error. The commands are in internal/keycmd, msgcmd, vaultcmd
// and mountcmd. Only this package and those beneath it print or prompt.
package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/fstab"
	"pgpfs/cmd/pgpfs/internal/keycmd"
	"pgpfs/cmd/pgpfs/internal/mountcmd"
	"pgpfs/cmd/pgpfs/internal/msgcmd"
	"pgpfs/cmd/pgpfs/internal/vaultcmd"
	"pgpfs/keys"
)

func main() {
	con := cli.NewConsole(os.Stdin, os.Stdout, os.Stderr)
	os.Exit(int(con.Report(run(con, os.Args))))
}

// commands lists the top-level commands. The help text sorts them by group and name.
func commands(con *cli.Console) []*cobra.Command {
	return []*cobra.Command{
		keycmd.Key(con),

		mountcmd.Mount(con, version),
		mountcmd.Status(con),
		mountcmd.Unmount(con),

		msgcmd.Decrypt(con),
		msgcmd.Encrypt(con),
		msgcmd.Inspect(con),
		msgcmd.Sign(con),
		msgcmd.Verify(con),

		vaultcmd.Adopt(con),
		vaultcmd.Cat(con),
		vaultcmd.Export(con),
		vaultcmd.Fsck(con),
		vaultcmd.Import(con),
		vaultcmd.Init(con),
		vaultcmd.Member(con),
		vaultcmd.Rekey(con),
		vaultcmd.Trust(con),
		vaultcmd.Who(con),

		newManualCommand(),
		{Use: "exit-codes", Short: "What the exit codes mean", Long: exit.Help()},
	}
}

func run(con *cli.Console, argv []string) error {
	args := argv[1:]
	if fstab.IsHelper(argv) {
		call, err := fstab.Parse(args)
		if err != nil || call.Fake {
			return err
		}
		if err := call.SetUpProcess(); err != nil {
			return err
		}
		args = call.Args
	}
	// This must follow the mount helper's change of user, which would undo it.
	if err := forbidCoreDumps(); err != nil {
		return fmt.Errorf("cannot disable core dumps: %w", err)
	}
	return execute(con, args)
}

func execute(con *cli.Console, args []string) error {
	root := newRootCommand(con)
	root.SetArgs(args)

	// Whatever cobra refuses before it runs a command is a usage error.
	started := false
	walkCommands(root, func(c *cobra.Command) {
		if run := c.RunE; run != nil {
			c.RunE = func(c *cobra.Command, args []string) error {
				started = true
				return run(c, args)
			}
		}
	})
	ctx := keys.WithWarnings(context.Background(), func(warning string) { con.Warnf("%s", warning) })
	cmd, err := root.ExecuteContextC(ctx)
	if err != nil && !started {
		err = exit.Usagef("%w\nusage: %s\nrun '%s --help' for more", err, cmd.UseLine(), cmd.CommandPath())
	}
	return err
}
