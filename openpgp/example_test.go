package openpgp_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"

	gocrypto "github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp"
)

// ownKey is a Keyring that decrypts with one key and trusts only that key's signatures.
type ownKey struct{ *gocrypto.Entity }

func (k ownKey) PrivateKeys(context.Context, uint64) ([]*packet.PrivateKey, error) {
	return []*packet.PrivateKey{k.Subkeys[0].PrivateKey}, nil
}

func (ownKey) Unwrap(context.Context, []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	return openpgp.SessionKey{}, openpgp.ErrNoKey
}

func (ownKey) Passwords(context.Context) ([][]byte, error) { return nil, nil }

func (k ownKey) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	if !sig.CheckKeyIdOrFingerprint(k.PrimaryKey) {
		return nil, openpgp.ErrUnknownSigner
	}
	return k.PrimaryKey, nil
}

// This example writes a stored message, learns its size without a key, and
// reads a verified part of it.
func Example() {
	key, err := gocrypto.NewEntity("A", "", "a@example.org", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	if err != nil {
		log.Fatal(err)
	}

	envelope, err := openpgp.Seal([]openpgp.Recipient{{Key: key.Subkeys[0].PublicKey}})
	if err != nil {
		log.Fatal(err)
	}
	var stored bytes.Buffer
	w, err := openpgp.NewWriter(&stored, envelope, key.PrivateKey, openpgp.Label{}, 0)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := io.WriteString(w, "signed, sealed, seekable"); err != nil {
		log.Fatal(err)
	}
	if err := w.Close(); err != nil {
		log.Fatal(err)
	}

	src := bytes.NewReader(stored.Bytes())
	header, err := openpgp.Peek(src, src.Size())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(header.Size, "bytes")

	r, err := openpgp.Open(context.Background(), src, src.Size(), openpgp.Options{Keyring: ownKey{key}})
	if err != nil {
		log.Fatal(err)
	}
	word := make([]byte, 6)
	if _, err := r.ReadAt(word, 8); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", word)
	if err := r.Close(); err != nil {
		log.Fatal(err)
	}
	// Output:
	// 24 bytes
	// sealed
}
