package keys

// An operation in gpg-agent takes a good part of a second, or a touch. So a member
// whose key is there gets delegates: software keys, stored in the log encrypted to
// that key, and unlocked once per mount. Whoever adds the member makes the first,
// so that the existing files need no agent either. Its maker knows it, so it only
// decrypts, and is dropped when they leave. The member's first mount makes one
// that signs.

import (
	"context"
	"fmt"
	"slices"
	"time"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/openpgp"
)

// newDelegate makes a delegate for a seat. Its secret also holds the earlier
// ones, so that a single agent operation unlocks them all.
func newDelegate(s seat, earlier ...*cert.Unlocked) (ledger.Delegation, *cert.Unlocked, error) {
	u, err := cert.Generate(ledger.DelegateUserID(s.cert.Fingerprint()), cert.GnuPG, time.Now(), time.Time{})
	if err != nil {
		return ledger.Delegation{}, nil, err
	}
	secrets := u.SecretBytes()
	for _, e := range earlier {
		secrets = append(secrets, e.SecretBytes()...)
	}
	message, err := sealSecret(secrets, []openpgp.Recipient{{Key: s.key}}, u.Secret(u.Primary()))
	return ledger.Delegation{Owner: s.cert.Fingerprint(), WrappedTo: ledger.Fingerprint(s.key), Certificate: u.Bytes(), Secret: message}, u, err
}

// mayUseAgent reports whether a new member's key could be one that GnuPG holds.
// The others are spared a second wrapped key in every file.
func mayUseAgent(s seat, known []*cert.Cert) bool {
	return s.key != nil && !s.cert.Native() && !s.key.IsPQ() && !withKnown(s.cert, known).HasSecret()
}

// lacksDelegate reports whether a member has had a delegate and needs another.
func (r *Roster) lacksDelegate(s seat) bool {
	effective := func(d *ledger.Delegate) bool { return d.Decrypts() && r.state.Verdict(d.Entry) == ledger.Effective }
	return s.key != nil && s.delegate == nil && !s.key.IsPQ() && slices.ContainsFunc(r.state.Member(s.cert.Fingerprint()).Delegates, effective)
}

// openDelegate unlocks one of the user's delegates, unless it is already.
func (id *identity) openDelegate(ctx context.Context, r *Roster, d *ledger.Delegate, quiet bool) error {
	// A quiet caller does not queue behind a prompt; the agent answers it or not.
	if !quiet {
		select {
		case id.unlocking <- struct{}{}:
			defer func() { <-id.unlocking }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if id.holding(d.Cert) != nil {
		return nil
	}
	secrets, err := openSecret(ctx, d.Secret, heldKeyring{&vaultKeyring{self: id, roster: r, quiet: quiet}, true})
	if err != nil {
		return err
	}
	certs, _ := cert.Parse(secrets)
	for _, c := range certs {
		// Only these: a delegate's maker must not slip in other keys.
		named := func(d *ledger.Delegate) bool { return d.Cert.Fingerprint() == c.Fingerprint() }
		if id.holding(c) == nil && slices.ContainsFunc(r.state.Person(id.fingerprint).Delegates, named) {
			if u, err := c.Unlock(); err == nil {
				id.hold(u)
			}
		}
	}
	if id.holding(d.Cert) == nil {
		return explain(openpgp.ErrCorrupt, "%s does not hold the delegate that it names", logstore.RecordPath(d.Entry.ID))
	}
	return nil
}

// openDelegates unlocks the delegates that a mount needs, in at most two agent
// operations. It reports whether one of them signs and is up to date; if not, it
// has used only one.
func (id *identity) openDelegates(ctx context.Context, r *Roster) (signs bool, err error) {
	self := r.state.Person(id.fingerprint)
	s := r.ownSeat()
	var own, recipient *ledger.Delegate
	delegates := slices.DeleteFunc(slices.Clone(self.Delegates), func(d *ledger.Delegate) bool { return !d.Decrypts() })
	for _, d := range delegates {
		if s.delegate == d.Cert {
			recipient = d
		}
		if s.key != nil && d.WrappedTo == ledger.Fingerprint(s.key) && self.MayRecord(d) && r.state.Verdict(d.Entry) == ledger.Effective {
			own = d
		}
	}
	needed := slices.DeleteFunc([]*ledger.Delegate{own, recipient}, func(d *ledger.Delegate) bool { return d == nil })
	if len(needed) == 0 && len(delegates) > 0 {
		needed = delegates[len(delegates)-1:]
	}
	for _, d := range needed {
		// A delegate that will not open leaves the member's own key, slow as it is.
		if err := id.openDelegate(ctx, r, d, false); isLockedOut(err) || ctx.Err() != nil {
			return false, err
		}
	}
	return own != nil && id.holding(own.Cert) != nil, nil
}

// ownSeat returns the zero seat if the user is no member.
func (r *Roster) ownSeat() seat {
	if i := slices.IndexFunc(r.Members, func(m Member) bool { return m.Self }); i >= 0 {
		return r.seats[i]
	}
	return seat{}
}

// delegateSelf has the agent bind a new delegate that signs. a.mu is held.
func (a *Access) delegateSelf(ctx context.Context) error {
	r := a.roster
	s := r.ownSeat()
	if s.key == nil {
		return explain(ErrUnusableKey, "your key has no encryption subkey that is not revoked")
	}
	if err := logstore.CheckWritable(a.Dir()); err != nil { // before asking for a touch in vain
		return err
	}
	var earlier []*cert.Unlocked
	for _, d := range r.state.Member(r.self).Delegates {
		if u := a.self.holding(d.Cert); u != nil {
			earlier = append(earlier, u)
		}
	}
	delegation, u, err := newDelegate(s, earlier...)
	if err != nil {
		return err
	}
	record := &ledger.Record{Delegates: []ledger.Delegation{delegation}}
	r.begin(record)
	if err := a.self.signInAgent(ctx, record); err != nil {
		return err
	}
	if _, err := r.state.Log.With(record); err != nil {
		return explain(ErrUnusableKey, "GnuPG signed with a key that the vault does not know (%v)\n"+
			"export your certificate and have another member run: %s", err, r.command("member add", "CERTIFICATE"))
	}
	a.self.hold(u)
	if err := a.store(ctx, record); err != nil {
		return err
	}
	a.self.introduce(ctx, delegation)
	return nil
}

// introduce gives GnuPG a signing delegate's certificate, without which 'gpg -d'
// prints the user's own files but fails on their signature. Nothing else needs it.
func (id *identity) introduce(ctx context.Context, d ledger.Delegation) {
	_ = id.agent.Import(ctx, d.Certificate)
}

func (id *identity) signInAgent(ctx context.Context, record *ledger.Record) (err error) {
	record.Signature, err = id.agent.Sign(ctx, id.fingerprint, record.SignedText(), ledger.NotationName+"="+ledger.NotationValue)
	if err != nil {
		return fmt.Errorf("cannot sign with the GnuPG key: %w", gnupgError(err))
	}
	return nil
}
