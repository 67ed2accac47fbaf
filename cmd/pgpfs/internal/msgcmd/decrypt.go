package msgcmd

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys/quote"
	"pgpfs/openpgp"
)

// Decrypt returns the command pgpfs decrypt.
func Decrypt(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "decrypt [FILE]",
		GroupID: cli.GroupMessages,
		Short:   "Print the plaintext of any OpenPGP message",
		Long: `Decrypt FILE, or stdin, to stdout. It may be a file of a vault or a message from
any other OpenPGP program, binary or armored.

Nothing is printed until the whole message has passed its integrity check. A
false signature is an error. A signature that cannot be checked is a warning.

The passphrase unlocks the key, or is the message's password.`,
		Example: `  pgpfs decrypt letter.asc
  pgpfs decrypt ~/vault/notes.txt.gpg --key backup.key --passphrase-file pw > notes.txt`,
		Args: cli.Operands("[FILE]"),
	}
	flags := addKeyringFlags(con, cmd)
	flags.strict = true // lenientKeyring needs the error, and turns it into a warning
	cmd.RunE = readingMessage(con, flags, func(cmd *cobra.Command, in *messageInput, ring *messageKeyring) error {
		return in.withName(decrypt(con, cmd, in, ring))
	})
	return cmd
}

func decrypt(con *cli.Console, cmd *cobra.Command, in *messageInput, ring *messageKeyring) error {
	ctx := cmd.Context()
	src, err := in.seekable(ctx)
	if err != nil {
		return err
	}
	lenient := &lenientKeyring{messageKeyring: ring}
	opening, stop := cli.Interruptible(cmd) // so that Ctrl-C also closes pinentry
	r, err := openpgp.Open(opening, src, src.Size(), openpgp.Options{Keyring: lenient, AllowUnsigned: true})
	stop()
	switch {
	case errors.Is(err, openpgp.ErrNoKey) && lenient.triedPassword:
		return exit.Errorf(exit.Passphrase, "%w", hintRecipients(ctx, err, src, ring))
	case errors.Is(err, openpgp.ErrNoKey) && exit.CodeOf(err) == exit.NoKey:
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
		noteSigner(con, ring, signer)
	} else if lenient.warning != "" {
		con.Warnf("%s: %s", in.name, lenient.warning)
	}
	plain := io.NewSectionReader(r, 0, r.Size())
	// Hiding ReadFrom makes the copy use this buffer, which holds a whole segment.
	_, err = io.CopyBuffer(struct{ io.Writer }{con.Stdout()}, plain, make([]byte, min(r.Size()+1, 1<<20)))
	return err
}

// lenientKeyring treats a message as unsigned if its signer's key is missing or
// unusable, and records a warning that says why.
type lenientKeyring struct {
	*messageKeyring
	warning       string // why the last signature would not count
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
		k.warning = fmt.Sprintf("the signature by %s does not count: it has expired or uses a broken hash", signer)
		return key, nil
	case errors.Is(err, openpgp.ErrUnknownSigner):
		k.warning = fmt.Sprintf("the signature was not checked: there is no certificate for %s; give it with --cert FILE", signer)
	default:
		k.warning = fmt.Sprintf("the signature by %s does not count: %v", signer, err)
	}
	return nil, openpgp.ErrUnknownSigner
}

// hintRecipients adds the message's recipients to err.
func hintRecipients(ctx context.Context, err error, src *io.SectionReader, ring *messageKeyring) error {
	const maxListed = 10
	outer, _, _ := openpgp.Inspect(ctx, src, src.Size(), openpgp.Options{}) // stops at the encryption
	listed := 0
	for _, p := range outer {
		if p.KeyID != 0 && listed < maxListed {
			err = fmt.Errorf("%w\nit is encrypted to %s", err, quote.Printable(ring.describe(p.KeyID)))
			listed++
		}
	}
	if listed == 0 {
		return err
	}
	return fmt.Errorf("%w\ngive such a secret key with --key FILE, or add it with: pgpfs key import FILE", err)
}
