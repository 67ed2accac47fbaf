package main

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"pgpfs/keys"
	"pgpfs/openpgp"
)

type encryptFlags struct {
	to                                 []string
	signer                             string
	sign, usePassword, armor, compress bool
	pass, password                     *passphraseFlags
}

func newEncryptCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "encrypt [FILE]",
		GroupID: groupMessages,
		Short:   "Encrypt one file for someone outside a vault",
		Long: `Encrypt FILE, or stdin, to stdout as an ordinary OpenPGP message, in the
algorithms that all recipients accept. WHO is a fingerprint, a mail address or
a certificate file. You can read the result only if you name yourself too.

On a terminal the output is always armored.`,
		Example: `  pgpfs encrypt -r b@example.org --sign report.pdf > report.pdf.gpg
  tar c photos | pgpfs encrypt --password > photos.tar.gpg`,
		Args: operands("[FILE]"),
	}
	f := &encryptFlags{pass: a.passphraseFlags(cmd), password: a.secretFlags(cmd, "password", "the message's password")}
	cmd.Flags().StringArrayVarP(&f.to, "recipient", "r", nil, "encrypt to `WHO` (may be repeated)")
	cmd.Flags().BoolVar(&f.usePassword, "password", false, "encrypt with a password; without --sign, the passphrase flags may give it")
	cmd.Flags().BoolVarP(&f.armor, "armor", "a", false, "write text instead of binary")
	cmd.Flags().BoolVar(&f.compress, "compress", false, "compress the data, if the recipients accept that")
	cmd.Flags().BoolVarP(&f.sign, "sign", "s", false, "sign with your key")
	addSignerFlag(cmd, &f.signer)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		f.sign = f.sign || f.signer != ""
		f.usePassword = f.usePassword || f.password.given()
		if len(f.to) == 0 && !f.usePassword {
			return usagef("say who may read the message, with --recipient WHO or --password")
		}
		in, err := a.openMessageInput(args, f.pass, f.password)
		if err != nil {
			return err
		}
		defer in.close()
		if err := a.refuseOutputAsInput(in); err != nil {
			return err
		}
		o, err := f.options(cmd.Context())
		if err != nil {
			return err
		}
		o.Armor = o.Armor || isTerminal(a.stdout)
		message, err := openpgp.Encrypt(a.stdout, o)
		if err != nil {
			return err
		}
		// After a failed read the message stays unfinished, so it cannot pass for whole.
		if _, err := io.Copy(message, in.data); err != nil {
			return err
		}
		return message.Close()
	}
	return cmd
}

func (f *encryptFlags) options(ctx context.Context) (openpgp.EncryptOptions, error) {
	o := openpgp.EncryptOptions{Armor: f.armor, Compress: f.compress}
	home, err := keys.OpenHome()
	if err != nil {
		return o, err
	}
	if len(f.to) > 0 {
		if o.To, err = home.Recipients(ctx, f.to); err != nil {
			return o, err
		}
	}
	if f.sign {
		if o.Signer, err = home.Signer(ctx, f.signer, f.pass.source()); err != nil {
			return o, err
		}
	}
	if !f.usePassword {
		return o, nil
	}
	// A key's passphrase must not become a password that is handed to someone else.
	source := f.password.source()
	if !f.sign && !f.password.given() {
		source = f.pass.source()
	}
	if source.Get == nil {
		return o, failf(exitNeedPassphrase, "a password is needed\nuse a terminal, --password-file F or --password-cmd CMD; --passphrase-file serves only without --sign")
	}
	o.Password, err = source.Choose("Password for the message")
	return o, err
}

// refuseOutputAsInput catches `pgpfs encrypt f >> f`, which would never end.
func (a *app) refuseOutputAsInput(in *messageInput) error {
	_, input, regular := regularFile(in.data)
	if _, output, _ := regularFile(a.stdout); regular && os.SameFile(input, output) {
		return usagef("%s is both the input and the output", in.name)
	}
	return nil
}
