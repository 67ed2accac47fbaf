package vaultcmd

import (
	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/keys"
)

// Init returns the command pgpfs init.
func Init(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "init VAULT",
		GroupID: cli.GroupMount,
		Short:   "Make a vault",
		Long: `Make the directory VAULT a vault, with you as its first member.

WHO is a fingerprint, a mail address or a certificate file. Whether names are
hidden cannot be changed later.`,
		Example: `  pgpfs init ~/vault
  pgpfs init ~/Sync/team --member b.asc --hide-names
  pgpfs init ~/vault --gpg a@example.org --recovery-key /media/usb/recovery.asc`,
		Args:              cli.Operands("VAULT"),
		ValidArgsFunction: cli.CompleteDirectories,
	}
	var o keys.CreateOptions
	pass := con.AddPassphraseFlags(cmd)
	flags := cmd.Flags()
	flags.StringArrayVar(&o.Members, "member", nil, "make `WHO` a member too; may be repeated")
	flags.StringVar(&o.GPG, "gpg", "", "use your GnuPG key `WHO`, which stays in gpg-agent or on its card")
	flags.BoolVar(&o.HideNames, "hide-names", false, "encrypt the names of files and directories")
	flags.BoolVar(&o.AllowUnsigned, "allow-unsigned", false, "always accept files that no member signed")
	flags.StringVar(&o.RecoveryKey, "recovery-key", "", "write a new key to `FILE` and make it a member, to be kept offline")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		dir, err := mounts.Absolute(args[0])
		if err != nil {
			return err
		}
		home, err := keys.OpenHome()
		if err != nil {
			return err
		}
		ctx, stop := cli.Interruptible(cmd)
		defer stop()
		o.Passphrase = pass.Source()
		return vaultkeys.Create(ctx, con, home, dir, o)
	}
	return cmd
}
