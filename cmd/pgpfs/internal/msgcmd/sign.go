package msgcmd

import (
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

func addSignerFlag(cmd *cobra.Command, signer *string) {
	cmd.Flags().StringVar(signer, "key", "", "sign as `WHO`: one of your keys, or a secret key file")
}

// Sign returns the command pgpfs sign.
func Sign(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "sign [FILE]",
		GroupID: cli.GroupMessages,
		Short:   "Sign one file",
		Long: `Sign FILE, or stdin, and write a detached signature to stdout. On a terminal it
is always armored. With --cleartext, write the text together with its signature;
blanks at the end of a line are dropped.`,
		Example: `  pgpfs sign release.tar > release.tar.sig
  pgpfs sign --cleartext notice.txt > notice.asc`,
		Args: cli.Operands("[FILE]"),
	}
	var who string
	addSignerFlag(cmd, &who)
	pass := con.AddPassphraseFlags(cmd)
	armor := cmd.Flags().BoolP("armor", "a", false, "write text instead of binary")
	cleartext := cmd.Flags().Bool("cleartext", false, "write the text with the signature below it")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in, err := openMessageInput(con, args, pass)
		if err != nil {
			return err
		}
		defer in.close()
		if err := refuseOutputAsInput(con, in); err != nil {
			return err
		}
		home, err := keys.OpenHome()
		if err != nil {
			return err
		}
		signer, err := home.Signer(cmd.Context(), who, pass.Source())
		if err != nil {
			return err
		}
		form := openpgp.Detached
		switch {
		case *cleartext:
			form = openpgp.Cleartext
		case *armor || cli.IsTerminal(con.Stdout()):
			form = openpgp.DetachedArmored
		}
		return in.withName(openpgp.Sign(con.Stdout(), in.data, signer, form))
	}
	return cmd
}

// Verify returns the command pgpfs verify.
func Verify(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "verify SIGNED [DATA]",
		GroupID: cli.GroupMessages,
		Short:   "Check a signature",
		Long: `With two files, check the detached signature SIGNED over DATA. With one, check a
signed message, cleartext or binary, and print the part that is signed. One of
the files may be - for stdin.

The exit code is 0 only if a known key made a good signature. Its owner is
named on stderr: see that it is whom you expect.`,
		Example: `  pgpfs verify release.tar.sig release.tar --cert publisher.asc
  pgpfs verify notice.asc`,
		Args: cli.Operands("SIGNED", "[DATA]"),
	}
	flags := &keyringFlags{strict: true}
	flags.addCertFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 2 && args[0] == "-" && args[1] == "-" {
			return exit.Usagef("stdin cannot carry both the signature and the data")
		}
		signed, err := openMessageInput(con, args)
		if err != nil {
			return err
		}
		defer signed.close()
		ring, err := flags.open(cmd.Context())
		if err != nil {
			return err
		}
		var signer *packet.PublicKey
		if len(args) == 1 {
			signer, err = openpgp.Verify(cmd.Context(), con.Stdout(), signed.data, openpgp.Options{Keyring: ring})
		} else {
			signer, err = verifyDetached(con, signed, args[1:], ring)
		}
		if err != nil {
			return signed.withName(hintMissingCert(err))
		}
		noteSigner(con, ring, signer)
		return nil
	}
	return cmd
}

func verifyDetached(con *cli.Console, signature *messageInput, args []string, ring openpgp.Keyring) (*packet.PublicKey, error) {
	data, err := openMessageInput(con, args)
	if err != nil {
		return nil, err
	}
	defer data.close()
	return openpgp.VerifyDetached(signature.data, data.data, ring)
}
