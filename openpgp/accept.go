package openpgp

import (
	"crypto"
	"errors"
	"fmt"
	"hash"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/edsig"
)

// acceptSignature returns the trusted key that made sig over the data in h,
// salt included. It changes h.
//
// The error is ErrUnknownSigner if ring lacks the key, ErrUnsigned for a valid
// signature that has expired or uses a broken hash, and ErrCorrupt for an invalid one.
func acceptSignature(ring Keyring, sig *packet.Signature, h hash.Hash) (*packet.PublicKey, error) {
	if sig.SigType != packet.SigTypeBinary && sig.SigType != packet.SigTypeText {
		return nil, corruptf("signature of type %#x is not over a document", uint8(sig.SigType))
	}
	var key *packet.PublicKey
	err := ErrUnknownSigner
	if ring != nil {
		key, err = ring.Verifier(sig)
	}
	if err == ErrUnknownSigner && sig.IssuerKeyId != nil { //nolint:errorlint // a wrapped one names the key already
		err = fmt.Errorf("%w %016X", err, *sig.IssuerKeyId)
	}
	if err != nil {
		return nil, err
	}
	if sig.Version != key.Version || !edsig.Verify(sig, h, key) {
		return nil, corruptf("bad signature")
	}
	switch sig.Hash {
	case crypto.SHA224, crypto.SHA256, crypto.SHA384, crypto.SHA512, crypto.SHA3_256, crypto.SHA3_512:
	default:
		return nil, fmt.Errorf("%w: its signature uses the broken hash %v", ErrUnsigned, sig.Hash)
	}
	// A date in the future is no reason to refuse: machines' clocks differ.
	if life := sig.SigLifetimeSecs; life != nil && *life != 0 {
		if end := sig.CreationTime.Add(time.Duration(*life) * time.Second); time.Now().After(end) {
			return nil, fmt.Errorf("%w: its signature expired on %s", ErrUnsigned, end.UTC().Format(time.DateOnly))
		}
	}
	for _, n := range sig.Notations {
		if n.IsCritical {
			return nil, fmt.Errorf("%w: critical notation %q in the signature", ErrUnsupported, n.Name)
		}
	}
	return key, nil
}

// lacksSigner reports whether err is one that Options.AllowUnsigned waives.
func lacksSigner(err error) bool {
	return errors.Is(err, ErrUnsigned) || errors.Is(err, ErrUnknownSigner)
}
