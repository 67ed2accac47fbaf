package membership

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/roster"
)

// A Removal is a member's removal, planned but not yet in the log. The time in
// between is for vouching for the files that they signed.
type Removal struct {
	Member roster.Member
	// Next is the snapshot after the removal, except that it has today's name keys:
	// the new one would be lost if Commit never came.
	Next *Snapshot
	// Done says that they have been removed already.
	Done bool

	vault  *Vault
	record *ledger.Record // nil if there is nothing to write
	signer *packet.PrivateKey
}

// PlanRemoval prepares to remove who, which is looked for among the members
// first. It refuses to remove the last member, or the user.
func (v *Vault) PlanRemoval(who string) (*Removal, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.prepareChange(context.Background()); err != nil {
		return nil, err
	}
	snap := v.current
	c, err := snap.find(who)
	if err != nil {
		return nil, err
	}
	m := snap.member(c.Fingerprint())
	removal := &Removal{Member: m, Next: snap, Done: snap.removed(m.Fingerprint), vault: v}
	disputed := slices.ContainsFunc(snap.state.Disputes(), func(e *ledger.Entry) bool { return e.Remove == m.Fingerprint })
	switch {
	case snap.removed(m.Fingerprint) && !disputed: // a dispute is settled by removing them again
		return removal, nil
	case !snap.removed(m.Fingerprint) && len(snap.members) == 1:
		return nil, fmt.Errorf("cannot remove %s, the last member: nobody could read the vault", m)
	case m.Self:
		return nil, fmt.Errorf("you cannot remove yourself, since a member who stays has to vouch for your files\n"+
			"ask another member to run: %s", snap.command("member remove", m.Fingerprint))
	case snap.ownKeys().Key == nil || !v.self.inAgent && !v.self.opens(snap.ownKeys()):
		// A removal reads back what it has written, so this very key must open that.
		return nil, v.self.lockout(snap.ownKeys(), nil)
	}
	removal.record, removal.signer = &ledger.Record{Remove: m.Fingerprint}, v.signer
	if removal.Next, err = v.draft(removal.record); err != nil {
		return nil, err
	}
	removal.Next.allowUnsigned, removal.Next.nameKeys = snap.allowUnsigned, snap.nameKeys
	return removal, nil
}

// find returns the certificate of the member, or else former member, that who names.
func (snap *Snapshot) find(who string) (*cert.Cert, error) {
	members, former := certsOf(snap.state.Members), certsOf(snap.state.Former)
	name := who
	if len(keyring.Match(slices.Concat(members, former), who)) == 0 && keyring.IsFile(who) {
		c, err := keyring.OnlyKeyIn(who)
		if err != nil {
			return nil, err
		}
		name = c.Fingerprint()
	}
	// Running a removal again must not move on to a namesake, such as the same
	// person's new key, so a former member makes a name ambiguous too.
	removed := slices.DeleteFunc(slices.Clone(former), func(c *cert.Cert) bool { return snap.state.Person(c.Fingerprint()).Removal == nil })
	matches := keyring.Match(slices.Concat(members, removed), name)
	if len(matches) == 0 {
		matches = keyring.Match(former, name)
	}
	switch len(matches) {
	case 0:
		return nil, fault.Explain(fault.ErrNoKey, "%q is not a member of %s\nto see who is, run: %s", who, snap.dir, snap.command("member list"))
	case 1:
		return matches[0], nil
	}
	list := ""
	for _, c := range matches {
		if list += "\n" + c.String(); snap.removed(c.Fingerprint()) {
			list += ", removed"
		} else if c.Revoked() {
			list += ", revoked"
		}
	}
	return nil, fault.Explain(fault.ErrAmbiguous, "%q is ambiguous; use one of these fingerprints:%s", who, list)
}

// Commit writes the removal, together with a new name key if names are hidden.
// Whatever the member has added to the log since the plan was made is void.
func (rm *Removal) Commit(ctx context.Context) error {
	v := rm.vault
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.reload(ctx); err != nil {
		return err
	}
	// The record is written even if the user has been removed meanwhile, or the
	// member could escape by removing the user while their files are vouched for.
	if rm.record != nil {
		if err := rm.followVouchingKey(); err != nil {
			return err
		}
		if err := v.store(ctx, rm.record); err != nil {
			return err
		}
	}
	_, err := v.mend(ctx)
	return err
}

// followVouchingKey makes a planned removal a descendant of the record that added
// the vouching key since. Otherwise a machine could have the removal without the
// key that the removed member's files are now signed with.
func (rm *Removal) followVouchingKey() error {
	v := rm.vault
	self := v.current.state.Person(rm.record.Author)
	for _, d := range self.Delegates {
		// With other parents it could bring in records that the removal must void.
		if v.vouching != nil && keyring.SameAs(v.vouching.Cert)(d.Cert) && slices.Equal(d.Entry.Parents, rm.record.Parents) {
			rm.record.Parents = []ledger.ID{d.Entry.ID}
			return rm.record.Sign(rm.signer, time.Now())
		}
	}
	return nil
}
