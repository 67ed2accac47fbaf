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

// A Plan is a removal or a change of role that is not yet in the log. Package keys
// documents the exported fields on Removal.
type Plan struct {
	Member                 roster.Member
	Next                   *Snapshot
	Done, Vouch, Reencrypt bool

	vault  *Vault
	record *ledger.Record // nil if there is nothing to write
	signer *packet.PrivateKey
}

// prepare drafts the plan's record.
func (plan *Plan) prepare(record *ledger.Record) error {
	v := plan.vault
	snap := v.current
	if own := snap.ownKeys(); (plan.Vouch || plan.Reencrypt) && (own.Key == nil || !v.self.inAgent && !v.self.opens(own)) {
		// The files are read back after they are written, so this very key must open them.
		return v.self.lockout(own, nil)
	}
	next, err := v.draft(record)
	if err != nil && (plan.Vouch || plan.Reencrypt) {
		// The member may have filled the log with more members or name keys than one
		// record can serve. The keys can follow once they are out.
		record.Delegates, record.Names = nil, nil
		snap.state.Begin(record, snap.self)
		next, err = snap.signAndTry(record, v.signer, v.known)
	}
	if err != nil {
		return err
	}
	// A new name key would be lost if Commit never came.
	next.allowUnsigned, next.nameKeys = snap.allowUnsigned, snap.nameKeys
	plan.Next, plan.Done, plan.record, plan.signer = next, false, record, v.signer
	return nil
}

// PlanRemoval prepares to remove who, which is looked for among the members
// first. It refuses to remove the last member, or the user.
func (v *Vault) PlanRemoval(who string) (*Plan, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.prepareChange(context.Background()); err != nil {
		return nil, err
	}
	snap := v.current
	if err := snap.checkAdmin(); err != nil {
		return nil, err
	}
	c, err := snap.find(who)
	if err != nil {
		return nil, err
	}
	m := snap.member(c.Fingerprint())
	plan := &Plan{Member: m, Next: snap, Done: true, vault: v}
	switch {
	case snap.removed(m.Fingerprint) && !snap.state.Unconfirmed(m.Fingerprint):
		return plan, nil
	case !snap.removed(m.Fingerprint) && len(snap.members) == 1:
		return nil, fmt.Errorf("cannot remove %s, the last member: nobody could read the vault", m)
	case m.Self:
		return nil, fmt.Errorf("you cannot remove yourself, since a member who stays has to vouch for your files\n"+
			"ask another admin to run: %s", snap.command("member remove", m.Fingerprint))
	}
	// Somebody whom a dispute has put out may have signed anything since, so
	// confirming that vouches for none of their files.
	plan.Vouch, plan.Reencrypt = snap.roleOf(m.Fingerprint).Has(ledger.MayWrite), true
	return plan, plan.prepare(&ledger.Record{Remove: m.Fingerprint})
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

// Commit writes the record. A removal comes with a new name key if names are
// hidden, and voids whatever the member has added to the log since the plan was made.
func (plan *Plan) Commit(ctx context.Context) error {
	v := plan.vault
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.reload(ctx); err != nil {
		return err
	}
	// The record is written even if the user has been removed meanwhile, or the
	// member could escape by removing the user while their files are vouched for.
	if plan.record != nil {
		if err := plan.followVouchingKey(); err != nil {
			return err
		}
		if err := v.store(ctx, plan.record); err != nil {
			return err
		}
	}
	_, err := v.mend(ctx)
	return err
}

// followVouchingKey makes a planned removal a descendant of the record that added
// the vouching key since. Otherwise a machine could have the removal without the
// key that the removed member's files are now signed with.
func (plan *Plan) followVouchingKey() error {
	v := plan.vault
	self := v.current.state.Person(plan.record.Author)
	for _, d := range self.Delegates {
		// With other parents it could bring in records that the removal must void.
		if v.vouching != nil && keyring.SameAs(v.vouching.Cert)(d.Cert) && slices.Equal(d.Entry.Parents, plan.record.Parents) {
			plan.record.Parents = []ledger.ID{d.Entry.ID}
			return plan.record.Sign(plan.signer, time.Now())
		}
	}
	return nil
}
