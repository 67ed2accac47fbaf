package membership

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/safefile"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

// A nameKeyCache holds the name keys that the user has decrypted.
type nameKeyCache struct {
	mu   sync.Mutex
	byID map[ledger.ID][]byte
}

func (c *nameKeyCache) get(id ledger.ID) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.byID[id]
}

// add takes the content of a record's message. It stores each key under its own
// digest, so a record cannot pass off one key as another.
func (c *nameKeyCache) add(keys []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byID == nil {
		c.byID = map[ledger.ID][]byte{}
	}
	for key := range slices.Chunk(keys, secrets.NameKeySize) {
		if len(key) == secrets.NameKeySize {
			c.byID[ledger.NameKeyID(key)] = key
		}
	}
}

// nameKeys returns those of snap's name keys that the user can read, best first. The
// error is about one that was encrypted to the user and did not open.
func (id *identity) nameKeys(ctx context.Context, snap *Snapshot, agent secrets.AgentUse) (keys [][]byte, failure error) {
	if !snap.state.First.HideNames {
		return nil, nil
	}
	listed := map[ledger.ID]bool{}
	for _, state := range []*ledger.State{snap.state, snap.withSetAside} {
		if state == nil {
			continue
		}
		all := state.NameKeys()
		// Everything that opens without the agent comes first.
		err := id.openNameKeys(ctx, state, all, id.secrets.Keyring(secrets.NoAgent, nil, nil), false)
		if id.inAgent {
			// A void record must not be able to raise a prompt.
			err = cmp.Or(err, id.openNameKeys(ctx, state, all, id.keyring(snap, agent, nil), true))
		}
		for _, key := range all {
			secret := id.names.get(key.ID)
			if secret == nil {
				failure = cmp.Or(failure, err)
			} else if !listed[key.ID] {
				keys, listed[key.ID] = append(keys, secret), true
			}
		}
	}
	return keys, failure
}

// openNameKeys decrypts the records that carry those of keys that the user lacks.
func (id *identity) openNameKeys(ctx context.Context, state *ledger.State, keys []*ledger.NameKey, ring openpgp.Keyring, onlyEffective bool) (failure error) {
	tried := map[*ledger.Entry]bool{}
	for _, key := range keys {
		for _, share := range key.Shares {
			effective := state.Verdict(share) == ledger.Effective
			if id.names.get(key.ID) != nil || tried[share] || onlyEffective && !effective {
				continue
			}
			tried[share] = true
			secret, err := secrets.Open(ctx, share.Names.Message, ring)
			id.names.add(secret)
			if effective && !errors.Is(err, fault.ErrNoKey) {
				failure = cmp.Or(failure, err)
			}
		}
	}
	return failure
}

// holdsFitNameKey reports whether the user has a key that no outsider knows.
func (id *identity) holdsFitNameKey(snap *Snapshot) bool {
	return slices.ContainsFunc(snap.state.NameKeys(), func(key *ledger.NameKey) bool { return key.Fit && id.names.get(key.ID) != nil })
}

// owesNameKeys is namesNeedSharing for an admin. Nobody else may hand out name keys.
func (v *Vault) owesNameKeys(snap *Snapshot) bool {
	return v.current.isAdmin() && v.namesNeedSharing(snap)
}

// namesNeedSharing reports whether the user should make a new name key, or holds
// one that a member has not been given. Concurrent changes cause both.
func (v *Vault) namesNeedSharing(snap *Snapshot) bool {
	if !snap.state.First.HideNames || len(snap.recipients) == 0 {
		return false
	}
	if !v.self.holdsFitNameKey(snap) {
		return true
	}
	var everybody []openpgp.Recipient // a drop member needs the keys to make names
	for _, k := range snap.keys {
		everybody = append(everybody, k.Recipients()...)
	}
	for _, key := range snap.state.NameKeys() {
		var given []uint64
		for _, share := range key.Shares {
			if snap.state.Verdict(share) == ledger.Effective {
				header, _ := openpgp.Peek(bytes.NewReader(share.Names.Message), int64(len(share.Names.Message)))
				given = append(given, header.Recipients...)
			}
		}
		// A key that only void records carry is no reason to write, or a removed
		// member could make every mount add records.
		lacks := func(to openpgp.Recipient) bool { return !slices.Contains(given, to.Key.KeyId) }
		if len(given) > 0 && v.self.names.get(key.ID) != nil && slices.ContainsFunc(everybody, lacks) {
			return true
		}
	}
	return false
}

// shareNameKeys encrypts every name key that the user holds to snap's members. A new
// key comes first, unless one of the others is fit for new names.
func (id *identity) shareNameKeys(snap *Snapshot, signer *packet.PrivateKey) (*ledger.NameShare, error) {
	var keys []byte
	if !id.holdsFitNameKey(snap) {
		keys = newNameKey()
	}
	for _, key := range snap.state.NameKeys() {
		keys = append(keys, id.names.get(key.ID)...)
	}
	return newNameShare(keys, snap.keys, signer)
}

func newNameKey() []byte {
	key := make([]byte, secrets.NameKeySize)
	_, _ = rand.Read(key) // it never fails
	return key
}

func newNameShare(keys []byte, members []roster.MemberKeys, signer *packet.PrivateKey) (share *ledger.NameShare, err error) {
	share = new(ledger.NameShare)
	for key := range slices.Chunk(keys, secrets.NameKeySize) {
		share.Keys = append(share.Keys, ledger.NameKeyID(key))
	}
	var to []openpgp.Recipient
	for _, k := range members {
		if k.Key != nil {
			to = roster.AddRecipients(to, k.Recipients()...)
			share.Readers = append(share.Readers, k.Cert.Fingerprint())
		}
	}
	share.Message, err = secrets.Seal(keys, to, signer)
	return share, err
}

// updateNameKeys shares or replaces name keys as soon as concurrent changes call for
// it, before any name is written under a key that a former member knows. Where it
// cannot write, [Vault.Check] says what is left to do.
func (v *Vault) updateNameKeys(ctx context.Context) {
	if !v.readOnly && v.owesNameKeys(v.current) {
		err := v.change(ctx, &ledger.Record{})
		v.incomplete = v.incomplete || safefile.Transient(err)
	}
}
