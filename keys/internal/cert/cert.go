// Package cert reads, evaluates and edits OpenPGP certificates and secret keys
// (RFC 9580, section 10).
//
// go-crypto parses single packets and does the mathematics. Its Entity type is
// not used to hold keys: it caches without a lock, gives up on smartcard stubs,
// and cannot tell a key that merely expired from one that was revoked.
//
// Every self-signature is verified once, by [Parse], and what does not verify
// is dropped, as are other people's certifications and photographs. Superseded
// self-signatures stay, because other programs judge an old file by the
// signature that was in force when it was written.
package cert

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/text"
)

// Why a certificate cannot do what was asked of it.
var (
	ErrExpired    = errors.New("has expired")
	ErrRevoked    = errors.New("is revoked")
	ErrUnusable   = errors.New("is not usable")
	ErrNotIssuer  = errors.New("the signature is another key's")
	ErrPassphrase = errors.New("wrong passphrase")
)

// A Cert is a certificate, with any secret keys as they were stored. It is
// immutable and safe for concurrent use.
type Cert struct {
	primary key
	userIDs []userID
	subkeys []key
	// opaque holds secret subkeys of unknown algorithms, each with the packets
	// that followed it, so that storing a key never loses a secret.
	opaque [][]byte
}

type key struct {
	public *packet.PublicKey
	body   []byte  // of the public key packet
	secret *secret // nil for a public key or a smartcard stub
	signatures
}

type userID struct {
	name string
	signatures
}

// signatures holds the verified self-signatures on one component, oldest first.
type signatures struct {
	bindings, revocations []signature
}

type signature struct {
	*packet.Signature
	body []byte
	// crossSigned says that a subkey has accepted this binding (RFC 9580, 5.2.1.9).
	crossSigned bool
}

// Fingerprint returns the primary key's fingerprint in upper-case hex.
func (c *Cert) Fingerprint() string { return fmt.Sprintf("%X", c.primary.public.Fingerprint) }

// Primary returns the primary key.
func (c *Cert) Primary() *packet.PublicKey { return c.primary.public }

// String names the certificate in a message to the user.
func (c *Cert) String() string {
	if c.UserID() == "" {
		return c.Fingerprint()
	}
	return fmt.Sprintf("%s (%s)", text.Printable(c.UserID()), c.Fingerprint())
}

// Keys returns the primary key and its subkeys, expired and revoked ones too.
func (c *Cert) Keys() []*packet.PublicKey {
	var keys []*packet.PublicKey
	for _, k := range c.keys() {
		if c.owns(k) || k.secret != nil {
			keys = append(keys, k.public)
		}
	}
	return keys
}

// HasKeyID reports whether id is that of one of [Cert.Keys].
func (c *Cert) HasKeyID(id uint64) bool {
	return slices.ContainsFunc(c.Keys(), func(k *packet.PublicKey) bool { return k.KeyId == id })
}

func (c *Cert) keys() []*key {
	keys := []*key{&c.primary}
	for i := range c.subkeys {
		keys = append(keys, &c.subkeys[i])
	}
	return keys
}

// owns is false for a subkey that anybody could have appended.
func (c *Cert) owns(k *key) bool { return k == &c.primary || len(k.bindings) > 0 }

// clone returns a copy whose components can be replaced. Signature lists are
// shared, and only ever replaced whole.
func (c *Cert) clone() *Cert {
	return &Cert{c.primary, slices.Clone(c.userIDs), slices.Clone(c.subkeys), slices.Clone(c.opaque)}
}

// Public returns the certificate without its secrets.
func (c *Cert) Public() *Cert {
	public := c.clone()
	public.opaque = nil
	for _, k := range public.keys() {
		k.secret = nil
	}
	return public
}

// Merge returns everything that either copy of a certificate knows, so an old
// copy can never undo a revocation. Where both have a secret, c's is kept.
func (c *Cert) Merge(other *Cert) (*Cert, error) {
	if c.Fingerprint() != other.Fingerprint() {
		return nil, fmt.Errorf("%s and %s are different keys", c, other)
	}
	merged := c.clone()
	merged.primary.merge(other.primary)
	for _, u := range other.userIDs {
		merged.addUserID(u)
	}
	for _, k := range other.subkeys {
		merged.addSubkey(k)
	}
	for _, packets := range other.opaque {
		if !slices.ContainsFunc(merged.opaque, func(p []byte) bool { return bytes.Equal(p, packets) }) {
			merged.opaque = append(merged.opaque, packets)
		}
	}
	return merged, nil
}

func (c *Cert) addUserID(u userID) *userID {
	i := slices.IndexFunc(c.userIDs, func(have userID) bool { return have.name == u.name })
	if i < 0 {
		i, c.userIDs = len(c.userIDs), append(c.userIDs, userID{name: u.name})
	}
	c.userIDs[i].add(u.signatures)
	return &c.userIDs[i]
}

func (c *Cert) addSubkey(k key) *key {
	i := slices.IndexFunc(c.subkeys, func(have key) bool { return bytes.Equal(have.body, k.body) })
	if i < 0 {
		i, c.subkeys = len(c.subkeys), append(c.subkeys, key{public: k.public, body: k.body})
	}
	c.subkeys[i].merge(k)
	return &c.subkeys[i]
}

func (k *key) merge(other key) {
	if k.secret == nil {
		k.secret = other.secret
	}
	k.add(other.signatures)
}

func (s *signatures) add(other signatures) {
	s.bindings = union(s.bindings, other.bindings)
	s.revocations = union(s.revocations, other.revocations)
}

// union compares what was signed, since anybody can alter a signature's
// unhashed area. Its order depends on the signatures alone, so that every
// machine settles a tie the same way.
func union(a, b []signature) []signature {
	all := slices.Concat(a, b)
	slices.SortStableFunc(all, func(x, y signature) int {
		if order := x.CreationTime.Compare(y.CreationTime); order != 0 {
			return order
		}
		return bytes.Compare(x.HashSuffix, y.HashSuffix)
	})
	return slices.CompactFunc(all, func(x, y signature) bool { return bytes.Equal(x.HashSuffix, y.HashSuffix) })
}
