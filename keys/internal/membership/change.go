package membership

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/roster"
)

// draft completes and signs a record without storing it, and returns the snapshot
// that will follow from it. The record gains the delegates and name keys which
// that snapshot needs, so that one file makes the whole change.
func (v *Vault) draft(record *ledger.Record) (*Snapshot, error) {
	signer, err := v.currentSigner()
	if err != nil {
		return nil, err
	}
	known, err := v.keyring.All()
	if err != nil {
		return nil, err
	}
	snap := v.current
	snap.state.Begin(record, snap.self)
	preview := func() (*Snapshot, error) { return snap.signAndTry(record, signer, known) }

	next, err := preview()
	if err != nil {
		return nil, err
	}
	for _, k := range next.keys {
		joins := snap.state.Member(k.Cert.Fingerprint()) == nil
		if v.owesDelegate(next, k) || joins && k.Delegate == nil && mayUseAgent(k, known) {
			delegation, _, err := newDelegate(k)
			if err != nil {
				return nil, err
			}
			record.Delegates = append(record.Delegates, delegation)
		}
	}
	if next, err = preview(); err != nil {
		return nil, err
	}
	if v.owesNameKeys(next) {
		if record.Names, err = v.self.shareNameKeys(next, signer); err != nil {
			return nil, err
		}
	}
	return preview()
}

// signAndTry signs a record, and returns the snapshot that storing it would give.
func (snap *Snapshot) signAndTry(record *ledger.Record, signer *packet.PrivateKey, known []*cert.Cert) (*Snapshot, error) {
	if err := record.Sign(signer, time.Now()); err != nil {
		return nil, fmt.Errorf("cannot sign the membership record: %w", err)
	}
	log, err := snap.state.Log.With(record)
	if err = cmp.Or(err, logstore.CheckSize(record)); err != nil {
		return nil, fmt.Errorf("cannot add a membership record: %w", err)
	}
	return newSnapshot(snap.dir, log.Resolve(), snap.self, known), nil
}

// store writes a record and reads the log again.
func (v *Vault) store(ctx context.Context, record *ledger.Record) error {
	// Others could not use the record without all of its ancestors.
	found, err := v.inspect(v.current.state.First.ID)
	if err != nil {
		return v.location.Explain(err)
	}
	if err := cmp.Or(found.PutBack(), logstore.Append(v.location.Dir(), record)); err != nil {
		return fmt.Errorf("cannot write the membership record: %w", err)
	}
	// It is pinned from memory, as the host could take it away before it is read back.
	pinErr := v.location.Pins.Add(v.current.state.First.ID, record)
	return cmp.Or(v.reload(ctx), logstore.PinError(pinErr))
}

// change drafts and stores a record.
func (v *Vault) change(ctx context.Context, record *ledger.Record) error {
	if _, err := v.draft(record); err != nil {
		return err
	}
	return v.store(ctx, record)
}

// prepareChange reads the log afresh and checks that the user may add to it.
func (v *Vault) prepareChange(ctx context.Context) error {
	if v.readOnly {
		return fmt.Errorf("%s was opened read-only", v.location.Dir())
	}
	if err := v.reload(ctx); err != nil {
		return err
	}
	_, err := v.currentSigner()
	return err
}

// AddMember adds the owner of a certificate, or merges it into a member's.
func (v *Vault) AddMember(ctx context.Context, who string) (roster.Member, error) {
	c, resolveErr := v.keyring.Resolve(ctx, who)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.prepareChange(ctx); err != nil {
		return roster.Member{}, err
	}
	c, record, err := v.current.certificateRecord(who, c, resolveErr)
	if err != nil {
		return roster.Member{}, err
	}
	if record.ChangesMembers() {
		err = v.admit(ctx, record)
	} else if err = v.checkReadable(ctx, v.current); err == nil {
		_, err = v.mend(ctx)
	}
	if err != nil {
		return roster.Member{}, err
	}
	return v.current.member(c.Fingerprint()), nil
}

// certificateRecord takes what the keyring made of who, and returns that person's
// certificate and the record that brings it into the log. The record is empty if
// the log has all of it.
func (snap *Snapshot) certificateRecord(who string, c *cert.Cert, err error) (*cert.Cert, *ledger.Record, error) {
	state := snap.state
	if errors.Is(err, fault.ErrNoKey) {
		// Anybody who was once a member can put certificates with any name among
		// the former members, so those are found only by their whole fingerprint.
		if p := state.Person(keyring.HexName(who)); p != nil {
			c, err = p.Cert, nil
		} else if matches := keyring.Match(certsOf(state.Members), who); len(matches) > 0 {
			c, err = keyring.OnlyMatch(matches, who)
		}
	}
	if err == nil && c.Fingerprint() != snap.self {
		err = snap.checkAdmin()
	}
	if err != nil {
		return nil, nil, err
	}
	p := state.Person(c.Fingerprint())
	if p != nil {
		c = keyring.Merged(p.Cert, []*cert.Cert{c})
	}
	switch {
	case p == nil || p.Admission == nil:
		return c, &ledger.Record{Add: [][]byte{c.Bytes()}}, roster.CheckEncryptable(c)
	case !bytes.Equal(c.Bytes(), p.Cert.Bytes()):
		return c, &ledger.Record{Update: c.Bytes()}, nil
	}
	return c, &ledger.Record{}, nil
}

// admit is change for a record that brings a certificate.
func (v *Vault) admit(ctx context.Context, record *ledger.Record) error {
	next, err := v.draft(record)
	if err != nil {
		return err
	}
	if err := v.checkReadable(ctx, next); err != nil {
		return err
	}
	return v.store(ctx, record)
}

func certsOf(people []*ledger.Person) []*cert.Cert {
	certs := make([]*cert.Cert, len(people))
	for i, p := range people {
		certs[i] = p.Cert
	}
	return certs
}

// Mend gives every member the name keys and delegate that they lack.
func (v *Vault) Mend(ctx context.Context) (changed bool, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.prepareChange(ctx); err != nil {
		return false, err
	}
	if err := v.checkReadable(ctx, v.current); err != nil {
		return false, err
	}
	return v.mend(ctx)
}

// mend is [Vault.Mend] on the current roster.
func (v *Vault) mend(ctx context.Context) (changed bool, err error) {
	if _, err := v.currentSigner(); err != nil {
		return false, err
	}
	snap := v.current
	lost := v.vouchingKeysSetAside(snap)
	owed := func(k roster.MemberKeys) bool { return v.owesDelegate(snap, k) }
	if !v.owesNameKeys(snap) && !slices.ContainsFunc(snap.keys, owed) && len(lost) == 0 {
		return false, nil
	}
	err = v.change(ctx, &ledger.Record{Delegates: lost})
	return err == nil, err
}
