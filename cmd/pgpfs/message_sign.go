package main

import (
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/spf13/cobra"

	"pgpfs/keys"
	"pgpfs/openpgp"
)

func addSignerFlag(cmd *cobra.Command, signer *string) {
	cmd.Flags().StringVar(signer, "key", "", "sign as `WHO`: one of your keys, or a secret key file")
}

func newSignCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "sign [FILE]",
		GroupID: groupMessages,
		Short:   "Sign one file",
		Long: `Sign FILE, or stdin, and write a detached signature to stdout. On a terminal it
is always armored. With --cleartext, write the text together with its signature;
blanks at the end of a line are dropped.`,
		Example: `  pgpfs sign release.tar > release.tar.sig
  pgpfs sign --cleartext notice.txt > notice.asc`,
		Args: operands("[FILE]"),
	}
	var who string
	addSignerFlag(cmd, &who)
	pass := a.passphraseFlags(cmd)
	armor := cmd.Flags().BoolP("armor", "a", false, "write text instead of binary")
	cleartext := cmd.Flags().Bool("cleartext", false, "write the text with the signature below it")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in, err := a.openMessageInput(args, pass)
		if err != nil {
			return err
		}
		defer in.close()
		if err := a.refuseOutputAsInput(in); err != nil {
			return err
		}
		home, err := keys.OpenHome()
		if err != nil {
			return err
		}
		signer, err := home.Signer(cmd.Context(), who, pass.source())
		if err != nil {
			return err
		}
		form := openpgp.Detached
		switch {
		case *cleartext:
			form = openpgp.Cleartext
		case *armor || isTerminal(a.stdout):
			form = openpgp.DetachedArmored
		}
		return in.explain(openpgp.Sign(a.stdout, in.data, signer, form))
	}
	return cmd
}

func newVerifyCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "verify SIGNED [DATA]",
		GroupID: groupMessages,
		Short:   "Check a signature",
		Long: `With two files, check the detached signature SIGNED over DATA. With one, check a
signed message, cleartext or binary, and print the part that is signed. One of
the files may be - for stdin.

The exit code is 0 only if a known key made a good signature. Its owner is
named on stderr: see that it is whom you expect.`,
		Example: `  pgpfs verify release.tar.sig release.tar --cert publisher.asc
  pgpfs verify notice.asc`,
		Args: operands("SIGNED", "[DATA]"),
	}
	flags := &keyringFlags{strict: true}
	flags.addCertFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 2 && args[0] == "-" && args[1] == "-" {
			return usagef("stdin cannot carry both the signature and the data")
		}
		signed, err := a.openMessageInput(args)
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
			signer, err = openpgp.Verify(cmd.Context(), a.stdout, signed.data, openpgp.Options{Keyring: ring})
		} else {
			signer, err = a.verifyDetached(signed, args[1:], ring)
		}
		if err != nil {
			return signed.explain(hintMissingCert(err))
		}
		a.noteSigner(ring, signer)
		return nil
	}
	return cmd
}

func (a *app) verifyDetached(signature *messageInput, args []string, ring openpgp.Keyring) (*packet.PublicKey, error) {
	data, err := a.openMessageInput(args)
	if err != nil {
		return nil, err
	}
	defer data.close()
	return openpgp.VerifyDetached(signature.data, data.data, ring)
}
