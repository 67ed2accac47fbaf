package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
)

func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "manual DIR",
		Hidden: true,
		Short:  "Write the man pages to a directory",
		Args:   cli.Operands("DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			root.Long += "\n\n" + exit.Help()
			walkCommands(root, prepareForManual)
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "pgpfs " + version, Manual: "pgpfs manual"}, args[0])
		},
	}
}

// prepareForManual keeps help texts from being read as Markdown, which would
// drop the address from 'Name <mail>'.
func prepareForManual(c *cobra.Command) {
	literal := strings.NewReplacer("<", `\<`, ">", `\>`, "*", `\*`, "_", `\_`, "`", "").Replace
	lines := strings.Split(c.Long, "\n")
	for i, line := range lines {
		if !strings.HasPrefix(line, "    ") && !strings.HasPrefix(line, "\t") { // a code block is literal already
			lines[i] = literal(line)
		}
	}
	c.Long = strings.Join(lines, "\n")
	c.Use = literal(c.Use)
	c.DisableAutoGenTag = true
	c.Flags().VisitAll(func(f *pflag.Flag) { f.Usage = literal(f.Usage) })
}
