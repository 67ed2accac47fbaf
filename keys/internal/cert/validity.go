package cert

import (
	"cmp"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// A keyView is a key together with its certificate. It takes both to tell the key's
// flags and expiry, since a subkey depends on the primary key and that on its user IDs.
type keyView struct {
	*key
	cert *Cert
}

func (c *Cert) view(k *key) keyView { return keyView{k, c} }

func (k keyView) isPrimary() bool { return k.key == &k.cert.primary }

// newest returns the latest binding, or nil. It may be dated in the future: the
// machines that share a vault need not agree on the time.
func (s signatures) newest() *signature {
	if len(s.bindings) == 0 {
		return nil
	}
	return &s.bindings[len(s.bindings)-1]
}

// inForce returns the latest binding that has not expired, as GnuPG and RNP do.
// If all have expired it returns the latest.
func (s signatures) inForce(now time.Time) *signature {
	for i := len(s.bindings) - 1; i >= 0; i-- {
		if !s.bindings[i].expired(now) {
			return &s.bindings[i]
		}
	}
	return s.newest()
}

func (s *signature) marksPrimary() bool { return s.IsPrimaryId != nil && *s.IsPrimaryId }

// valid is false for a user ID that was revoked and not certified again.
func (u userID) valid() bool {
	if len(u.bindings) == 0 || len(u.revocations) == 0 {
		return len(u.bindings) > 0
	}
	return u.newest().CreationTime.After(u.revocations[len(u.revocations)-1].CreationTime)
}

// validUserIDs returns the user IDs that are not revoked. The primary one comes
// first (RFC 9580, 5.2.3.27), and those whose self-signature has expired come last.
func (c *Cert) validUserIDs(now time.Time) []userID {
	valid := slices.DeleteFunc(slices.Clone(c.userIDs), func(u userID) bool { return !u.valid() })
	slices.SortStableFunc(valid, func(x, y userID) int {
		a, b := x.newest(), y.newest()
		return cmp.Or(
			preferTrue(!a.expired(now), !b.expired(now)),
			preferTrue(a.marksPrimary(), b.marksPrimary()),
			b.CreationTime.Compare(a.CreationTime))
	})
	return valid
}

// preferTrue orders true before false.
func preferTrue(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// UserIDs returns the user IDs that are not revoked, the primary one first.
// They are arbitrary bytes.
func (c *Cert) UserIDs() []string {
	var names []string
	for _, u := range c.validUserIDs(c.clock()) {
		names = append(names, u.name)
	}
	return names
}

// UserID returns the primary user ID, or "" if there is none.
func (c *Cert) UserID() string {
	if names := c.UserIDs(); len(names) > 0 {
		return names[0]
	}
	return ""
}

// describedByUserIDs is true for a primary key before version 6, which has its
// properties mostly in the self-signature of its primary user ID (RFC 9580, 5.2.3.10).
func (k keyView) describedByUserIDs() bool { return k.isPrimary() && k.public.Version < 6 }

// currentSignatures returns the self-signatures that state k's properties: the one
// on the primary user ID if that applies, and then k's direct-key signature or
// binding. An expired one is left out, unless that would leave none.
func (k keyView) currentSignatures(now time.Time) []*signature {
	var sigs []*signature
	if k.describedByUserIDs() {
		if valid := k.cert.validUserIDs(now); len(valid) > 0 {
			sigs = append(sigs, valid[0].newest())
		}
	}
	if own := k.inForce(now); own != nil {
		sigs = append(sigs, own)
	}
	if live := slices.DeleteFunc(slices.Clone(sigs), func(s *signature) bool { return s.expired(now) }); len(live) > 0 {
		return live
	}
	return sigs
}

// findSignature returns the first of k's current signatures that has a property, or nil.
func (k keyView) findSignature(has func(*signature) bool) *signature {
	sigs := k.currentSignatures(k.cert.clock())
	if i := slices.IndexFunc(sigs, has); i >= 0 {
		return sigs[i]
	}
	return nil
}

func (k keyView) flags() *signature {
	return k.findSignature(func(s *signature) bool { return s.FlagsValid })
}

// SelfSigned reports whether the primary key has a valid self-signature.
func (c *Cert) SelfSigned() bool { return len(c.view(&c.primary).currentSignatures(c.clock())) > 0 }

// Revoked reports whether the whole certificate is revoked.
func (c *Cert) Revoked() bool { return len(c.primary.revocations) > 0 }

// KeyRevoked reports whether the certificate revokes public itself.
func (c *Cert) KeyRevoked(public *packet.PublicKey) bool {
	k := c.keyWithFingerprint(public.Fingerprint)
	return k != nil && len(k.revocations) > 0
}

// SEIPDv2 reports whether the holder can read version 2 encrypted data.
func (c *Cert) SEIPDv2() bool {
	if slices.ContainsFunc(c.keys(), func(k *key) bool { return k.public.Version == librePGPVersion }) {
		return false // no session key packet for that data can name such a key
	}
	features := c.view(&c.primary).findSignature(func(s *signature) bool { return s.SEIPDv1 || s.SEIPDv2 })
	if features == nil {
		return c.primary.public.Version == 6
	}
	return features.SEIPDv2
}

// Preferences returns the self-signature that lists the holder's algorithms, or
// nil if there is none. The caller must not change it.
func (c *Cert) Preferences() *packet.Signature {
	s := c.view(&c.primary).findSignature(func(s *signature) bool {
		return len(s.PreferredSymmetric)+len(s.PreferredHash)+len(s.PreferredCompression)+len(s.PreferredCipherSuites) > 0
	})
	if s == nil {
		return nil
	}
	return s.Signature
}
