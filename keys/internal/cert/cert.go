// Package cert reads, evaluates and edits OpenPGP certificates and secret keys
// (RFC 9580, section 10).
//
// A [Cert] is a primary key, user IDs and subkeys, each with its self-signatures.
// [Parse] verifies every self-signature once and drops what does not verify, as
// well as other people's certifications and photographs. Superseded
// self-signatures stay, because other programs judge an old file by the
// signature that was in force when it was written. Expiry and the choice of a
// subkey are then worked out from the signatures whenever they are asked for. A
// Cert never changes: merging, revoking and extending return a new one.
//
// Two things need more than the certificate. A revocation by a designated
// revoker takes effect in [Cert.WithRevokers]. A certificate in a vault's
// membership log is read by [ParseLogged], under rules that never change.
//
// go-crypto parses single packets and does the mathematics. Its Entity type is
// not used to hold keys: it caches without a lock, gives up on smartcard stubs,
// and cannot tell a key that merely expired from one that was revoked.
package cert

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/quote"
)

// Why a certificate cannot do what was asked of it.
var (
	ErrExpired    = errors.New("has expired")
	ErrRevoked    = errors.New("is revoked")
	ErrUnusable   = errors.New("is not usable")
	ErrNotIssuer  = errors.New("the signature is another key's")
	ErrPassphrase = errors.New("wrong passphrase")
)

// librePGPVersion is the version of GnuPG's newer keys, which RFC 9580 leaves out.
const librePGPVersion = 5

// A Cert is a certificate, with any secret keys as they were stored. It is
// immutable and safe for concurrent use.
type Cert struct {
	primary key
	userIDs []userID
	subkeys []key
	// unsupported holds subkeys of unknown algorithms, only to store them again.
	unsupported []key
	// opaque holds those secret subkeys of unknown algorithms whose public part
	// cannot be told from the rest, each with the packets that followed it.
	opaque [][]byte
	logged bool // the rules of [ParseLogged] apply
}

// A key is the primary key or a subkey.
type key struct {
	public *packet.PublicKey // nil for an unsupported subkey
	body   []byte            // of the public key packet
	secret *secret           // nil for a public key or a smartcard stub
	signatures
}

type userID struct {
	name string
	signatures
}

// signatures holds the signatures on one key or user ID, oldest first.
type signatures struct {
	bindings, revocations []signature // all verified
	// unverified holds revocations that claim to be by a designated revoker.
	unverified []signature
}

func (s signatures) unsigned() bool { return len(s.bindings)+len(s.revocations)+len(s.unverified) == 0 }

// Fingerprint returns the primary key's fingerprint in upper-case hex.
func (c *Cert) Fingerprint() string { return fmt.Sprintf("%X", c.primary.public.Fingerprint) }

// Primary returns the primary key.
func (c *Cert) Primary() *packet.PublicKey { return c.primary.public }

// String names the certificate in a message to the user.
func (c *Cert) String() string {
	if c.UserID() == "" {
		return c.Fingerprint()
	}
	return fmt.Sprintf("%s (%s)", quote.Printable(c.UserID()), c.Fingerprint())
}

// Keys returns the primary key and its subkeys, expired and revoked ones too.
func (c *Cert) Keys() []*packet.PublicKey {
	var keys []*packet.PublicKey
	for _, k := range c.keys() {
		if c.view(k).isBound() || k.secret != nil {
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

func (c *Cert) keyWithFingerprint(fingerprint []byte) *key {
	for _, k := range c.keys() {
		if bytes.Equal(k.public.Fingerprint, fingerprint) {
			return k
		}
	}
	return nil
}

// isBound is false for a subkey without a binding, which anybody could have appended.
func (k keyView) isBound() bool { return k.isPrimary() || len(k.bindings) > 0 }

// clone returns a copy whose components can be replaced. Signature lists are
// shared with the copy, so they are never changed in place.
func (c *Cert) clone() *Cert {
	return &Cert{c.primary, slices.Clone(c.userIDs), slices.Clone(c.subkeys), slices.Clone(c.unsupported), slices.Clone(c.opaque), c.logged}
}

// Public returns the certificate without its secrets.
func (c *Cert) Public() *Cert {
	public := c.clone()
	public.opaque = nil
	for _, k := range public.keys() {
		k.secret = nil
	}
	for i := range public.unsupported {
		public.unsupported[i].secret = nil
	}
	return public
}

// Merge returns the union of two copies of a certificate, so an old copy can
// never undo a revocation. Where both have a secret, c's is kept. If c is from a
// membership log, the result has only what a log would keep.
func (c *Cert) Merge(other *Cert) (*Cert, error) {
	if c.Fingerprint() != other.Fingerprint() {
		return nil, fmt.Errorf("%s and %s are different keys", c, other)
	}
	if c.logged {
		other = other.underLogRules()
	}
	merged := c.clone()
	merged.primary.merge(other.primary)
	for _, u := range other.userIDs {
		merged.addUserID(u)
	}
	for _, k := range other.subkeys {
		addKey(&merged.subkeys, k)
	}
	for _, k := range other.unsupported {
		addKey(&merged.unsupported, k)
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

// addKey merges k into a list of subkeys, and returns the list's copy.
func addKey(list *[]key, k key) *key {
	i := slices.IndexFunc(*list, func(have key) bool { return bytes.Equal(have.body, k.body) })
	if i < 0 {
		i, *list = len(*list), append(*list, key{public: k.public, body: k.body})
	}
	(*list)[i].merge(k)
	return &(*list)[i]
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

	// Unverified signatures are compared whole, or a forgery could displace the
	// true one that it imitates.
	all := slices.Concat(s.unverified, other.unverified)
	slices.SortFunc(all, func(x, y signature) int { return bytes.Compare(x.body, y.body) })
	all = slices.CompactFunc(all, func(x, y signature) bool { return bytes.Equal(x.body, y.body) })
	s.unverified = slices.DeleteFunc(all, func(x signature) bool {
		return slices.ContainsFunc(s.revocations, func(y signature) bool { return bytes.Equal(x.HashSuffix, y.HashSuffix) })
	})
}

// union merges lists of verified signatures. Two are the same if they sign the
// same data, since anybody can alter a signature's unhashed area; of those, one
// that a membership log accepts is kept.
func union(a, b []signature) []signature {
	all := slices.Concat(a, b)
	slices.SortStableFunc(all, func(x, y signature) int {
		return cmp.Or(compareSignatures(x, y), preferTrue(!x.beyondLog, !y.beyondLog))
	})
	return slices.CompactFunc(all, func(x, y signature) bool { return bytes.Equal(x.HashSuffix, y.HashSuffix) })
}

// compareSignatures orders by date. It breaks ties by content, so that every
// machine takes the same signature for the newest.
func compareSignatures(x, y signature) int {
	return cmp.Or(x.CreationTime.Compare(y.CreationTime), bytes.Compare(x.HashSuffix, y.HashSuffix))
}
