// Package secrets holds the secret keys that are unlocked while a folder is open.
//
// A [Set] starts empty, and gains the user's own keys and their delegates. It
// opens messages through [Set.Keyring], which tries those keys first and then
// gpg-agent. [Seal] and [Open] write and read the small messages in which the
// membership log carries name keys and delegates.
package secrets

import (
	"bytes"
	"context"
	"errors"
	"sync"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/openpgp"
)

// A Set is a group of unlocked keys, with gpg-agent behind them. Keys are only
// ever added. It is safe for concurrent use.
type Set struct {
	agent *gnupg.Client

	mu   sync.RWMutex
	keys []*cert.Unlocked
}

// New returns an empty set. If p is a file or command, gpg-agent gets its passphrase.
func New(p passphrase.Source) *Set { return &Set{agent: keyring.GnuPGForMount(p)} }

// Agent returns the client through which the set reaches GnuPG.
func (s *Set) Agent() *gnupg.Client { return s.agent }

// Add adds a key.
func (s *Set) Add(u *cert.Unlocked) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keys = append(s.keys, u)
}

// AddUnprotected adds those of certs that have secrets without a passphrase.
func (s *Set) AddUnprotected(certs ...*cert.Cert) {
	for _, c := range certs {
		if c.HasSecret() && !c.Protected() && s.Find(c) == nil {
			if u, err := c.Unlock(); err == nil {
				s.Add(u)
			}
		}
	}
}

// Find returns the unlocked form of c, or nil.
func (s *Set) Find(c *cert.Cert) *cert.Unlocked {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, u := range s.keys {
		if bytes.Equal(u.Primary().Fingerprint, c.Primary().Fingerprint) {
			return u
		}
	}
	return nil
}

// PrivateKeys returns the keys that may open a session key wrapped for keyID.
func (s *Set) PrivateKeys(keyID uint64) (keys []*packet.PrivateKey) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, u := range s.keys {
		keys = append(keys, u.PrivateKeys(keyID)...)
	}
	return keys
}

// AgentUse says how far a keyring may go when no unlocked key opens a message.
type AgentUse int

// The uses of gpg-agent.
const (
	NoAgent   AgentUse = iota // do not ask it
	Quiet                     // ask it, but never raise pinentry
	MayPrompt                 // ask it, and let it ask the user
)

// QuietIf returns [Quiet] or else [MayPrompt].
func QuietIf(quiet bool) AgentUse {
	if quiet {
		return Quiet
	}
	return MayPrompt
}

// A Verifier decides whose signatures count; see [openpgp.Keyring].
type Verifier interface {
	Verifier(sig *packet.Signature) (*packet.PublicKey, error)
}

// Keyring returns a keyring that opens messages with the set's keys, then the
// agent, then passwords. If signers is nil, every signer is unknown.
func (s *Set) Keyring(use AgentUse, passwords [][]byte, signers Verifier) openpgp.Keyring {
	return &setKeyring{s, use, passwords, signers}
}

type setKeyring struct {
	set       *Set
	use       AgentUse
	passwords [][]byte
	signers   Verifier
}

func (k *setKeyring) PrivateKeys(_ context.Context, keyID uint64) ([]*packet.PrivateKey, error) {
	return k.set.PrivateKeys(keyID), nil
}

func (k *setKeyring) Unwrap(ctx context.Context, wrapped []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	if k.use == NoAgent {
		return openpgp.SessionKey{}, fault.ErrNoKey
	}
	key, err := k.set.agent.Unwrap(ctx, wrapped, k.use == Quiet)
	if errors.Is(err, gnupg.ErrNoKey) {
		return key, fault.ErrNoKey
	}
	// The passphrase may be the message's password, which is tried only after ErrNoKey.
	if err = fault.FromGnuPG(err); len(k.passwords) > 0 && fault.LockedOut(err) {
		err = fault.Explain(errors.Join(err, fault.ErrNoKey), "%v", err)
	}
	return key, err
}

func (k *setKeyring) Passwords(context.Context) ([][]byte, error) { return k.passwords, nil }

func (k *setKeyring) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	if k.signers == nil {
		return nil, openpgp.ErrUnknownSigner
	}
	return k.signers.Verifier(sig)
}
