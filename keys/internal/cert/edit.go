package cert

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// lifetime encodes an expiry date (RFC 9580, 5.2.3.13). GnuPG adds it to the
// creation time in 32 bits, hence the upper bound.
func lifetime(created, expires time.Time) (*uint32, error) {
	switch {
	case expires.IsZero():
		return nil, nil
	case expires.Unix() <= created.Unix():
		return nil, errors.New("the expiry date must be after the key's creation")
	case expires.Unix() > math.MaxUint32:
		return nil, errors.New("OpenPGP has no dates after February 2106: let the key never expire instead")
	}
	return new(uint32(expires.Unix() - created.Unix())), nil
}

// selfSign signs a user ID, a subkey or, with neither, the primary key. The
// result is read back and verified, since go-crypto hides a signer's failure.
func (c *Cert) selfSign(primary *packet.PrivateKey, sig *packet.Signature, u *userID, k *key) error {
	var err error
	switch {
	case u != nil:
		err = sig.SignUserId(u.name, c.Primary(), primary, signingConfig())
	case k != nil:
		err = sig.SignKey(k.public, primary, signingConfig())
	default: // a revocation hashes the same data as a direct-key signature
		err = sig.SignDirectKeyBinding(c.Primary(), primary, signingConfig())
	}
	if err != nil {
		return err
	}
	body, err := bodyOf(sig)
	if err != nil {
		return err
	}
	if parsed, ok := c.selfSignature(body); !ok || !c.attach(parsed, u, k) {
		return fmt.Errorf("key %s made a signature that does not verify", c)
	}
	return nil
}

func (u *Unlocked) primarySecret() (*packet.PrivateKey, error) {
	if priv := u.private[string(u.primary.body)]; priv != nil {
		return priv, nil
	}
	return nil, fmt.Errorf("key %s %w for this: its primary secret is on a smartcard, offline or under another passphrase", u, ErrUnusable)
}

// Revoke returns the certificate with a revocation of the whole key.
func (u *Unlocked) Revoke(reason packet.ReasonForRevocation, now time.Time) (*Cert, error) {
	primary, err := u.primarySecret()
	if err != nil {
		return nil, err
	}
	c := u.clone()
	sig := newSignature(c.Primary(), packet.SigTypeKeyRevocation, now)
	sig.RevocationReason = &reason
	return c, c.selfSign(primary, sig, nil, nil)
}

// Extend returns the certificate with a new expiry date, or none if expires is
// zero. Subkeys that expired and have a successor are left expired.
func (u *Unlocked) Extend(now, expires time.Time) (*Cert, error) {
	return u.setExpiry(now, expires, func(*key) bool { return true })
}

// Prolong is like [Unlocked.Extend], but leaves alone each key that lasts longer.
func (u *Unlocked) Prolong(now, expires time.Time) (*Cert, error) {
	return u.setExpiry(now, expires, func(k *key) bool {
		end := u.firstExpiry(k)
		return !end.IsZero() && (expires.IsZero() || end.Before(expires))
	})
}

// setExpiry renews those of u's keys in use that are due.
func (u *Unlocked) setExpiry(now, expires time.Time, due func(*key) bool) (*Cert, error) {
	if u.Revoked() {
		return nil, fmt.Errorf("key %s %w", u, ErrRevoked)
	}
	if !u.SelfSigned() {
		return nil, fmt.Errorf("key %s %w: it has no valid self-signature", u, ErrUnusable)
	}
	primary, err := u.primarySecret()
	if err != nil {
		return nil, err
	}
	c := u.clone()
	renew := func(old *signature, id *userID, subkey *key) error {
		created := c.Primary().CreationTime
		if subkey != nil {
			created = subkey.public.CreationTime
		}
		sig, err := old.successor(c.Primary(), now)
		if err != nil {
			return err
		}
		if sig.KeyLifetimeSecs, err = lifetime(created, expires); err != nil {
			return err
		}
		if id != nil { // equal dates would otherwise leave the choice to chance
			sig.IsPrimaryId = new(id.name == u.UserID())
		}
		return c.selfSign(primary, sig, id, subkey)
	}

	var errs []error
	// A version 4 direct-key signature may exist only to name a revoker, which
	// a successor would not carry over.
	if direct := c.primary.newest(); direct != nil && due(&u.primary) && (direct.Version == 6 || direct.KeyLifetimeSecs != nil || c.UserID() == "") {
		errs = append(errs, renew(direct, nil, nil))
	}
	for i := range c.userIDs {
		if id := &c.userIDs[i]; id.valid() && due(&u.primary) {
			errs = append(errs, renew(id.newest(), id, nil))
		}
	}
	for i := range c.subkeys {
		if u.inUse(&u.subkeys[i], now) && due(&u.subkeys[i]) {
			errs = append(errs, renew(c.subkeys[i].newest(), nil, &c.subkeys[i]))
		}
	}
	return c, cmp.Or(errs...)
}

// inUse reports whether a subkey was good until now, or until the primary key
// expired, or is the last one left for its purpose.
func (c *Cert) inUse(k *key, now time.Time) bool {
	if k.newest() == nil || len(k.revocations) > 0 {
		return false
	}
	encryption, _ := c.choose(now, "encryption", c.encrypts)
	signing, _ := c.choose(now, "signing", c.signs)
	return !c.expired(k, now) || c.expiry(k).Equal(c.expiry(&c.primary)) || k == encryption || k == signing
}

// successor returns an unsigned signature that says what s says and is newer.
func (s *signature) successor(by *packet.PublicKey, now time.Time) (*packet.Signature, error) {
	old, err := decode[*packet.Signature](tagSignature, s.body) // a copy that may be changed
	if err != nil {
		return nil, err
	}
	if now.Unix() <= old.CreationTime.Unix() {
		now = old.CreationTime.Add(time.Second)
	}
	sig := newSignature(by, old.SigType, now)
	sig.FlagsValid, sig.FlagCertify, sig.FlagSign = old.FlagsValid, old.FlagCertify, old.FlagSign
	sig.FlagEncryptCommunications, sig.FlagEncryptStorage = old.FlagEncryptCommunications, old.FlagEncryptStorage
	sig.FlagAuthenticate, sig.FlagSplitKey, sig.FlagGroupKey = old.FlagAuthenticate, old.FlagSplitKey, old.FlagGroupKey
	sig.PreferredSymmetric, sig.PreferredCipherSuites = old.PreferredSymmetric, old.PreferredCipherSuites
	sig.PreferredHash, sig.PreferredCompression = old.PreferredHash, old.PreferredCompression
	sig.KeyserverPrefsValid, sig.KeyserverPrefNoModify = old.KeyserverPrefsValid, old.KeyserverPrefNoModify
	sig.PreferredKeyserver, sig.PolicyURI = old.PreferredKeyserver, old.PolicyURI
	sig.SEIPDv1, sig.SEIPDv2 = old.SEIPDv1, old.SEIPDv2
	sig.Notations = slices.DeleteFunc(old.Notations, func(n *packet.Notation) bool { return strings.HasPrefix(n.Name, "salt@") })
	if s.crossSigned {
		// go-crypto embeds a parsed signature's unhashed area only after it has
		// serialised that signature once.
		sig.EmbeddedSignature = old.EmbeddedSignature
		err = sig.EmbeddedSignature.Serialize(io.Discard)
	}
	return sig, err
}
