package main

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// version is set by the linker in packaged builds.
var version = "0.1.0"

// The sections of the help text. A top-level command names one as its GroupID.
const (
	groupMount    = "mount"
	groupKeys     = "keys"
	groupOffline  = "offline"
	groupMessages = "messages"
)

// commands holds the constructors of the top-level commands.
var commands []func(*app) *cobra.Command

// register adds top-level commands. It is called from init functions.
func register(constructors ...func(*app) *cobra.Command) {
	commands = append(commands, constructors...)
}

func newRootCommand(a *app) *cobra.Command {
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
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetVersionTemplate("pgpfs {{.Version}}\n")
	root.AddGroup(
		&cobra.Group{ID: groupMount, Title: "Vaults:"},
		&cobra.Group{ID: groupKeys, Title: "Keys and members:"},
		&cobra.Group{ID: groupOffline, Title: "Without a mount:"},
		&cobra.Group{ID: groupMessages, Title: "Single messages:"},
	)
	for _, construct := range commands {
		root.AddCommand(construct(a))
	}
	root.AddCommand(exitCodesTopic())
	root.InitDefaultCompletionCmd()
	walkCommands(root, func(c *cobra.Command) {
		if c.HasSubCommands() {
			requireSubcommand(c)
		} else if c.Flags().Lookup("passphrase-file") == nil && c.Runnable() {
			// A script can then pass the same flags to every command.
			a.passphraseFlags(c)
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
		return usagef("name a command")
	}
}

// operands checks the number of arguments against their names, and says which
// one is missing. "[NAME]" is optional, and "NAME..." may be repeated.
func operands(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
			return fmt.Errorf("missing %s", strings.TrimSuffix(names[len(args)], "..."))
		}
		repeats := len(names) > 0 && strings.Contains(names[len(names)-1], "...")
		if len(args) > len(names) && !repeats {
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		// An unset shell variable must not stand for the current directory.
		if i := slices.Index(args, ""); i >= 0 {
			return fmt.Errorf("%s is empty", strings.Trim(names[min(i, len(names)-1)], "[]."))
		}
		return nil
	}
}

func completeDirectories(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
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
