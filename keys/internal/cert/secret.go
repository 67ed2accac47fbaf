package cert

import (
	"bytes"
	"crypto"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"

	"pgpfs/openpgp/keypacket"
)

// Argon2 limits, in KiB and in KiB times passes. The costliest setting that
// RFC 9580, 3.7.1.4 recommends is one pass over 2 GiB.
const (
	maxArgon2Memory = 2 << 20
	maxArgon2Work   = 8 << 20
)

// maxIterations is the most octets that an iterated S2K can hash.
const maxIterations = 65011712

// A secret is a secret key packet as it was stored.
type secret struct {
	tag       uint8
	body      []byte
	protected bool
	s2k       string            // the S2K specifier, if it has one
	unusual   *keypacket.Secret // set if go-crypto cannot read the packet
}

// parseSecret returns nil for a stub, which GnuPG exports in place of a secret
// that is on a smartcard or kept offline.
func parseSecret(p *packet.OpaquePacket, k key) (*secret, error) {
	specifier := keypacket.S2KSpecifier(p.Contents[len(k.body):], k.public.Version)
	if specifier != "" && s2k.Mode(specifier[0]) == s2k.GnuS2K {
		return nil, nil
	}
	s := &secret{tag: p.Tag, body: p.Contents, protected: specifier != "", s2k: specifier}
	if _, err := decode[*packet.PrivateKey](s.tag, s.body); err != nil {
		if s.unusual, err = keypacket.ParseSecret(k.public, k.body, p.Contents[len(k.body):]); err != nil {
			return nil, err
		}
		if s.protected = s.unusual.Protected(); !s.protected {
			_, err = s.decode()
		}
		return s, err
	}
	const argon2Size, passesAt, memoryAt = 20, 17, 19
	if len(specifier) == argon2Size {
		kib := uint64(1) << specifier[memoryAt]
		if kib > maxArgon2Memory || kib*uint64(specifier[passesAt]) > maxArgon2Work {
			return nil, fmt.Errorf("its passphrase needs %d passes of Argon2 over %d MiB; the limit is %d MiB, and %d MiB over all passes",
				specifier[passesAt], kib>>10, maxArgon2Memory>>10, maxArgon2Work>>10)
		}
	}
	return s, nil
}

// decode returns the secret key, which is still encrypted if it has a passphrase.
// An unusual one must have none.
func (s *secret) decode() (*packet.PrivateKey, error) {
	if s.unusual != nil {
		return s.unusual.Open(nil)
	}
	return decode[*packet.PrivateKey](s.tag, s.body)
}

// HasSecret reports whether there is any secret key, stubs aside.
func (c *Cert) HasSecret() bool { return c.Secrets() > 0 }

// Secrets counts the secret keys.
func (c *Cert) Secrets() int {
	n := len(c.opaque)
	for _, k := range slices.Concat([]key{c.primary}, c.subkeys, c.unsupported) {
		if k.secret != nil {
			n++
		}
	}
	return n
}

// HasSecretsOf reports whether c has each secret of other, stored the same way.
func (c *Cert) HasSecretsOf(other *Cert) bool {
	return !slices.ContainsFunc(other.keys(), func(theirs *key) bool {
		return theirs.secret != nil && !slices.ContainsFunc(c.keys(), func(ours *key) bool {
			return ours.secret != nil && bytes.Equal(ours.secret.body, theirs.secret.body)
		})
	})
}

// Decrypts reports whether a secret key here can open session keys wrapped for
// keyID, where zero stands for a hidden recipient.
func (c *Cert) Decrypts(keyID uint64) bool {
	return slices.ContainsFunc(c.keys(), func(k *key) bool { return k.secret != nil && canDecrypt(k.public, keyID) })
}

// canDecrypt disregards flags, expiry and revocation: what was once encrypted to a
// key must stay readable.
func canDecrypt(k *packet.PublicKey, keyID uint64) bool {
	return k.PubKeyAlgo.CanEncrypt() && (keyID == 0 || keyID == k.KeyId)
}

// Protected reports whether any secret key has a passphrase.
func (c *Cert) Protected() bool {
	return slices.ContainsFunc(c.keys(), func(k *key) bool { return k.secret != nil && k.secret.protected })
}

// Exposed reports whether any secret key lacks a passphrase.
func (c *Cert) Exposed() bool { return slices.ContainsFunc(c.keys(), (*key).exposed) }

func (k *key) exposed() bool { return k.secret != nil && !k.secret.protected }

// ProtectExposed returns the certificate with passphrase on the secret keys that had none.
func (c *Cert) ProtectExposed(passphrase []byte) (_ *Cert, err error) {
	u := &Unlocked{c, map[string]*packet.PrivateKey{}}
	for _, k := range c.keys() {
		if !k.exposed() {
			continue
		}
		if u.private[string(k.body)], err = k.secret.decode(); err != nil {
			return nil, err
		}
	}
	return u.Protect(passphrase)
}

// Unlocked is a certificate with secret keys ready for use. It is immutable and
// safe for concurrent use.
type Unlocked struct {
	*Cert
	private map[string]*packet.PrivateKey // by the body of the public key packet
}

// Unlock tries each passphrase on each protected secret key, and returns
// [ErrPassphrase] if none opens any. Subkeys with a passphrase of their own stay
// locked; see [Unlocked.Complete].
func (c *Cert) Unlock(passphrases ...[]byte) (*Unlocked, error) {
	u := &Unlocked{c, map[string]*packet.PrivateKey{}}
	byS2K := map[string][]*packet.PrivateKey{} // keys with the same S2K need only one derivation
	protected, opened := false, false
	for _, k := range c.keys() {
		if k.secret == nil {
			continue
		}
		protected = protected || !k.exposed()
		if k.secret.unusual != nil && !k.exposed() {
			opened = u.unlockUnusual(k, passphrases) || opened
			continue
		}
		priv, err := k.secret.decode()
		if err != nil {
			return nil, err
		}
		u.private[string(k.body)] = priv
		if priv.Encrypted {
			byS2K[k.secret.s2k] = append(byS2K[k.secret.s2k], priv)
		}
	}
	for _, passphrase := range passphrases {
		for specifier, group := range byS2K {
			if packet.DecryptPrivateKeys(group, passphrase) == nil {
				delete(byS2K, specifier)
			}
			opened = opened || !group[0].Encrypted
			if s2k.Mode(specifier[0]) == s2k.Argon2S2K {
				debug.FreeOSMemory() // otherwise a mount's heap would stay as large as Argon2's memory
			}
		}
	}
	if protected && !opened {
		return nil, ErrPassphrase
	}
	maps.DeleteFunc(u.private, func(_ string, priv *packet.PrivateKey) bool { return priv.Encrypted })
	return u, nil
}

// unlockUnusual unlocks a key that go-crypto cannot decrypt.
func (u *Unlocked) unlockUnusual(k *key, passphrases [][]byte) bool {
	for _, passphrase := range passphrases {
		if priv, err := k.secret.unusual.Open(passphrase); err == nil {
			u.private[string(k.body)] = priv
			return true
		}
	}
	return false
}

// Secret returns the unlocked secret of public, valid or not, or nil.
func (u *Unlocked) Secret(public *packet.PublicKey) *packet.PrivateKey {
	if k := u.keyWithFingerprint(public.Fingerprint); k != nil {
		return u.private[string(k.body)]
	}
	return nil
}

// Complete reports whether every secret key was unlocked.
func (u *Unlocked) Complete() bool { return len(u.private) == u.Secrets() }

// PrivateKeys returns the keys that can open a session key wrapped for keyID,
// where zero stands for a hidden recipient.
func (u *Unlocked) PrivateKeys(keyID uint64) []*packet.PrivateKey {
	var found []*packet.PrivateKey
	for _, k := range u.keys() {
		if priv := u.private[string(k.body)]; priv != nil && canDecrypt(k.public, keyID) {
			found = append(found, priv)
		}
	}
	return found
}

// Signer returns the best signing key whose secret is unlocked. If that key has
// expired, it returns both the key and [ErrExpired].
func (u *Unlocked) Signer(now time.Time) (*packet.PrivateKey, error) {
	if public, err := u.SigningKey(now); public == nil {
		return nil, err
	}
	k, err := u.choose(now, "signing", func(k keyView) bool { return k.signs() && u.private[string(k.body)] != nil })
	if k == nil {
		return nil, fmt.Errorf("key %s %w for signing: that secret is on a smartcard, offline or under another passphrase", u, ErrUnusable)
	}
	return u.private[string(k.body)], err
}

// Protect returns the certificate with the unlocked keys under passphrase, or
// in the clear if that is empty. Keys that are still locked stay as they are.
func (u *Unlocked) Protect(passphrase []byte) (*Cert, error) {
	c := u.clone()
	var keys []*key
	var copies []*packet.PrivateKey
	for _, k := range c.keys() {
		if priv := u.private[string(k.body)]; priv != nil {
			keys, copies = append(keys, k), append(copies, new(*priv))
		}
	}
	if len(passphrase) > 0 {
		if err := packet.EncryptPrivateKeys(copies, passphrase, protection(c.primary.public.Version)); err != nil {
			return nil, err
		}
	}
	for i, k := range keys {
		p := &packet.OpaquePacket{Tag: tagSecretSubkey}
		if k == &c.primary {
			p.Tag = tagSecretKey
		}
		var err error
		if p.Contents, err = bodyOf(copies[i]); err != nil {
			return nil, err
		}
		if k.secret, err = parseSecret(p, *k); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// protection returns the strongest settings that other programs can import. GnuPG
// knows neither Argon2 nor AEAD, so only version 6 keys get them.
// The Argon2 setting is the second of RFC 9580, 3.7.1.4.
func protection(version int) *packet.Config {
	config := &packet.Config{DefaultCipher: packet.CipherAES256}
	if version < 6 {
		config.S2KConfig = &s2k.Config{S2KMode: s2k.IteratedSaltedS2K, Hash: crypto.SHA256, S2KCount: maxIterations}
		return config
	}
	config.AEADConfig = &packet.AEADConfig{DefaultMode: packet.AEADModeOCB}
	config.S2KConfig = &s2k.Config{
		S2KMode:      s2k.Argon2S2K,
		Argon2Config: &s2k.Argon2Config{NumberOfPasses: 3, DegreeOfParallelism: 4, Memory: 64 << 10},
	}
	return config
}
