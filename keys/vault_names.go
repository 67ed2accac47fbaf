package keys

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/ledger"
	"pgpfs/openpgp"
)

// nameKeySize is that of an AES-256-SIV key.
const nameKeySize = 64

func (id *identity) nameKey(keyID ledger.ID) []byte {
	id.mu.RLock()
	defer id.mu.RUnlock()
	return id.names[keyID]
}

// learnNameKeys files keys under their own digests, so a record cannot pass off
// one key as another.
func (id *identity) learnNameKeys(keys []byte) {
	id.mu.Lock()
	defer id.mu.Unlock()
	for key := range slices.Chunk(keys, nameKeySize) {
		if len(key) == nameKeySize {
			id.names[ledger.NameKeyID(key)] = key
		}
	}
}

// nameKeys returns those of r's name keys that the user can read, best first. The
// error is about one that was addressed to them and did not open.
func (id *identity) nameKeys(ctx context.Context, r *Roster) (keys [][]byte, failure error) {
	if !r.HideNames {
		return nil, nil
	}
	full := &vaultKeyring{self: id, roster: r}
	held := heldKeyring{vaultKeyring: full}
	all := r.state.NameKeys()
	// All that needs no agent comes first. A void record never gets to use it.
	for _, agent := range []bool{false, true} {
		tried := map[*ledger.Entry]bool{}
		for _, key := range all {
			for _, share := range key.Shares {
				effective := r.state.Verdict(share) == ledger.Effective
				if id.nameKey(key.ID) != nil || tried[share] || agent && (!effective || !id.inAgent) {
					continue
				}
				tried[share] = true
				var ring openpgp.Keyring = held
				if agent {
					ring = full
				}
				secret, err := openSecret(ctx, share.Names.Message, ring)
				id.learnNameKeys(secret)
				if effective && !errors.Is(err, ErrNoKey) {
					failure = cmp.Or(failure, err)
				}
			}
		}
	}
	for _, key := range all {
		if secret := id.nameKey(key.ID); secret != nil {
			keys = append(keys, secret)
		}
	}
	if len(keys) == len(all) {
		failure = nil
	}
	return keys, failure
}

// holdsFitNameKey reports whether the user has a key that no outsider knows.
func (id *identity) holdsFitNameKey(r *Roster) bool {
	return slices.ContainsFunc(r.state.NameKeys(), func(key *ledger.NameKey) bool { return key.Fit && id.nameKey(key.ID) != nil })
}

// namesNeedSharing reports whether the user should make a new name key, or holds
// one that a member has not been given. Concurrent changes cause both.
func (a *Access) namesNeedSharing(r *Roster) bool {
	if !r.HideNames || len(r.recipients) == 0 {
		return false
	}
	if !a.self.holdsFitNameKey(r) {
		return true
	}
	for _, key := range r.state.NameKeys() {
		var given []uint64
		for _, share := range key.Shares {
			if r.state.Verdict(share) == ledger.Effective {
				header, _ := openpgp.Peek(bytes.NewReader(share.Names.Message), int64(len(share.Names.Message)))
				given = append(given, header.Recipients...)
			}
		}
		// A key that only void records carry is no reason to write, or a removed
		// member could make every mount add records.
		lacks := func(to openpgp.Recipient) bool { return !slices.Contains(given, to.Key.KeyId) }
		if len(given) > 0 && a.self.nameKey(key.ID) != nil && slices.ContainsFunc(r.recipients, lacks) {
			return true
		}
	}
	return false
}

// shareNameKeys hands r's members every name key that the user holds, led by a
// new one unless a fit one is among them.
func (id *identity) shareNameKeys(r *Roster, signer *packet.PrivateKey) (*ledger.NameShare, error) {
	var keys []byte
	if !id.holdsFitNameKey(r) {
		keys = newNameKey()
	}
	for _, key := range r.state.NameKeys() {
		keys = append(keys, id.nameKey(key.ID)...)
	}
	return newNameShare(keys, r.seats, signer)
}

func newNameKey() []byte {
	key := make([]byte, nameKeySize)
	_, _ = rand.Read(key) // it never fails
	return key
}

func newNameShare(keys []byte, seats []seat, signer *packet.PrivateKey) (share *ledger.NameShare, err error) {
	share = new(ledger.NameShare)
	for key := range slices.Chunk(keys, nameKeySize) {
		share.Keys = append(share.Keys, ledger.NameKeyID(key))
	}
	var to []openpgp.Recipient
	for _, s := range seats {
		if s.key != nil {
			to = addRecipients(to, s.recipients()...)
			share.Readers = append(share.Readers, s.cert.Fingerprint())
		}
	}
	share.Message, err = sealSecret(keys, to, signer)
	return share, err
}

// tendNames shares or replaces name keys as soon as concurrent changes call for
// it, before any name is written under a key that a former member knows. Where it
// cannot write, [Access.Check] says what is left to do. a.mu is held.
func (a *Access) tendNames(ctx context.Context) {
	if !a.readOnly && a.namesNeedSharing(a.roster) {
		_ = a.change(ctx, &ledger.Record{})
	}
}
