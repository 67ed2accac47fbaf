package msgcmd

import (
	"context"
	"errors"
	"fmt"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// keyringFlags are the flags that say which keys a command may read with.
type keyringFlags struct {
	keyFiles, certFiles []string
	pass                *cli.SecretFlags // nil if the command opens nothing
	strict              bool             // refuse signatures by revoked or expired keys
}

func (k *keyringFlags) addCertFlag(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&k.certFiles, "cert", nil, "also accept signatures by the certificates in `FILE` (may be repeated)")
}

func addKeyringFlags(con *cli.Console, cmd *cobra.Command) *keyringFlags {
	k := &keyringFlags{pass: con.AddPassphraseFlags(cmd)}
	cmd.Flags().StringArrayVar(&k.keyFiles, "key", nil, "use the secret keys in `FILE` (may be repeated)")
	k.addCertFlag(cmd)
	return k
}

func (k *keyringFlags) open(ctx context.Context) (*messageKeyring, error) {
	home, err := keys.OpenHome()
	if err != nil {
		return nil, err
	}
	o := keys.KeyringOptions{KeyFiles: k.keyFiles, CertFiles: k.certFiles, Strict: k.strict}
	if k.pass != nil {
		o.Passphrase = k.pass.Source()
	}
	ring, err := home.Keyring(ctx, o)
	return &messageKeyring{Keyring: ring}, err
}

// readingMessage returns a RunE that opens the FILE operand and the keyring, and
// then calls read.
func readingMessage(con *cli.Console, k *keyringFlags, read func(*cobra.Command, *messageInput, *messageKeyring) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		in, err := openMessageInput(con, args, k.pass)
		if err != nil {
			return err
		}
		defer in.close()
		ring, err := k.open(cmd.Context())
		if err != nil {
			return err
		}
		return read(cmd, in, ring)
	}
}

// messageKeyring is the user's keyring, with names for the keys in it.
type messageKeyring struct{ *keys.Keyring }

// describe returns the user ID and fingerprint of a key, or its ID if it is unknown.
func (k *messageKeyring) describe(keyID uint64) string {
	if owner, ok := k.Owner(keyID); ok {
		return fmt.Sprintf("%s (%s)", owner.UserID, owner.Fingerprint)
	}
	return fmt.Sprintf("%016X", keyID)
}

func noteSigner(con *cli.Console, ring *messageKeyring, signer *packet.PublicKey) {
	con.Notef("Good signature by %s", ring.describe(signer.KeyId))
}

// hintMissingCert adds the fix to an error about an unknown signer.
func hintMissingCert(err error) error {
	if errors.Is(err, openpgp.ErrUnknownSigner) {
		return fmt.Errorf("%w\ngive the signer's certificate with --cert FILE, or add it with: pgpfs key import FILE", err)
	}
	return err
}
