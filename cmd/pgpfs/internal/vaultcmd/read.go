package vaultcmd

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys/quote"
)

const pathHelp = `PATH is the path from the root of the vault, as a mount shows it. A path into a
mount of the vault, or to the stored file, works too.`

// Cat returns the command pgpfs cat.
func Cat(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cat VAULT PATH",
		GroupID: cli.GroupOffline,
		Short:   "Print a file of a vault",
		Long: `Write the file PATH to stdout. Only authenticated bytes are written: output stops
where a file is damaged, and the command fails.

` + pathHelp,
		Example: "  pgpfs cat ~/vault notes/todo.txt",
		Args:    cli.Operands("VAULT", "PATH"),
	}
	vault := addReaderFlags(con, cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], reading, func(v openVault) error {
			ctx, release := cli.CatchInterrupts(cmd.Context())
			defer release()
			for _, r := range v.Status().Refusals { // so far, only journals that may not be applied
				con.Warnf("%s", strings.TrimPrefix(r.Path+": "+r.Reason, ": "))
			}
			return v.Cat(ctx, v.locate(ctx, args[1]), writerFunc(func(p []byte) (int, error) {
				release() // a write to a pager can block forever, so Ctrl-C must end the process again
				if ctx.Err() != nil {
					return 0, exit.ErrInterrupted
				}
				return con.Stdout().Write(p)
			}))
		})
	}
	return cmd
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// descriptionJSON is the output of who.
type descriptionJSON struct {
	Path    string   `json:"path"`
	Stored  string   `json:"stored"`
	Size    int64    `json:"size"`
	Signer  string   `json:"signer"`
	Author  string   `json:"author"`
	Readers []string `json:"readers"`
	Stale   bool     `json:"stale"`
	// AuthorClaimed says that only the signer's word stands behind Author.
	AuthorClaimed bool `json:"author_claimed"`
}

// Who returns the command pgpfs who.
func Who(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "who VAULT PATH",
		GroupID: cli.GroupOffline,
		Short:   "Show who wrote a file and who can read it",
		Long: `Show who signed the file PATH, whom the signer says wrote it if they only vouch for
it, whose keys it is encrypted to, and where it is stored.

` + pathHelp,
		Example: "  pgpfs who ~/vault notes/todo.txt",
		Args:    cli.Operands("VAULT", "PATH"),
	}
	vault := addReaderFlags(con, cmd)
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], reading, func(v openVault) error {
			ctx, release := cli.CatchInterrupts(cmd.Context())
			defer release()
			d, err := v.Describe(ctx, v.locate(ctx, args[1]))
			if err != nil {
				return err
			}
			claimed := d.Author != "" && d.Author != d.Signer
			if *asJSON {
				return con.PrintJSON(descriptionJSON{d.Path, d.Stored, d.Size, d.Signer, cmp.Or(d.Author, d.Signer), cli.OrEmpty(d.Readers), d.Stale, claimed})
			}
			rows := [][]string{
				{"path:", d.Path},
				{"stored as:", d.Stored},
				{"size:", cli.Count(d.Size, "byte")},
				{"signed by:", cmp.Or(d.Signer, "no member")},
			}
			if claimed {
				rows = append(rows, []string{"written by:", d.Author},
					[]string{"unproven:", "said by " + d.Signer + " to be written by " + d.Author})
			}
			for _, reader := range d.Readers {
				rows = append(rows, []string{"readable by:", reader})
			}
			if d.Stale {
				rows = append(rows, []string{"stale:", "not encrypted to today's members; run: pgpfs rekey " + quote.Shell(v.dir)})
			}
			return con.PrintTable(rows)
		})
	}
	return cmd
}
