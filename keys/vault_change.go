package keys

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
)

// begin makes record follow everything that counts in r.
func (r *Roster) begin(record *ledger.Record) {
	_, _ = rand.Read(record.Nonce[:]) // it never fails
	record.Author, record.Admission, record.Parents = r.self, r.state.Member(r.self).Admission.ID, r.state.Heads()
}

// draft completes and signs a record without storing it, and returns the roster
// that will follow from it. The record gains the delegates and name keys which
// that roster needs, so that one file makes the whole change. a.mu is held.
func (a *Access) draft(record *ledger.Record) (*Roster, error) {
	signer, err := a.currentSigner()
	if err != nil {
		return nil, err
	}
	known, err := a.home.certificates()
	if err != nil {
		return nil, err
	}
	r := a.roster
	r.begin(record)
	preview := func() (*Roster, error) {
		if err := record.Sign(signer, time.Now()); err != nil {
			return nil, fmt.Errorf("cannot sign the membership record: %w", err)
		}
		log, err := r.state.Log.With(record)
		if err != nil {
			return nil, fmt.Errorf("cannot add a membership record: %w", err)
		}
		return newRoster(r.dir, log.Resolve(), r.self, known), nil
	}

	next, err := preview()
	if err != nil {
		return nil, err
	}
	for _, s := range next.seats {
		joins := r.state.Member(s.cert.Fingerprint()) == nil
		if next.lacksDelegate(s) || joins && s.delegate == nil && mayUseAgent(s, known) {
			delegation, _, err := newDelegate(s)
			if err != nil {
				return nil, err
			}
			record.Delegates = append(record.Delegates, delegation)
		}
	}
	if next, err = preview(); err != nil {
		return nil, err
	}
	if a.namesNeedSharing(next) {
		if record.Names, err = a.self.shareNameKeys(next, signer); err != nil {
			return nil, err
		}
	}
	return preview()
}

// store writes a record and reads the log again. a.mu is held.
func (a *Access) store(ctx context.Context, record *ledger.Record) error {
	// Others could not use the record without all of its ancestors.
	survey, err := a.place.Inspect(a.roster.state.First.ID)
	if err != nil {
		return explainFault(a.place.Name(), err)
	}
	if err := cmp.Or(survey.PutBack(), logstore.Append(a.Dir(), record)); err != nil {
		return fmt.Errorf("cannot write the membership record: %w", err)
	}
	// Pinned from memory, as the host could take it away before it is read back.
	pinErr := a.place.Pins.Add(a.roster.state.First.ID, record)
	return cmp.Or(a.reload(ctx), pinError(pinErr))
}

// change drafts and stores a record. a.mu is held.
func (a *Access) change(ctx context.Context, record *ledger.Record) error {
	if _, err := a.draft(record); err != nil {
		return err
	}
	return a.store(ctx, record)
}

// prepareChange reads the log afresh and checks that the user may add to it.
// a.mu is held.
func (a *Access) prepareChange(ctx context.Context) error {
	switch {
	case a.roster.Plain:
		return explain(ErrNotVault, "%s is a plain folder, whose recipients are those in its .gpg-id files\n"+
			"change them with 'pass init', then run: %s", a.Dir(), a.roster.command("trust"))
	case a.readOnly:
		return fmt.Errorf("%s was opened read-only", a.Dir())
	}
	if err := a.reload(ctx); err != nil {
		return err
	}
	_, err := a.currentSigner()
	return err
}

// AddMember adds the owner of a certificate to the vault. If they are a member
// already, it merges whatever is new in the certificate into the vault's copy.
// It does not touch the vault's files, but refuses if the user could not read
// them once they are encrypted to the new members.
func (a *Access) AddMember(ctx context.Context, who string) (Member, error) {
	c, resolveErr := a.home.resolve(ctx, who)
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.prepareChange(ctx); err != nil {
		return Member{}, err
	}
	state := a.roster.state
	if errors.Is(resolveErr, ErrNoKey) {
		// Anybody who was once a member can put certificates with any name among
		// the former members, so those are found only by their whole fingerprint.
		if p := state.Person(hexOf(who)); p != nil {
			c, resolveErr = p.Cert, nil
		} else if matches := matchKeys(certsOf(state.Members), who); len(matches) > 0 {
			c, resolveErr = onlyMatch(matches, who)
		}
	}
	if resolveErr != nil {
		return Member{}, resolveErr
	}

	p := state.Person(c.Fingerprint())
	if p != nil {
		c = withKnown(p.Cert, []*cert.Cert{c})
	}
	var err error
	switch {
	case p == nil || p.Admission == nil:
		if err = checkNewMember(c); err == nil {
			err = a.admit(ctx, &ledger.Record{Add: [][]byte{c.Bytes()}})
		}
	case !bytes.Equal(c.Bytes(), p.Cert.Bytes()):
		err = a.admit(ctx, &ledger.Record{Update: c.Bytes()})
	default:
		if err = a.checkReadable(ctx, a.roster); err == nil {
			_, err = a.mend(ctx)
		}
	}
	if err != nil {
		return Member{}, err
	}
	return a.roster.member(c.Fingerprint()), nil
}

// admit is change for a record that brings a certificate. a.mu is held.
func (a *Access) admit(ctx context.Context, record *ledger.Record) error {
	next, err := a.draft(record)
	if err != nil {
		return err
	}
	if err := a.checkReadable(ctx, next); err != nil {
		return err
	}
	return a.store(ctx, record)
}

func checkNewMember(c *cert.Cert) error {
	_, err := c.EncryptionKey(time.Now())
	return unusableError(err)
}

func certsOf(people []*ledger.Person) []*cert.Cert {
	certs := make([]*cert.Cert, len(people))
	for i, p := range people {
		certs[i] = p.Cert
	}
	return certs
}

// A Removal is a member's removal, planned but not yet in the log. The time in
// between is for vouching for the files that they signed.
type Removal struct {
	Member Member
	// Next is the roster after the removal, except that it has today's name keys:
	// the new one would be lost if Commit never came.
	Next *Roster
	// Done says that they have been removed already.
	Done bool

	access *Access
	record *ledger.Record // nil if there is nothing to write
	signer *packet.PrivateKey
}

// PlanRemoval prepares to remove who, which is looked for among the members
// first. It refuses to remove the last member, or the user.
func (a *Access) PlanRemoval(who string) (*Removal, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.prepareChange(context.Background()); err != nil {
		return nil, err
	}
	r := a.roster
	c, err := r.find(who)
	if err != nil {
		return nil, err
	}
	m := r.member(c.Fingerprint())
	removal := &Removal{Member: m, Next: r, Done: m.removed, access: a}
	disputed := slices.ContainsFunc(r.state.Disputes(), func(e *ledger.Entry) bool { return e.Remove == m.Fingerprint })
	switch {
	case m.removed && !disputed: // a dispute is settled by removing them again
		return removal, nil
	case !m.removed && len(r.Members) == 1:
		return nil, fmt.Errorf("cannot remove %s, the last member: nobody could read the vault", m)
	case m.Self:
		return nil, fmt.Errorf("you cannot remove yourself, since a member who stays has to vouch for your files\n"+
			"ask another member to run: %s", r.command("member remove", m.Fingerprint))
	case r.ownSeat().key == nil || !a.self.inAgent && !a.self.opens(r.ownSeat()):
		// No other key will do: a removal reads back what it has written.
		return nil, a.self.lockout(r.ownSeat(), nil)
	}
	removal.record, removal.signer = &ledger.Record{Remove: m.Fingerprint}, a.signer
	if removal.Next, err = a.draft(removal.record); err != nil {
		return nil, err
	}
	removal.Next.AllowUnsigned, removal.Next.nameKeys = r.AllowUnsigned, r.nameKeys
	return removal, nil
}

// find returns the certificate of the member, or else former member, that who names.
func (r *Roster) find(who string) (*cert.Cert, error) {
	members, former := certsOf(r.state.Members), certsOf(r.state.Former)
	name := who
	if len(matchKeys(slices.Concat(members, former), who)) == 0 && isKeyFile(who) {
		c, err := keyInFile(who)
		if err != nil {
			return nil, err
		}
		name = c.Fingerprint()
	}
	// Running a removal again must not move on to a namesake, such as the same
	// person's new key, so a former member makes a name ambiguous too.
	removed := slices.DeleteFunc(slices.Clone(former), func(c *cert.Cert) bool { return r.state.Person(c.Fingerprint()).Removal == nil })
	matches := matchKeys(slices.Concat(members, removed), name)
	if len(matches) == 0 {
		matches = matchKeys(former, name)
	}
	switch len(matches) {
	case 0:
		return nil, explain(ErrNoKey, "%q is not a member of %s\nto see who is, run: %s", who, r.dir, r.command("member list"))
	case 1:
		return matches[0], nil
	}
	list := ""
	for _, c := range matches {
		if list += "\n" + c.String(); r.member(c.Fingerprint()).removed {
			list += ", removed"
		} else if c.Revoked() {
			list += ", revoked"
		}
	}
	return nil, explain(ErrAmbiguous, "%q is ambiguous; use one of these fingerprints:%s", who, list)
}

// Commit writes the removal, together with a new name key if names are hidden.
// Whatever the member has added to the log since the plan was made is void.
func (r *Removal) Commit(ctx context.Context) error {
	a := r.access
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.reload(ctx); err != nil {
		return err
	}
	// The record is written even if the user has been removed meanwhile, or the
	// member could escape by striking first while their files are vouched for.
	if r.record != nil {
		if err := r.followVouchingKey(); err != nil {
			return err
		}
		if err := a.store(ctx, r.record); err != nil {
			return err
		}
	}
	_, err := a.mend(ctx)
	return err
}

// Mend gives every member the name keys and delegate that they lack, and replaces
// a name key that a former member knows. It reports whether it had to. It comes
// before files are encrypted anew, so it fails if the user could not read those.
func (a *Access) Mend(ctx context.Context) (changed bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.roster.Plain {
		return false, nil
	}
	if err := a.prepareChange(ctx); err != nil {
		return false, err
	}
	if err := a.checkReadable(ctx, a.roster); err != nil {
		return false, err
	}
	return a.mend(ctx)
}

// mend is [Access.Mend] on the current roster. a.mu is held.
func (a *Access) mend(ctx context.Context) (changed bool, err error) {
	if _, err := a.currentSigner(); err != nil {
		return false, err
	}
	r := a.roster
	if !a.namesNeedSharing(r) && !slices.ContainsFunc(r.seats, r.lacksDelegate) {
		return false, nil
	}
	err = a.change(ctx, &ledger.Record{})
	return err == nil, err
}
