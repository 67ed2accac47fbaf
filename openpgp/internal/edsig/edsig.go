// Package edsig makes and checks OpenPGP signatures as go-crypto does, but
// leaves Ed25519's arithmetic to curve25519-voi, which takes half the time.
// Every file costs one signature to write and one to read.
package edsig

import (
	"bytes"
	"hash"
	"io"
	"slices"
	"sync"

	pgped25519 "github.com/ProtonMail/go-crypto/openpgp/ed25519"
	"github.com/ProtonMail/go-crypto/openpgp/eddsa"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// halfSize is the length of R and of S.
const halfSize = ed25519.SignatureSize / 2

// Sign is [packet.Signature.Sign].
func Sign(sig *packet.Signature, h hash.Hash, key *packet.PrivateKey, config *packet.Config) error {
	var curve signingCurve
	switch secret := key.PrivateKey.(type) {
	case *eddsa.PrivateKey:
		curve.key = slices.Concat(secret.D, secret.X)
	case *pgped25519.PrivateKey:
		curve.key = secret.Key
	}
	if len(curve.key) != ed25519.PrivateKeySize {
		return sig.Sign(h, key, config)
	}
	// go-crypto lets the caller supply the curve only for a legacy EdDSA key, so
	// the key is passed as one. That does not change the signed bytes, which take
	// their algorithm from sig.
	standIn := packet.PrivateKey{PublicKey: key.PublicKey, PrivateKey: eddsa.NewPrivateKey(*eddsa.NewPublicKey(&curve))}
	standIn.PubKeyAlgo = packet.PubKeyAlgoEdDSA
	err := sig.Sign(h, &standIn, config)
	if key.PubKeyAlgo == packet.PubKeyAlgoEd25519 {
		sig.EdSig, sig.EdDSASigR, sig.EdDSASigS = curve.signature, nil, nil
	}
	return err
}

// signingCurve implements the two methods of a curve that eddsa.Sign calls.
type signingCurve struct {
	restOfCurve
	key       ed25519.PrivateKey
	signature []byte
}

type restOfCurve interface {
	GetCurveName() string
	MarshalBytePoint([]byte) []byte
	UnmarshalBytePoint([]byte) []byte
	MarshalByteSecret([]byte) []byte
	UnmarshalByteSecret([]byte) []byte
	UnmarshalSignature(r, s []byte) []byte
	GenerateEdDSA(io.Reader) (public, secret []byte, err error)
	Verify(public, message, signature []byte) bool
	ValidateEdDSA(public, secret []byte) error
}

func (c *signingCurve) Sign(_, _, digest []byte) ([]byte, error) {
	c.signature = ed25519.Sign(c.key, digest)
	return c.signature, nil
}

func (*signingCurve) MarshalSignature(signature []byte) (r, s []byte) {
	return signature[:halfSize], signature[halfSize:]
}

// strict is RFC 8032's check without the cofactor, which go-crypto makes too.
// It also refuses a key of small order, for which anybody could sign.
var strict = &ed25519.Options{Verify: &ed25519.VerifyOptions{CofactorlessVerify: true, AllowSmallOrderR: true}}

// Verify reports whether sig is key's signature over the data in h. It changes h.
func Verify(sig *packet.Signature, h hash.Hash, key *packet.PublicKey) bool {
	var point, signature []byte
	if key.PubKeyAlgo == sig.PubKeyAlgo && (sig.Version == 4 || sig.Version == 6) {
		switch public := key.PublicKey.(type) {
		case *eddsa.PublicKey:
			point, signature = public.X, public.GetCurve().UnmarshalSignature(sig.EdDSASigR.Bytes(), sig.EdDSASigS.Bytes())
		case *pgped25519.PublicKey:
			point, signature = public.Point, sig.EdSig
		}
	}
	if len(point) != ed25519.PublicKeySize {
		return key.VerifySignature(h, sig) == nil
	}
	h.Write(sig.HashSuffix)
	digest := h.Sum(nil)
	if sig.Version == 6 && !bytes.HasPrefix(digest, sig.HashTag[:]) { // RFC 9580, section 5.2.4
		return false
	}
	expanded := expand(point)
	return expanded != nil && ed25519.VerifyExpandedWithOptions(expanded, digest, signature, strict)
}

// maxExpanded bounds the cache, at about 3 KiB a key.
const maxExpanded = 256

var expansions = struct {
	sync.Mutex
	of map[[ed25519.PublicKeySize]byte]*ed25519.ExpandedPublicKey
}{of: map[[ed25519.PublicKeySize]byte]*ed25519.ExpandedPublicKey{}}

// expand returns point with its precomputed multiples, or nil if it is not on the curve.
func expand(point []byte) *ed25519.ExpandedPublicKey {
	expansions.Lock()
	defer expansions.Unlock()
	name := [ed25519.PublicKeySize]byte(point)
	expanded := expansions.of[name]
	if expanded == nil {
		if len(expansions.of) == maxExpanded {
			clear(expansions.of)
		}
		expanded, _ = ed25519.NewExpandedPublicKey(point)
		expansions.of[name] = expanded
	}
	return expanded
}
