package secrets

import (
	"bytes"
	"context"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/fault"
	"pgpfs/openpgp"
)

// NameKeySize is the length of a key that hides names, which is for AES-256-SIV.
const NameKeySize = 64

// Seal encrypts key material for a record. Its label names no vault and no
// file, so a copy dropped among the files is never served or passed on.
func Seal(secret []byte, to []openpgp.Recipient, signer *packet.PrivateKey) ([]byte, error) {
	envelope, err := openpgp.Seal(to)
	if err != nil {
		return nil, err
	}
	var message bytes.Buffer
	w, err := openpgp.NewWriter(&message, envelope, signer, openpgp.Label{Kind: openpgp.Secret}, 0)
	if err != nil {
		return nil, err
	}
	if _, err := w.Write(secret); err != nil {
		w.Abort()
		return nil, err
	}
	err = w.Close()
	return message.Bytes(), err
}

// Open decrypts what [Seal] wrote. The record around it has been
// verified already, so its own signature is not looked at.
func Open(ctx context.Context, message []byte, ring openpgp.Keyring) ([]byte, error) {
	src := bytes.NewReader(message)
	if header, err := openpgp.Peek(src, src.Size()); err != nil || !header.Stored || header.Kind != openpgp.Secret {
		return nil, fault.Explain(openpgp.ErrCorrupt, "a membership record holds a malformed secret")
	}
	r, err := openpgp.Open(ctx, src, src.Size(), openpgp.Options{Keyring: withoutSigners{ring}, AllowUnsigned: true})
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(io.NewSectionReader(r, 0, r.Size()))
}

type withoutSigners struct{ openpgp.Keyring }

func (withoutSigners) Verifier(*packet.Signature) (*packet.PublicKey, error) {
	return nil, openpgp.ErrUnknownSigner
}
