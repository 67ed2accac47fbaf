package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/spf13/cobra"

	"pgpfs/openpgp"
)

func newDecryptCommand(a *app) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "decrypt [FILE]",
		GroupID: groupMessages,
		Short:   "Print the plaintext of any OpenPGP message",
		Long: `Decrypt FILE, or stdin, to stdout. It may be a file of a vault or a message from
any other OpenPGP program, binary or armored.

Nothing is printed until the whole message has passed its integrity check. A
false signature is an error. A signature that cannot be checked is a warning.

The passphrase unlocks the key, or is the message's password.`,
		Example: `  pgpfs decrypt letter.asc
  pgpfs decrypt ~/vault/notes.txt.gpg --key backup.key --passphrase-file pw > notes.txt`,
		Args: operands("[FILE]"),
	}
	flags := a.keyringFlags(cmd)
	flags.strict = true // for the reason; lenientKeyring turns it into a warning
	cmd.RunE = a.readingMessage(flags, func(cmd *cobra.Command, in *messageInput, ring *messageKeyring) error {
		return in.explain(a.decrypt(cmd, in, ring))
	})
	return cmd
}

func (a *app) decrypt(cmd *cobra.Command, in *messageInput, ring *messageKeyring) error {
	ctx := cmd.Context()
	src, err := in.seekable(ctx)
	if err != nil {
		return err
	}
	lenient := &lenientKeyring{messageKeyring: ring}
	opening, stop := interruptible(cmd) // so that Ctrl-C also closes pinentry
	r, err := openpgp.Open(opening, src, src.Size(), openpgp.Options{Keyring: lenient, AllowUnsigned: true})
	stop()
	switch {
	case errors.Is(err, openpgp.ErrNoKey) && lenient.triedPassword:
		return failf(exitPassphrase, "%w", hintRecipients(ctx, err, src, ring))
	case errors.Is(err, openpgp.ErrNoKey) && exitCodeOf(err) == exitNoKey:
		return hintRecipients(ctx, err, src, ring)
	case err != nil:
		return err
	}
	defer r.Close()
	if signer := r.Signer(); signer != nil {
		// A stored file is otherwise checked as it is read, and could fail halfway.
		if err := r.Check(ctx); err != nil {
			return err
		}
		a.noteSigner(ring, signer)
	} else if lenient.doubt != "" {
		a.warnf("%s: %s", in.name, lenient.doubt)
	}
	plain := io.NewSectionReader(r, 0, r.Size())
	// Hiding ReadFrom makes the copy use this buffer, which holds a whole segment.
	_, err = io.CopyBuffer(struct{ io.Writer }{a.stdout}, plain, make([]byte, min(r.Size()+1, 1<<20)))
	return err
}

// lenientKeyring lets a message through whose signer's key is missing or unfit.
type lenientKeyring struct {
	*messageKeyring
	doubt         string // why the last signature would not count
	triedPassword bool
}

func (k *lenientKeyring) Passwords(ctx context.Context) ([][]byte, error) {
	k.triedPassword = true
	return k.messageKeyring.Passwords(ctx)
}

func (k *lenientKeyring) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	signer := "an unnamed key"
	if sig.IssuerKeyId != nil {
		signer = k.describe(*sig.IssuerKeyId)
	}
	key, err := k.messageKeyring.Verifier(sig)
	switch {
	case err == nil:
		k.doubt = fmt.Sprintf("the signature by %s does not count: it has expired or uses a broken hash", signer)
		return key, nil
	case errors.Is(err, openpgp.ErrUnknownSigner):
		k.doubt = fmt.Sprintf("the signature was not checked: there is no certificate for %s; give it with --cert FILE", signer)
	default:
		k.doubt = fmt.Sprintf("the signature by %s does not count: %v", signer, err)
	}
	return nil, openpgp.ErrUnknownSigner
}

// hintRecipients adds to err whom the message is for.
func hintRecipients(ctx context.Context, err error, src *io.SectionReader, ring *messageKeyring) error {
	const maxListed = 10
	outer, _, _ := openpgp.Inspect(ctx, src, src.Size(), openpgp.Options{}) // stops at the encryption
	listed := 0
	for _, p := range outer {
		if p.KeyID != 0 && listed < maxListed {
			err = fmt.Errorf("%w\nit is encrypted to %s", err, escape(ring.describe(p.KeyID)))
			listed++
		}
	}
	if listed == 0 {
		return err
	}
	return fmt.Errorf("%w\ngive such a secret key with --key FILE, or add it with: pgpfs key import FILE", err)
}
