package main

import (
	"cmp"
	"context"
	"os"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/mounts"
)

func init() { register(newCatCommand, newWhoCommand, newImportCommand, newExportCommand) }

const pathHelp = `PATH is the path from the root of the vault, as a mount shows it. A path into a
mount of the vault, or to the stored file, works too.`

func newCatCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cat VAULT PATH",
		GroupID: groupOffline,
		Short:   "Print a file of a vault",
		Long: `Write the file PATH to stdout. Only authenticated bytes are written: output stops
where a file is damaged, and the command fails.

` + pathHelp,
		Example: "  pgpfs cat ~/vault notes/todo.txt",
		Args:    operands("VAULT", "PATH"),
	}
	vault := a.readerFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], reading, func(v openVault) error {
			ctx, release := whilePinentryMayShow(cmd.Context())
			defer release()
			return v.Cat(ctx, v.locate(ctx, args[1]), writerFunc(func(p []byte) (int, error) {
				release() // a write to a pager can block for good
				if ctx.Err() != nil {
					return 0, errInterrupted
				}
				return a.stdout.Write(p)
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
}

func newWhoCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "who VAULT PATH",
		GroupID: groupOffline,
		Short:   "Show who wrote a file and who can read it",
		Long: `Show who signed the file PATH, who wrote it if the signer only vouches for it,
whose keys it is encrypted to, and where it is stored.

` + pathHelp,
		Example: "  pgpfs who ~/vault notes/todo.txt",
		Args:    operands("VAULT", "PATH"),
	}
	vault := a.readerFlags(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], reading, func(v openVault) error {
			ctx, release := whilePinentryMayShow(cmd.Context())
			defer release()
			d, err := v.Describe(ctx, v.locate(ctx, args[1]))
			if err != nil {
				return err
			}
			if *asJSON {
				return a.printJSON(descriptionJSON{d.Path, d.Stored, d.Size, d.Signer, cmp.Or(d.Author, d.Signer), orEmpty(d.Readers), d.Stale})
			}
			rows := [][]string{
				{"path:", d.Path},
				{"stored as:", d.Stored},
				{"size:", count(d.Size, "byte")},
				{"signed by:", cmp.Or(d.Signer, "no member")},
			}
			if d.Author != "" && d.Author != d.Signer {
				rows = append(rows, []string{"written by:", d.Author})
			}
			for _, reader := range d.Readers {
				rows = append(rows, []string{"readable by:", reader})
			}
			if d.Stale {
				rows = append(rows, []string{"stale:", "not encrypted to today's members; run: pgpfs rekey " + shellQuote(v.dir)})
			}
			return a.printTable(rows)
		})
	}
	return cmd
}

func newImportCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "import VAULT SRC",
		GroupID: groupOffline,
		Short:   "Copy a tree into a vault",
		Long: `Copy the contents of the directory SRC into the root of VAULT, with modes, times
and links. SRC may also be one file. Nothing is overwritten: a file that is in
the vault with the same size and time is passed over, and any other is listed.`,
		Example: "  pgpfs import ~/vault ~/Documents",
		Args:    operands("VAULT", "SRC"),
	}
	vault := a.vaultFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		src, err := outsideVault(args[0], args[1])
		if err != nil {
			return err
		}
		if _, err := os.Stat(src); err != nil {
			return err
		}
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			report, err := a.work(cmd, "Importing", resumes, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				return v.Import(ctx, src, p)
			})
			a.summarize(err, "Imported", report)
			return a.conclude(report, err)
		})
	}
	return cmd
}

func newExportCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export VAULT DEST",
		GroupID: groupOffline,
		Short:   "Copy the files of a vault out, decrypted",
		Long: `Copy the contents of VAULT into the directory DEST as plaintext, with modes, times
and links. Nothing is overwritten. Files that cannot be copied are listed.

With --salvage the parts of a damaged file that are still authentic are saved,
with zeros for the ranges that were lost, which are listed.`,
		Example: `  pgpfs export ~/vault /media/usb/plain
  pgpfs export ~/vault ~/rescued --salvage`,
		Args:              operands("VAULT", "DEST"),
		ValidArgsFunction: completeDirectories,
	}
	var o blockstore.ExportOptions
	vault := a.readerFlags(cmd)
	cmd.Flags().BoolVar(&o.Salvage, "salvage", false, "save what is still authentic in damaged files")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dest, err := outsideVault(args[0], args[1])
		if err != nil {
			return err
		}
		return vault.with(cmd.Context(), args[0], reading, func(v openVault) error {
			report, err := a.work(cmd, "Exporting", copiesRest, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				return v.Export(ctx, dest, o, p)
			})
			a.summarize(err, "Exported", report)
			return a.conclude(report, err)
		})
	}
	return cmd
}

// summarize ends a copy with a line for a person. In a pipe it says nothing.
func (a *app) summarize(err error, done string, report blockstore.Report) {
	if err == nil && isTerminal(a.stderr) {
		a.notef("%s %d of %s.", done, report.Changed, count(report.Files, "file"))
	}
}

// outsideVault resolves a directory of plaintext, which must be neither in the
// vault, where a sync tool would publish it, nor in a mount of it, where a copy
// would feed on itself.
func outsideVault(vaultArg, arg string) (string, error) {
	vault, err := mounts.Resolve(vaultArg)
	if err != nil {
		return "", err
	}
	path, err := mounts.Resolve(arg)
	if err != nil {
		return "", err
	}
	if _, inside := pathInVault(vault, path); inside {
		return "", usagef("%s is inside the vault or a mount of it\nchoose a directory outside both", path)
	}
	return path, nil
}
