package main

import (
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pgpfs/cmd/pgpfs/internal/cli"
)

func TestEverythingIsDocumented(t *testing.T) {
	data, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	manual := string(data)
	walkCommands(newRootCommand(cli.NewConsole(nil, nil, nil)), func(c *cobra.Command) {
		if !c.IsAvailableCommand() || c.HasSubCommands() || c.Parent().Name() == "completion" {
			return
		}
		if c.Example == "" {
			t.Errorf("%s has no example", c.CommandPath())
		}
		if !strings.Contains(manual, "`"+strings.TrimPrefix(c.CommandPath(), "pgpfs ")) {
			t.Errorf("the manual lacks %s", c.CommandPath())
		}
		if c.GroupID == cli.GroupMessages || c.Parent().Name() == "key" {
			return // their flags are on pages of their own
		}
		c.Flags().VisitAll(func(f *pflag.Flag) {
			if !f.Hidden && !strings.Contains(manual, "--"+f.Name) {
				t.Errorf("the manual lacks %s --%s", c.CommandPath(), f.Name)
			}
		})
	})
}
