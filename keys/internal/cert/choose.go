package cert

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// minModulusBits is the least that the standard library accepts for RSA.
const minModulusBits = 1024

// encrypts and signs judge a key with no key flags by its algorithm, as GnuPG does.
func (k keyView) encrypts() bool {
	flags := k.flags()
	return k.public.PubKeyAlgo.CanEncrypt() && (flags == nil || flags.FlagEncryptStorage || flags.FlagEncryptCommunications)
}

func (k keyView) signs() bool {
	flags := k.flags()
	accepted := k.isPrimary() || len(k.bindings) > 0 && k.inForce(k.cert.clock()).crossSigned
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

// candidates returns the unrevoked keys that are suitable for a use, best first:
// subkeys, then keys meant for storage, then post-quantum ones, then the newest.
// Version 5 keys come after all others, since few programs can use them.
func (c *Cert) candidates(suitable func(keyView) bool) []*key {
	keys := slices.DeleteFunc(c.keys(), func(k *key) bool {
		return len(c.view(k).currentSignatures(c.clock())) == 0 || len(k.revocations) > 0 || tooShort(k.public) || !suitable(c.view(k))
	})
	stores := func(k *key) bool { return c.view(k).flags() == nil || c.view(k).flags().FlagEncryptStorage }
	slices.Reverse(keys) // of two keys made in the same second, the later in the file wins
	slices.SortStableFunc(keys, func(a, b *key) int {
		return cmp.Or(
			preferTrue(a.public.Version != librePGPVersion, b.public.Version != librePGPVersion),
			preferTrue(a.public.IsSubkey, b.public.IsSubkey),
			preferTrue(stores(a), stores(b)),
			preferTrue(a.public.IsPQ(), b.public.IsPQ()),
			b.public.CreationTime.Compare(a.public.CreationTime))
	})
	return keys
}

// choose returns the best key for a use, or with ErrExpired the best expired one.
func (c *Cert) choose(now time.Time, use string, suitable func(keyView) bool) (*key, error) {
	if c.Revoked() {
		return nil, fmt.Errorf("key %s %w", c, ErrRevoked)
	}
	if !c.SelfSigned() {
		return nil, fmt.Errorf("key %s %w: it has no valid self-signature", c, ErrUnusable)
	}
	keys := c.candidates(suitable)
	for _, k := range keys {
		if !c.view(k).expired(now) {
			return k, nil
		}
	}
	if len(keys) > 0 {
		return keys[0], fmt.Errorf("key %s %w (on %s)", c, ErrExpired, c.view(keys[0]).expiry(now).UTC().Format(time.DateOnly))
	}
	if slices.ContainsFunc(c.keys(), func(k *key) bool { return len(k.revocations) > 0 && suitable(c.view(k)) }) {
		return nil, fmt.Errorf("the %s subkey of %s %w", use, c, ErrRevoked)
	}
	reasons := append([]string{"it has no valid subkey for that"}, c.unusedSubkeys()...)
	return nil, fmt.Errorf("key %s %w for %s: %s", c, ErrUnusable, use, strings.Join(reasons, "\n"))
}

func publicOf(k *key, err error) (*packet.PublicKey, error) {
	if k == nil {
		return nil, err
	}
	return k.public, err
}

// EncryptionKey returns the key to encrypt to. If all such keys have expired, it
// returns both the best one and [ErrExpired], so that a save need not be lost.
func (c *Cert) EncryptionKey(now time.Time) (*packet.PublicKey, error) {
	return publicOf(c.choose(now, "encryption", keyView.encrypts))
}

// SigningKey is like [Cert.EncryptionKey], for signing.
func (c *Cert) SigningKey(now time.Time) (*packet.PublicKey, error) {
	return publicOf(c.choose(now, "signing", keyView.signs))
}
