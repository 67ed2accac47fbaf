package cert

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// minModulusBits is the least that the standard library accepts for RSA.
const minModulusBits = 1024

// newest returns the binding in force. A date in the future is no objection:
// the machines that share a vault need not agree on the time.
func (s signatures) newest() *signature {
	if len(s.bindings) == 0 {
		return nil
	}
	return &s.bindings[len(s.bindings)-1]
}

// valid is false for a user ID that was revoked and not certified again.
func (u userID) valid() bool {
	if len(u.bindings) == 0 || len(u.revocations) == 0 {
		return len(u.bindings) > 0
	}
	return u.newest().CreationTime.After(u.revocations[len(u.revocations)-1].CreationTime)
}

// validUserIDs puts the primary user ID first (RFC 9580, 5.2.3.27).
func (c *Cert) validUserIDs() []userID {
	valid := slices.DeleteFunc(slices.Clone(c.userIDs), func(u userID) bool { return !u.valid() })
	flagged := func(u userID) bool { return u.newest().IsPrimaryId != nil && *u.newest().IsPrimaryId }
	slices.SortStableFunc(valid, func(a, b userID) int {
		if flagged(a) == flagged(b) {
			return b.newest().CreationTime.Compare(a.newest().CreationTime)
		}
		return preferTrue(flagged(a), flagged(b))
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
	for _, u := range c.validUserIDs() {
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

// governing returns the signatures that state k's properties, the one to ask
// first at the front. A version 6 primary key has them in its direct-key
// signature, a version 4 one mostly on its primary user ID (RFC 9580, 5.2.3.10).
func (c *Cert) governing(k *key) []*signature {
	var sigs []*signature
	if k == &c.primary && k.public.Version < 6 {
		if valid := c.validUserIDs(); len(valid) > 0 {
			sigs = append(sigs, valid[0].newest())
		}
	}
	if own := k.newest(); own != nil {
		sigs = append(sigs, own)
	}
	return sigs
}

// stating returns the first governing signature that has a property, or nil.
func (c *Cert) stating(k *key, has func(*signature) bool) *signature {
	sigs := c.governing(k)
	if i := slices.IndexFunc(sigs, has); i >= 0 {
		return sigs[i]
	}
	return nil
}

func (c *Cert) flags(k *key) *signature {
	return c.stating(k, func(s *signature) bool { return s.FlagsValid })
}

// SelfSigned reports whether the primary key has a valid self-signature.
func (c *Cert) SelfSigned() bool { return len(c.governing(&c.primary)) > 0 }

// Revoked reports whether the whole certificate is revoked.
func (c *Cert) Revoked() bool { return len(c.primary.revocations) > 0 }

// SEIPDv2 reports whether the holder can read version 2 encrypted data.
func (c *Cert) SEIPDv2() bool {
	features := c.stating(&c.primary, func(s *signature) bool { return s.SEIPDv1 || s.SEIPDv2 })
	if features == nil {
		return c.primary.public.Version == 6
	}
	return features.SEIPDv2
}

// Preferences returns the self-signature that lists the holder's algorithms, or
// nil if there is none. The caller must not change it.
func (c *Cert) Preferences() *packet.Signature {
	s := c.stating(&c.primary, func(s *signature) bool {
		return len(s.PreferredSymmetric)+len(s.PreferredHash)+len(s.PreferredCompression)+len(s.PreferredCipherSuites) > 0
	})
	if s == nil {
		return nil
	}
	return s.Signature
}

// expiry returns when k, the primary key or a signature that binds them runs
// out. Zero means never.
func (c *Cert) expiry(k *key) time.Time { return c.firstExpiry(&c.primary, k) }

// firstExpiry is like expiry, but judges each of keys by its own signatures alone.
func (c *Cert) firstExpiry(keys ...*key) time.Time {
	var first time.Time
	limit := func(start time.Time, seconds *uint32) {
		if seconds == nil || *seconds == 0 {
			return
		}
		if end := start.Add(time.Duration(*seconds) * time.Second); first.IsZero() || end.Before(first) {
			first = end
		}
	}
	for _, k := range keys {
		if s := c.stating(k, func(s *signature) bool { return s.KeyLifetimeSecs != nil }); s != nil {
			limit(k.public.CreationTime, s.KeyLifetimeSecs)
		}
		if sigs := c.governing(k); len(sigs) > 0 {
			limit(sigs[0].CreationTime, sigs[0].SigLifetimeSecs)
		}
	}
	return first
}

func (c *Cert) expired(k *key, now time.Time) bool {
	end := c.expiry(k)
	return !end.IsZero() && !now.Before(end)
}

// Expires returns when the certificate can no longer be encrypted to or, if it
// never could, when its primary key expires. Zero means never.
func (c *Cert) Expires() time.Time {
	last := c.expiry(&c.primary)
	for i, k := range c.candidates(c.encrypts) {
		end := c.expiry(k)
		if end.IsZero() {
			return end
		}
		if i == 0 || end.After(last) {
			last = end
		}
	}
	return last
}

// encrypts and signs judge a key with no key flags by its algorithm, as GnuPG does.
func (c *Cert) encrypts(k *key) bool {
	flags := c.flags(k)
	return k.public.PubKeyAlgo.CanEncrypt() && (flags == nil || flags.FlagEncryptStorage || flags.FlagEncryptCommunications)
}

func (c *Cert) signs(k *key) bool {
	flags := c.flags(k)
	accepted := k == &c.primary || k.newest() != nil && k.newest().crossSigned
	return k.public.CanSign() && accepted && (flags == nil || flags.FlagSign)
}

func tooShort(k *packet.PublicKey) bool {
	switch k.PubKeyAlgo {
	case packet.PubKeyAlgoRSA, packet.PubKeyAlgoRSAEncryptOnly, packet.PubKeyAlgoRSASignOnly,
		packet.PubKeyAlgoDSA, packet.PubKeyAlgoElGamal:
		bits, err := k.BitLength()
		return err != nil || bits < minModulusBits
	}
	return false
}

// candidates returns the unrevoked keys that are fit for a use, best first:
// subkeys, then keys meant for storage, then post-quantum ones, then the newest.
func (c *Cert) candidates(fit func(*key) bool) []*key {
	keys := slices.DeleteFunc(c.keys(), func(k *key) bool {
		return len(c.governing(k)) == 0 || len(k.revocations) > 0 || tooShort(k.public) || !fit(k)
	})
	stores := func(k *key) bool { return c.flags(k) == nil || c.flags(k).FlagEncryptStorage }
	slices.Reverse(keys) // of two made in one second, the later in the file
	slices.SortStableFunc(keys, func(a, b *key) int {
		return cmp.Or(
			preferTrue(a.public.IsSubkey, b.public.IsSubkey),
			preferTrue(stores(a), stores(b)),
			preferTrue(a.public.IsPQ(), b.public.IsPQ()),
			b.public.CreationTime.Compare(a.public.CreationTime))
	})
	return keys
}

// choose returns the best key for a use, or with ErrExpired the best expired one.
func (c *Cert) choose(now time.Time, use string, fit func(*key) bool) (*key, error) {
	if c.Revoked() {
		return nil, fmt.Errorf("key %s %w", c, ErrRevoked)
	}
	if !c.SelfSigned() {
		return nil, fmt.Errorf("key %s %w: it has no valid self-signature", c, ErrUnusable)
	}
	keys := c.candidates(fit)
	for _, k := range keys {
		if !c.expired(k, now) {
			return k, nil
		}
	}
	if len(keys) > 0 {
		return keys[0], fmt.Errorf("key %s %w (on %s)", c, ErrExpired, c.expiry(keys[0]).UTC().Format(time.DateOnly))
	}
	if slices.ContainsFunc(c.keys(), func(k *key) bool { return len(k.revocations) > 0 && fit(k) }) {
		return nil, fmt.Errorf("the %s subkey of %s %w", use, c, ErrRevoked)
	}
	return nil, fmt.Errorf("key %s %w for %s: it has no valid subkey for that", c, ErrUnusable, use)
}

func publicOf(k *key, err error) (*packet.PublicKey, error) {
	if k == nil {
		return nil, err
	}
	return k.public, err
}

// EncryptionKey returns the key to encrypt to. If expiry is the only objection,
// it returns both the key and [ErrExpired], so that a save need not be lost.
func (c *Cert) EncryptionKey(now time.Time) (*packet.PublicKey, error) {
	return publicOf(c.choose(now, "encryption", c.encrypts))
}

// SigningKey is like [Cert.EncryptionKey], for signing.
func (c *Cert) SigningKey(now time.Time) (*packet.PublicKey, error) {
	return publicOf(c.choose(now, "signing", c.signs))
}
