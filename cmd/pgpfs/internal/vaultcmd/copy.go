package vaultcmd

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mounts"
)

// Import returns the command pgpfs import.
func Import(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "import VAULT SRC",
		GroupID: cli.GroupOffline,
		Short:   "Copy a tree into a vault",
		Long: `Copy the contents of the directory SRC into the root of VAULT, with modes, times
and links. SRC may also be one file. Nothing is overwritten: a file that is in
the vault with the same size and time is passed over, and any other is listed.`,
		Example: "  pgpfs import ~/vault ~/Documents",
		Args:    cli.Operands("VAULT", "SRC"),
	}
	vault := addVaultFlags(con, cmd)
	vault.writesOnly = true
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		src, err := outsideVault(args[0], args[1])
		if err != nil {
			return err
		}
		if _, err := os.Stat(src); err != nil {
			return err
		}
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			report, err := runJob(con, cmd, v, "Importing", resumes, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				return v.Import(ctx, src, p)
			})
			summarize(con, err, "Imported", report)
			return reportFindings(con, report, err)
		})
	}
	return cmd
}

// Export returns the command pgpfs export.
func Export(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "export VAULT DEST",
		GroupID: cli.GroupOffline,
		Short:   "Copy the files of a vault out, decrypted",
		Long: `Copy the contents of VAULT into the directory DEST as plaintext, with modes, times
and links. What is in DEST already stays as it is. Files that cannot be copied
are listed.

With --salvage the parts of a damaged file that are still authentic are saved,
with zeros for the ranges that were lost, which are listed. With --allow-unsigned
as well, it does without a membership log that is damaged or missing, and saves
what precedes the cut in a file that is cut short, listing it as not authentic.`,
		Example: `  pgpfs export ~/vault /media/usb/plain
  pgpfs export ~/vault ~/rescued --salvage`,
		Args:              cli.Operands("VAULT", "DEST"),
		ValidArgsFunction: cli.CompleteDirectories,
	}
	var o blockstore.ExportOptions
	vault := addReaderFlags(con, cmd)
	cmd.Flags().BoolVar(&o.Salvage, "salvage", false, "save what is still authentic in damaged files")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dest, err := outsideVault(args[0], args[1])
		if err != nil {
			return err
		}
		vault.salvage = o.Salvage
		return vault.with(cmd.Context(), args[0], reading, func(v openVault) error {
			report, err := runJob(con, cmd, v, "Exporting", copiesRest, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				return v.Export(ctx, dest, o, p)
			})
			summarize(con, err, "Exported", report)
			return reportFindings(con, report, err)
		})
	}
	return cmd
}

// summarize says how many files were copied, but only if stderr is a terminal.
func summarize(con *cli.Console, err error, done string, report blockstore.Report) {
	if err == nil && cli.IsTerminal(con.Stderr()) {
		con.Notef("%s %d of %s.", done, report.Changed, cli.Count(report.Files, "file"))
	}
}

// outsideVault resolves a directory of plaintext, and refuses one inside the
// vault, where a sync tool would publish it, or inside a mount of the vault,
// where the copy would read its own output.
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
		return "", exit.Usagef("%s is inside the vault or a mount of it\nchoose a directory outside both", path)
	}
	return path, nil
}
