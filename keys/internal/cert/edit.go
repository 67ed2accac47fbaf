package cert

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/keypacket"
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

// selfSign signs the subject and attaches the signature. It reads the result back
// and verifies it, since go-crypto hides a signer's failure.
func (c *Cert) selfSign(primary *packet.PrivateKey, sig *packet.Signature, about subject) error {
	h, err := sig.PrepareSign(nil)
	if err != nil {
		return err
	}
	_, data := c.signedData(&signature{Signature: sig}, about)
	h.Write(data)
	if err := keypacket.Sign(sig, h, primary, signingConfig()); err != nil {
		return err
	}
	body, err := bodyOf(sig)
	if err != nil {
		return err
	}
	if parsed, ok := parseSignature(body); !ok || !c.attach(parsed, about) {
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
	return c, c.selfSign(primary, sig, subject{})
}

// Extend returns the certificate with a new expiry date, or none if expires is
// zero. Subkeys that expired and have a successor are left expired.
func (u *Unlocked) Extend(now, expires time.Time) (*Cert, error) {
	return u.setExpiry(now, expires, func(*key) bool { return true })
}

// Prolong is like [Unlocked.Extend], but leaves alone each key that lasts longer.
func (u *Unlocked) Prolong(now, expires time.Time) (*Cert, error) {
	return u.setExpiry(now, expires, func(k *key) bool {
		end := u.view(k).ownExpiry(now)
		return !end.IsZero() && (expires.IsZero() || end.Before(expires))
	})
}

// setExpiry renews each key that is in use and for which due is true.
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
		sig, err := old.renewed(c.Primary(), now)
		if err != nil {
			return err
		}
		if sig.KeyLifetimeSecs, err = lifetime(created, expires); err != nil {
			return err
		}
		// All user IDs get the same date, so the primary one has to be marked.
		if id != nil {
			sig.IsPrimaryId = new(id.name == u.UserID())
		}
		return c.selfSign(primary, sig, subject{id, subkey})
	}

	var errs []error
	// A version 4 direct-key signature may exist only to name a revoker, which
	// a renewed one would not carry over.
	if direct := c.primary.newest(); direct != nil && due(&u.primary) && (direct.Version == 6 || direct.KeyLifetimeSecs != nil || c.UserID() == "") {
		errs = append(errs, renew(direct, nil, nil))
	}
	allExpired := !slices.ContainsFunc(c.userIDs, func(id userID) bool { return id.valid() && !id.newest().expired(now) })
	for i := range c.userIDs {
		// A user ID that has expired stays so, unless all have.
		if id := &c.userIDs[i]; id.valid() && due(&u.primary) && (!id.newest().expired(now) || allExpired) {
			errs = append(errs, renew(id.newest(), id, nil))
		}
	}
	for i := range c.subkeys {
		if u.view(&u.subkeys[i]).inUse(now) && due(&u.subkeys[i]) {
			errs = append(errs, renew(c.subkeys[i].newest(), nil, &c.subkeys[i]))
		}
	}
	return c, cmp.Or(errs...)
}

// inUse reports whether a subkey has not expired, expired together with the primary
// key, or is the best one left for its purpose.
func (k keyView) inUse(now time.Time) bool {
	c := k.cert
	if k.newest() == nil || len(k.revocations) > 0 {
		return false
	}
	encryption, _ := c.choose(now, "encryption", keyView.encrypts)
	signing, _ := c.choose(now, "signing", keyView.signs)
	return !k.expired(now) || k.expiry(now).Equal(c.view(&c.primary).expiry(now)) || k.key == encryption || k.key == signing
}

// renewed returns a newer signature with the same statements as s, not yet signed.
func (s *signature) renewed(by *packet.PublicKey, now time.Time) (_ *packet.Signature, err error) {
	old, _ := parseSignature(s.body) // a copy that may be changed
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
