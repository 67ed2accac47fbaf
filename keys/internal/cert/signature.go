package cert

import (
	"bytes"
	"crypto"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// signingHash is long enough for every public-key algorithm.
const signingHash = crypto.SHA512

// signingConfig leaves out go-crypto's salt notation, which other programs
// print as noise.
func signingConfig() *packet.Config {
	return &packet.Config{NonDeterministicSignaturesViaNotation: new(false)}
}

func newSignature(by *packet.PublicKey, kind packet.SignatureType, now time.Time) *packet.Signature {
	return &packet.Signature{
		Version:      by.Version,
		SigType:      kind,
		PubKeyAlgo:   by.PubKeyAlgo,
		Hash:         signingHash,
		CreationTime: now,
		IssuerKeyId:  new(by.KeyId),
	}
}

// VerificationKey returns the key that sig names, if it may sign. It does not
// check the signature itself.
//
// Expiry is no objection, so that files outlive the key that wrote them. A key
// that was retired or superseded keeps the signatures that it made before; any
// other revocation gives both the key and [ErrRevoked]. A key that only a
// superseded binding lets sign gives both the key and [ErrUnusable].
func (c *Cert) VerificationKey(sig *packet.Signature) (*packet.PublicKey, error) {
	k := c.issuer(sig)
	if k == nil {
		return nil, ErrNotIssuer
	}
	signs := c.SelfSigned() && c.signs(k)
	if !signs && !c.everSigned(k) || tooShort(k.public) || sig.Version != k.public.Version {
		return nil, fmt.Errorf("key %s %w for signing", c, ErrUnusable)
	}
	for _, revocation := range slices.Concat(c.primary.revocations, k.revocations) {
		reason := revocation.RevocationReason
		soft := reason != nil && (*reason == packet.KeySuperseded || *reason == packet.KeyRetired)
		if !soft || sig.CreationTime.After(revocation.CreationTime) {
			return k.public, fmt.Errorf("signing key %s %w", c, ErrRevoked)
		}
	}
	if !signs {
		return k.public, fmt.Errorf("key %s %w for signing any more", c, ErrUnusable)
	}
	return k.public, nil
}

// everSigned reports whether any binding, superseded or not, lets k sign.
func (c *Cert) everSigned(k *key) bool {
	bindings := k.bindings
	if k == &c.primary && k.public.Version < 6 {
		for _, u := range c.userIDs {
			bindings = slices.Concat(bindings, u.bindings)
		}
	}
	return k.public.CanSign() && slices.ContainsFunc(bindings, func(s signature) bool {
		// A direct-key signature without flags may exist only to name a revoker.
		allows := s.FlagSign || !s.FlagsValid && s.SigType != packet.SigTypeDirectSignature
		return allows && (k == &c.primary || s.crossSigned)
	})
}

// SignedAfterExpiry reports whether sig is dated after its key ran out.
func (c *Cert) SignedAfterExpiry(sig *packet.Signature) bool {
	k := c.issuer(sig)
	return k != nil && c.expired(k, sig.CreationTime)
}

// issuer ignores subkeys that did not sign back: anybody can bind another
// person's key to their own certificate.
func (c *Cert) issuer(sig *packet.Signature) *key {
	for _, k := range c.keys() {
		accepted := k == &c.primary || slices.ContainsFunc(k.bindings, func(s signature) bool { return s.crossSigned })
		if accepted && sig.CheckKeyIdOrFingerprint(k.public) {
			return k
		}
	}
	return nil
}

// SignDetached returns a binary signature packet over data.
func SignDetached(priv *packet.PrivateKey, data []byte, now time.Time) ([]byte, error) {
	sig := newSignature(&priv.PublicKey, packet.SigTypeBinary, now)
	h, err := sig.PrepareSign(nil)
	if err != nil {
		return nil, err
	}
	h.Write(data)
	if err := sig.Sign(h, priv, signingConfig()); err != nil {
		return nil, err
	}
	// Sign hides a signer's failure. Serialize then finds no signature.
	var out bytes.Buffer
	if err := sig.Serialize(&out); err != nil {
		return nil, fmt.Errorf("key %X failed to sign: %w", priv.Fingerprint, err)
	}
	return out.Bytes(), nil
}
