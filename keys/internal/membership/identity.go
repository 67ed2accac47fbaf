package membership

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

// An identity is the member that the user acts as, with their unlocked secrets.
type identity struct {
	fingerprint string
	inAgent     bool         // the member's own key is in GnuPG
	own         []*cert.Cert // the members whose secrets are in the keyring, unlocked or not
	secrets     *secrets.Set // own keys and delegates
	names       nameKeyCache
	// unlocking lets one caller at a time open a delegate, so that many files cost
	// one agent operation. It is a channel so that a wait can be interrupted.
	unlocking chan struct{}
}

func newIdentity(p passphrase.Source) *identity {
	return &identity{secrets: secrets.New(p), unlocking: make(chan struct{}, 1)}
}

// signer returns an unlocked key that other members will accept, or nil. It goes by
// the vault's copy of the certificate: a file signed with a subkey that only the
// keyring knows would be refused by everybody.
func (id *identity) signer(self *ledger.Person) *packet.PrivateKey {
	if u := id.secrets.Find(self.Cert); u != nil {
		best, _ := self.Cert.SigningKey(time.Now())
		for _, key := range append([]*packet.PublicKey{best}, self.Cert.Keys()...) {
			if key == nil || u.Secret(key) == nil {
				continue
			}
			// Members would accept a key that has lost its signing flag, but GnuPG would not.
			_, unfit := self.Cert.VerificationKey(roster.SignatureBy(key))
			if _, err := self.SigningKey(roster.SignatureBy(key)); err == nil && !errors.Is(unfit, cert.ErrUnusable) {
				return u.Secret(key)
			}
		}
	}
	for _, d := range slices.Backward(self.Delegates) {
		if u := id.secrets.Find(d.Cert); u != nil && self.MaySign(d) {
			return u.Secret(d.Cert.Primary())
		}
	}
	return nil
}

// A vaultKeyring adds two things to the keyring of the user's secrets. It unlocks
// a delegate when a file needs one, and it says when a file needs a locked key.
type vaultKeyring struct {
	openpgp.Keyring
	self     *identity
	snapshot *Snapshot
	agent    secrets.AgentUse
}

func (id *identity) keyring(snap *Snapshot, agent secrets.AgentUse, passwords [][]byte) openpgp.Keyring {
	return &vaultKeyring{id.secrets.Keyring(agent, passwords, snap), id, snap, agent}
}

func (k *vaultKeyring) PrivateKeys(ctx context.Context, keyID uint64) ([]*packet.PrivateKey, error) {
	keys := k.self.secrets.PrivateKeys(keyID)
	if len(keys) > 0 || !k.snapshot.Owners[keyID].Self || k.self.holdsOwnKey(k.snapshot) {
		return keys, nil
	}
	for _, d := range k.snapshot.state.Person(k.self.fingerprint).Delegates {
		if d.Cert.HasKeyID(keyID) {
			err := k.self.openDelegate(ctx, k.snapshot, d, k.agent)
			return k.self.secrets.PrivateKeys(keyID), err
		}
	}
	return nil, nil
}

// holdsOwnKey reports whether the member's key is in software, and so needs no delegate.
func (id *identity) holdsOwnKey(snap *Snapshot) bool {
	return id.secrets.Find(snap.state.Person(id.fingerprint).Cert) != nil
}

func (k *vaultKeyring) Unwrap(ctx context.Context, wrapped []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	key, err := k.Keyring.Unwrap(ctx, wrapped)
	if c := k.self.lockedAmong(wrapped); c != nil && err != nil && ctx.Err() == nil {
		return key, fault.Explain(errors.Join(fault.ErrNoKey, fault.ErrUnusableKey), "it is encrypted to your key %s, which is locked: "+
			"give its passphrase to '%s', or if that is lost, move the key out of the keyring", c, k.snapshot.command("rekey"))
	}
	return key, err
}

// lockedAmong returns a key of the user's that would open one of wrapped, had its
// passphrase been given.
func (id *identity) lockedAmong(wrapped []openpgp.WrappedKey) *cert.Cert {
	for _, c := range id.own {
		for _, w := range wrapped {
			if w.KeyID != 0 && c.Decrypts(w.KeyID) && len(id.secrets.PrivateKeys(w.KeyID)) == 0 {
				return c
			}
		}
	}
	return nil
}
