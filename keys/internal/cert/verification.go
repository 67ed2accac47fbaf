package cert

import (
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// VerificationKey returns the key that sig names, if it may sign. It does not
// check the signature itself.
//
// Expiry is ignored, so that files stay readable after the key that signed them
// expires. If the key was retired or superseded, its earlier signatures stay
// good; for any other revocation both the key and [ErrRevoked] are returned. If
// only a superseded binding lets the key sign, both the key and [ErrUnusable] are.
func (c *Cert) VerificationKey(sig *packet.Signature) (*packet.PublicKey, error) {
	k := c.issuer(sig)
	if k == nil {
		return nil, ErrNotIssuer
	}
	signs := c.SelfSigned() && c.view(k).signs()
	if !signs && !c.view(k).couldEverSign() || tooShort(k.public) || sig.Version != k.public.Version {
		return nil, fmt.Errorf("key %s %w for signing", c, ErrUnusable)
	}
	for _, revocation := range slices.Concat(c.primary.revocations, k.revocations) {
		if c.logged && revocation.beyondLog {
			continue
		}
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

// primaryBindings returns every self-signature that states properties of the
// primary key, superseded or not.
func (c *Cert) primaryBindings() []signature {
	bindings := slices.Clone(c.primary.bindings)
	if c.primary.public.Version < 6 {
		for _, u := range c.userIDs {
			bindings = append(bindings, u.bindings...)
		}
	}
	return bindings
}

// couldEverSign reports whether any binding, superseded or not, lets k sign.
func (k keyView) couldEverSign() bool {
	bindings := k.bindings
	if k.isPrimary() {
		bindings = k.cert.primaryBindings()
	}
	return k.public.CanSign() && slices.ContainsFunc(bindings, func(s signature) bool {
		// A direct-key signature without flags may exist only to name a revoker.
		allows := s.FlagSign || !s.FlagsValid && s.SigType != packet.SigTypeDirectSignature
		return allows && (k.isPrimary() || s.crossSigned)
	})
}

// SignedAfterExpiry reports whether sig is dated after its key expired.
func (c *Cert) SignedAfterExpiry(sig *packet.Signature) bool {
	k := c.issuer(sig)
	return k != nil && c.view(k).expired(sig.CreationTime)
}

// issuer returns the key that sig names. It ignores subkeys without a
// back-signature, since anybody can bind another person's key to their certificate.
func (c *Cert) issuer(sig *packet.Signature) *key {
	for _, k := range c.keys() {
		accepted := k == &c.primary || slices.ContainsFunc(k.bindings, func(s signature) bool { return s.crossSigned })
		if accepted && sig.CheckKeyIdOrFingerprint(k.public) {
			return k
		}
	}
	return nil
}
