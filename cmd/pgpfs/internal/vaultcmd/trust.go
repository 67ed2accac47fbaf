package vaultcmd

import (
	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/keys"
)

// Trust returns the command pgpfs trust.
func Trust(con *cli.Console) *cobra.Command {
	return &cobra.Command{
		Use:     "trust VAULT",
		GroupID: cli.GroupKeys,
		Short:   "Accept a vault's member list as it is now",
		Long: `Forget what this machine remembers of the members of VAULT, and trust the list
that is there now. Use it when a vault was replaced or restored on purpose.
Check the fingerprints that it prints: what you save next is encrypted to them.
If the change was not on purpose, use 'pgpfs fsck VAULT --repair' instead.

Records that the vault lacks are set aside, and their keys still serve for reading.`,
		Example:           "  pgpfs trust ~/vault",
		Args:              cli.Operands("VAULT"),
		ValidArgsFunction: cli.CompleteDirectories,
		RunE: func(_ *cobra.Command, args []string) error {
			roster, err := readRoster(args[0], (*keys.Home).Trust)
			if err != nil {
				return err
			}
			con.Notef("%s is now trusted to have these members:", args[0])
			vaultkeys.NoteMembers(con, roster)
			return nil
		},
	}
}
