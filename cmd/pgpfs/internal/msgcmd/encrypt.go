package msgcmd

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

type encryptFlags struct {
	to                                 []string
	signer                             string
	sign, usePassword, armor, compress bool
	pass, password                     *cli.SecretFlags
}

// Encrypt returns the command pgpfs encrypt.
func Encrypt(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "encrypt [FILE]",
		GroupID: cli.GroupMessages,
		Short:   "Encrypt one file for someone outside a vault",
		Long: `Encrypt FILE, or stdin, to stdout as an ordinary OpenPGP message, in the
algorithms that all recipients accept. WHO is a fingerprint, a mail address or
a certificate file. You can read the result only if you name yourself too.

On a terminal the output is always armored.`,
		Example: `  pgpfs encrypt -r b@example.org --sign report.pdf > report.pdf.gpg
  tar c photos | pgpfs encrypt --password > photos.tar.gpg`,
		Args: cli.Operands("[FILE]"),
	}
	f := &encryptFlags{pass: con.AddPassphraseFlags(cmd), password: con.AddSecretFlags(cmd, "password", "the message's password")}
	cmd.Flags().StringArrayVarP(&f.to, "recipient", "r", nil, "encrypt to `WHO` (may be repeated)")
	cmd.Flags().BoolVar(&f.usePassword, "password", false, "encrypt with a password; without --sign, the passphrase flags may give it")
	cmd.Flags().BoolVarP(&f.armor, "armor", "a", false, "write text instead of binary")
	cmd.Flags().BoolVar(&f.compress, "compress", false, "compress the data, if the recipients accept that")
	cmd.Flags().BoolVarP(&f.sign, "sign", "s", false, "sign with your key")
	addSignerFlag(cmd, &f.signer)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		f.sign = f.sign || f.signer != ""
		f.usePassword = f.usePassword || f.password.Given()
		if len(f.to) == 0 && !f.usePassword {
			return exit.Usagef("say who may read the message, with --recipient WHO or --password")
		}
		in, err := openMessageInput(con, args, f.pass, f.password)
		if err != nil {
			return err
		}
		defer in.close()
		if err := refuseOutputAsInput(con, in); err != nil {
			return err
		}
		o, err := f.options(cmd.Context())
		if err != nil {
			return err
		}
		o.Armor = o.Armor || cli.IsTerminal(con.Stdout())
		message, err := openpgp.Encrypt(con.Stdout(), o)
		if err != nil {
			return err
		}
		// After a failed read the message stays unfinished, so that no reader
		// takes it for complete.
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
		if o.Signer, err = home.Signer(ctx, f.signer, f.pass.Source()); err != nil {
			return o, err
		}
	}
	if !f.usePassword {
		return o, nil
	}
	// A key's passphrase must not become a password that is handed to someone else.
	source := f.password.Source()
	if !f.sign && !f.password.Given() {
		source = f.pass.Source()
	}
	if source.Get == nil {
		return o, exit.Errorf(exit.NeedPassphrase, "a password is needed\nuse a terminal, --password-file F or --password-cmd CMD; --passphrase-file serves only without --sign")
	}
	o.Password, err = source.Choose("Password for the message")
	return o, err
}

// refuseOutputAsInput catches `pgpfs encrypt f >> f`, which would never end.
func refuseOutputAsInput(con *cli.Console, in *messageInput) error {
	_, input, regular := regularFile(in.data)
	if _, output, _ := regularFile(con.Stdout()); regular && os.SameFile(input, output) {
		return exit.Usagef("%s is both the input and the output", in.name)
	}
	return nil
}
