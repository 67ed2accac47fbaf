package vaultcmd

import (
	"context"

	"github.com/spf13/cobra"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
)

// Rekey returns the command pgpfs rekey.
func Rekey(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "rekey VAULT",
		GroupID: cli.GroupKeys,
		Short:   "Bring every file in line with today's members",
		Long: `Rewrite the files of VAULT that are not encrypted to exactly today's members and
their newest subkeys, such as those written offline while the members changed.
Files that cannot be read are left alone and listed. It is safe while the vault
is mounted.`,
		Example: `  pgpfs rekey ~/vault
  pgpfs rekey ~/vault --all`,
		Args:              cli.Operands("VAULT"),
		ValidArgsFunction: cli.CompleteDirectories,
	}
	var o blockstore.RekeyOptions
	vault := addVaultFlags(con, cmd)
	cmd.Flags().BoolVar(&o.All, "all", false, "re-encrypt every file under a new session key")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			again := resumes
			if o.All {
				again = startsOver
			}
			report, err := runJob(con, cmd, v, "Rekeying", again, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				return v.Rekey(ctx, o, p)
			})
			if err == nil {
				con.Notef("Rewrote %d of %s.", report.Changed, cli.Count(report.Files, "file"))
			}
			return reportFindings(con, report, err)
		})
	}
	return cmd
}

// Adopt returns the command pgpfs adopt.
func Adopt(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "adopt VAULT PATH...",
		GroupID: cli.GroupKeys,
		Short:   "Vouch for files that no member signed",
		Long: `Sign each PATH as a file of VAULT and encrypt it to all members. A directory
stands for everything in it. Anyone who can write to the vault's folder can put
an unsigned file there, so look first: pgpfs cat --allow-unsigned VAULT PATH.

` + pathHelp,
		Example: `  pgpfs adopt ~/vault letters/offer.pdf
  pgpfs adopt ~/vault ~/vault/letters/*.gpg`,
		Args: cli.Operands("VAULT", "PATH..."),
	}
	vault := addVaultFlags(con, cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return vault.with(cmd.Context(), args[0], writing, func(v openVault) error {
			report, err := runJob(con, cmd, v, "Adopting", resumes, func(ctx context.Context, p blockstore.Progress) (blockstore.Report, error) {
				var paths []string
				for _, arg := range args[1:] {
					paths = append(paths, v.locate(ctx, arg))
				}
				return v.Adopt(ctx, paths, p)
			})
			if err == nil {
				con.Notef("Adopted %d of %s.", report.Changed, cli.Count(report.Files, "file"))
			}
			return reportFindings(con, report, err)
		})
	}
	return cmd
}
