package main

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
)

// version is set by the linker in packaged builds.
var version = "0.1.0"

func newRootCommand(con *cli.Console) *cobra.Command {
	root := &cobra.Command{
		Use:   "pgpfs",
		Short: "An encrypted filesystem made of OpenPGP messages",
		Long: `pgpfs shows a folder of OpenPGP messages, a vault, as an ordinary directory.
Each file is signed by a member of the vault, encrypted to all members, and can
be recovered with gpg alone.

Keys, pins and logs are kept in $PGPFS_HOME, or else in the XDG directories.`,
		Example: `  pgpfs mount --init ~/vault ~/private
  cp report.pdf ~/private/
  pgpfs unmount ~/private`,
		Version:       versionText(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetIn(con.Stdin())
	root.SetOut(con.Stdout())
	root.SetErr(con.Stderr())
	root.SetVersionTemplate("pgpfs {{.Version}}\n")
	root.AddGroup(
		&cobra.Group{ID: cli.GroupMount, Title: "Vaults:"},
		&cobra.Group{ID: cli.GroupKeys, Title: "Keys and members:"},
		&cobra.Group{ID: cli.GroupOffline, Title: "Without a mount:"},
		&cobra.Group{ID: cli.GroupMessages, Title: "Single messages:"},
	)
	root.AddCommand(commands(con)...)
	root.InitDefaultCompletionCmd()
	walkCommands(root, func(c *cobra.Command) {
		if c.HasSubCommands() {
			requireSubcommand(c)
		} else if c.Flags().Lookup("passphrase-file") == nil && c.Runnable() {
			// Commands that need no passphrase accept the flags too, so that a
			// script can pass the same flags to every command.
			con.AddPassphraseFlags(c)
			c.Flags().Lookup("passphrase-file").Hidden = true
			c.Flags().Lookup("passphrase-cmd").Hidden = true
		}
	})
	return root
}

// requireSubcommand makes a missing or mistyped subcommand a usage error. Left
// alone, cobra would print the help and exit 0.
func requireSubcommand(parent *cobra.Command) {
	parent.SuggestionsMinimumDistance = 2
	parent.Args = func(c *cobra.Command, args []string) error {
		if len(args) == 0 {
			return nil
		}
		text := fmt.Sprintf("unknown command %q", args[0])
		if near := c.SuggestionsFor(args[0]); len(near) > 0 {
			text += "; did you mean " + strings.Join(near, " or ") + "?"
		}
		return errors.New(text)
	}
	parent.RunE = func(c *cobra.Command, _ []string) error {
		c.PrintErrln(c.UsageString())
		return exit.Usagef("name a command")
	}
}

func walkCommands(c *cobra.Command, visit func(*cobra.Command)) {
	visit(c)
	for _, sub := range c.Commands() {
		walkCommands(sub, visit)
	}
}

func versionText() string {
	details := []string{runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, s := range info.Settings {
			if s.Key == "vcs.revision" {
				details = append(details, fmt.Sprintf("commit %.12s", s.Value))
			}
		}
	}
	return fmt.Sprintf("%s (%s)", version, strings.Join(details, ", "))
}
