package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

func init() { register(newInitCommand) }

func newInitCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "init VAULT",
		GroupID: groupMount,
		Short:   "Make a vault",
		Long: `Make the directory VAULT a vault, with you as its first member.

WHO is a fingerprint, a mail address or a certificate file. Whether names are
hidden cannot be changed later.`,
		Example: `  pgpfs init ~/vault
  pgpfs init ~/Sync/team --member b.asc --hide-names
  pgpfs init ~/vault --gpg a@example.org --recovery-key /media/usb/recovery.asc`,
		Args:              operands("VAULT"),
		ValidArgsFunction: completeDirectories,
	}
	var o keys.CreateOptions
	pass := a.passphraseFlags(cmd)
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
		ctx, stop := interruptible(cmd)
		defer stop()
		o.Passphrase = pass.source()
		return a.createVault(ctx, home, dir, o)
	}
	return cmd
}

func (a *app) createVault(ctx context.Context, home *keys.Home, dir string, o keys.CreateOptions) error {
	access, err := home.Create(ctx, dir, o)
	if err != nil {
		return err
	}
	roster, err := access.Roster()
	if err != nil {
		return err
	}
	a.notef("Made the vault %s for:", dir)
	a.noteMembers(roster)
	if roster.HideNames {
		a.notef("Names of files and directories are hidden.")
	} else {
		a.notef("Names of files and directories are visible in the vault (--hide-names encrypts them).")
	}
	to, err := roster.Recipients(".")
	if err == nil && !slices.ContainsFunc(to, func(r openpgp.Recipient) bool { return !r.SEIPDv2 }) {
		a.notef("Files will be in the format of RFC 9580 (SEIPD v2), which GnuPG cannot read.")
	}
	if o.RecoveryKey != "" {
		a.notef("The recovery key in %s opens every file. Keep it offline.", o.RecoveryKey)
	}
	a.warnOfExpiry(roster)
	return nil
}
