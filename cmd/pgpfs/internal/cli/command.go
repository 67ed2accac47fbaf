package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// The sections of the help text. A top-level command names one as its GroupID.
const (
	GroupMount    = "mount"
	GroupKeys     = "keys"
	GroupOffline  = "offline"
	GroupMessages = "messages"
)

// Operands checks the number of arguments against their names, and says which
// one is missing. "[NAME]" is optional, and "NAME..." may be repeated.
func Operands(names ...string) cobra.PositionalArgs {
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

// CompleteDirectories makes the shell complete an operand with directory names.
func CompleteDirectories(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
	return nil, cobra.ShellCompDirectiveFilterDirs
}
