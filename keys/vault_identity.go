package keys

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/ledger"
	"pgpfs/openpgp"
)

// An identity is the secrets that a user holds for one vault.
type identity struct {
	fingerprint string
	inAgent     bool // the member's own key is GnuPG's
	agent       *gnupg.Client
	own         []*cert.Cert // the members whose secrets are in the keyring, unlocked or not
	// unlocking admits one opener of delegates, so that many files cost one
	// agent operation. A waiter can be interrupted, unlike with a mutex.
	unlocking chan struct{}

	mu    sync.RWMutex
	held  []*cert.Unlocked // own keys and delegates
	names map[ledger.ID][]byte
}

func newIdentity(agent *gnupg.Client) *identity {
	return &identity{agent: agent, unlocking: make(chan struct{}, 1), names: map[ledger.ID][]byte{}}
}

func (id *identity) hold(u *cert.Unlocked) {
	id.mu.Lock()
	defer id.mu.Unlock()
	id.held = append(id.held, u)
}

// holding returns the unlocked form of c, or nil.
func (id *identity) holding(c *cert.Cert) *cert.Unlocked {
	id.mu.RLock()
	defer id.mu.RUnlock()
	for _, u := range id.held {
		if bytes.Equal(u.Primary().Fingerprint, c.Primary().Fingerprint) {
			return u
		}
	}
	return nil
}

func (id *identity) privateKeys(keyID uint64) (keys []*packet.PrivateKey) {
	id.mu.RLock()
	defer id.mu.RUnlock()
	for _, u := range id.held {
		keys = append(keys, u.PrivateKeys(keyID)...)
	}
	return keys
}

// signer returns a key at hand that other members will accept, or nil. It goes by
// the vault's copy of the certificate: a file signed with a subkey that only the
// keyring knows would be refused by everybody.
func (id *identity) signer(self *ledger.Person) *packet.PrivateKey {
	if u := id.holding(self.Cert); u != nil {
		best, _ := self.Cert.SigningKey(time.Now())
		for _, key := range append([]*packet.PublicKey{best}, self.Cert.Keys()...) {
			if key == nil || u.Secret(key) == nil {
				continue
			}
			// Members would accept a key that has lost its signing flag, but GnuPG would not.
			_, unfit := self.Cert.VerificationKey(claimBy(key))
			if _, err := self.SigningKey(claimBy(key)); err == nil && !errors.Is(unfit, cert.ErrUnusable) {
				return u.Secret(key)
			}
		}
	}
	for _, d := range slices.Backward(self.Delegates) {
		if u := id.holding(d.Cert); u != nil && self.MaySign(d) {
			return u.Secret(d.Cert.Primary())
		}
	}
	return nil
}

// vaultKeyring implements [openpgp.Keyring] for a vault's files.
type vaultKeyring struct {
	self      *identity
	roster    *Roster
	quiet     bool
	passwords [][]byte
}

func (k *vaultKeyring) PrivateKeys(ctx context.Context, keyID uint64) ([]*packet.PrivateKey, error) {
	keys := k.self.privateKeys(keyID)
	if len(keys) > 0 || k.roster.Plain || !k.roster.owners[keyID].Self || k.self.holdsOwnKey(k.roster) {
		return keys, nil
	}
	for _, d := range k.roster.state.Person(k.self.fingerprint).Delegates {
		if d.Cert.HasKeyID(keyID) {
			err := k.self.openDelegate(ctx, k.roster, d, k.quiet)
			return k.self.privateKeys(keyID), err
		}
	}
	return nil, nil
}

// holdsOwnKey reports whether the member's key is in software, and so needs no delegate.
func (id *identity) holdsOwnKey(r *Roster) bool {
	return id.holding(r.state.Person(id.fingerprint).Cert) != nil
}

func (k *vaultKeyring) Unwrap(ctx context.Context, wrapped []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	key, err := k.self.agent.Unwrap(ctx, wrapped, k.quiet)
	if c := k.self.lockedAmong(wrapped); c != nil && err != nil && ctx.Err() == nil {
		return key, explain(errors.Join(ErrNoKey, ErrUnusableKey), "it is encrypted to your key %s, which is locked: "+
			"give its passphrase to '%s', or if that is lost, move the key out of the keyring", c, k.roster.command("rekey"))
	}
	if errors.Is(err, gnupg.ErrNoKey) {
		return key, ErrNoKey
	}
	if err = gnupgError(err); len(k.passwords) > 0 && isLockedOut(err) { // the passphrase may be the message's
		err = explain(errors.Join(err, ErrNoKey), "%v", err)
	}
	return key, err
}

// lockedAmong returns a key of the user's that would open one of wrapped, had its
// passphrase been given.
func (id *identity) lockedAmong(wrapped []openpgp.WrappedKey) *cert.Cert {
	for _, c := range id.own {
		for _, w := range wrapped {
			if w.KeyID != 0 && c.Decrypts(w.KeyID) && len(id.privateKeys(w.KeyID)) == 0 {
				return c
			}
		}
	}
	return nil
}

func (k *vaultKeyring) Passwords(context.Context) ([][]byte, error) { return k.passwords, nil }

func (k *vaultKeyring) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	return k.roster.verifier(sig)
}

// sealSecret encrypts key material for a record. Its label names no vault and no
// file, so a copy dropped among the files is never served or passed on.
func sealSecret(secret []byte, to []openpgp.Recipient, signer *packet.PrivateKey) ([]byte, error) {
	envelope, err := openpgp.Seal(to)
	if err != nil {
		return nil, err
	}
	var message bytes.Buffer
	w, err := openpgp.NewWriter(&message, envelope, signer, openpgp.Label{Kind: openpgp.Secret}, 0)
	if err != nil {
		return nil, err
	}
	if _, err := w.Write(secret); err != nil {
		w.Abort()
		return nil, err
	}
	err = w.Close()
	return message.Bytes(), err
}

// openSecret decrypts what [sealSecret] wrote. The record around it has been
// verified already, so its own signature is not looked at.
func openSecret(ctx context.Context, message []byte, ring openpgp.Keyring) ([]byte, error) {
	src := bytes.NewReader(message)
	if header, err := openpgp.Peek(src, src.Size()); err != nil || !header.Stored || header.Kind != openpgp.Secret {
		return nil, explain(openpgp.ErrCorrupt, "a membership record holds a malformed secret")
	}
	r, err := openpgp.Open(ctx, src, src.Size(), openpgp.Options{Keyring: secretKeyring{ring}, AllowUnsigned: true})
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(io.NewSectionReader(r, 0, r.Size()))
}

type secretKeyring struct{ openpgp.Keyring }

func (secretKeyring) Verifier(*packet.Signature) (*packet.PublicKey, error) {
	return nil, openpgp.ErrUnknownSigner
}

// heldKeyring uses only the keys that are unlocked, and the agent if there is one.
type heldKeyring struct {
	*vaultKeyring
	useAgent bool
}

func (k heldKeyring) PrivateKeys(_ context.Context, keyID uint64) ([]*packet.PrivateKey, error) {
	return k.self.privateKeys(keyID), nil
}

func (k heldKeyring) Unwrap(ctx context.Context, wrapped []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	if !k.useAgent {
		return openpgp.SessionKey{}, ErrNoKey
	}
	return k.vaultKeyring.Unwrap(ctx, wrapped)
}
