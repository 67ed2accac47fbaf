package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
)

// OpenOptions says how to open a vault.
type OpenOptions struct {
	// AllowUnsigned accepts files that no member signed, and a plain folder in
	// place of a vault.
	AllowUnsigned bool
	// ReadOnly keeps the log as it is. Otherwise opening a vault, or noticing a
	// change in it, may add a record for a delegate or a name key.
	ReadOnly bool
	// Passphrase unlocks the user's key, and is not used after Open returns. If
	// it is not interactive and unsigned files are allowed, it also serves as
	// the password of files that have one.
	Passphrase Passphrase
	// FirstUse, if set, is shown the members of a vault or plain folder that this
	// user has not seen before. They are pinned when it returns.
	FirstUse func(*Roster)
}

// Open checks a vault's membership log against its pin, and unlocks the user's key.
func (h *Home) Open(ctx context.Context, dir string, o OpenOptions) (*Access, error) {
	place, err := h.place(dir)
	if err != nil {
		return nil, err
	}
	survey, err := place.Inspect(ledger.ID{})
	if _, statErr := os.Stat(place.Dir()); statErr == nil && o.AllowUnsigned && hasTrouble(err, logstore.Absent) {
		return h.openPlain(ctx, place, o)
	}
	if err != nil {
		return nil, explainFault(place.Name(), err)
	}
	self, err := h.identify(ctx, place, survey, o.Passphrase)
	if err != nil {
		// A member who learns of their own removal remembers it like any other.
		if !survey.FirstUse {
			_ = survey.Pin()
		}
		return nil, err
	}
	return h.access(ctx, place, survey, self, o)
}

// access finishes opening a vault for a user whose own key is known.
func (h *Home) access(ctx context.Context, place logstore.Place, survey *logstore.Survey, self *identity, o OpenOptions) (*Access, error) {
	a := &Access{home: h, place: place, self: self, readOnly: o.ReadOnly, allowUnsigned: o.AllowUnsigned}
	a.log.Path, a.pin.Path = logstore.LogPath(place.Dir()), place.Pins.VaultPath(survey.State.First.ID)
	a.mu.Lock()
	defer a.mu.Unlock()

	known, err := h.certificates()
	if err != nil {
		return nil, err
	}
	locked := newRoster(place.Name(), survey.State, self.fingerprint, known)
	signs := true
	if self.inAgent {
		if signs, err = self.openDelegates(ctx, locked); err != nil {
			return nil, err
		}
	}
	if survey.FirstUse && o.FirstUse != nil {
		o.FirstUse(locked)
	}
	if err := pinError(survey.Bind()); err != nil {
		return nil, err
	}
	if !o.ReadOnly {
		_ = survey.PutBack() // the vault may be on read-only media
	}
	a.adopt(ctx, survey, nil)
	if a.roster.HideNames && len(a.roster.nameKeys) == 0 {
		_, err := self.nameKeys(ctx, a.roster)
		return nil, cmp.Or(err, explain(ErrNoKey, "your key opens none of the keys that hide the names in %s\n"+
			"export your certificate and have another member run: %s", a.Dir(), a.roster.command("member add", "CERTIFICATE")))
	}
	if a.roster.AllowUnsigned {
		if a.passwords, err = passwordsIn(o.Passphrase); err != nil {
			return nil, err
		}
	}
	if !signs && !o.ReadOnly && len(a.roster.Members) > 0 {
		// Without a delegate the vault can still be read, as on read-only media.
		if err := a.delegateSelf(ctx); isLockedOut(err) || ctx.Err() != nil {
			return nil, cmp.Or(err, ctx.Err())
		} else if err != nil {
			a.noSign = fmt.Errorf("you cannot write to %s, for want of a delegate key: %w", a.Dir(), err)
		}
	}
	a.tendNames(ctx)
	return a, nil
}

// passwordsIn returns the readings of a passphrase that was given without asking.
func passwordsIn(p Passphrase) ([][]byte, error) {
	if p.Get == nil || p.Interactive {
		return nil, nil
	}
	raw, err := p.Get("Password", 0)
	return readings(raw), err
}

// identify finds the key under which the user is a member, and unlocks all of the
// keyring's keys that are members.
func (h *Home) identify(ctx context.Context, place logstore.Place, survey *logstore.Survey, p Passphrase) (*identity, error) {
	known, err := h.certificates()
	if err != nil {
		return nil, err
	}
	state := survey.State
	entitled := state.Members
	if len(entitled) == 0 {
		entitled = slices.DeleteFunc(slices.Clone(state.Former), func(p *ledger.Person) bool { return ownSide(state, p.Cert.Fingerprint()) == nil })
	}
	self := newIdentity(newGnuPG(p))
	self.own = ownAmong(known, entitled)
	opener := unlocker{source: p}
	var locked error
	for _, c := range self.own {
		u, err := opener.unlock(c)
		if err != nil && !isLockedOut(err) {
			return nil, err
		} else if err != nil {
			locked = cmp.Or(locked, err)
			continue
		}
		// A new key may have to read what was encrypted to the one it replaces.
		self.hold(u)
		self.fingerprint = cmp.Or(self.fingerprint, c.Fingerprint())
	}
	self.holdUnprotected(known)
	if self.fingerprint != "" {
		return self, nil
	}
	if locked != nil {
		return nil, locked
	}
	member, agentErr := agentsAmong(ctx, self.agent, entitled)
	if member != nil {
		self.fingerprint, self.inAgent = member.Cert.Fingerprint(), true
		return self, nil
	}

	r := newRoster(place.Name(), state, "", known)
	r.waiting = survey.Waiting
	former, _ := agentsAmong(ctx, self.agent, state.Former)
	if own := ownAmong(known, state.Former); len(own) > 0 {
		former = state.Person(own[0].Fingerprint())
	}
	err = r.notMember(former, slices.ContainsFunc(known, (*cert.Cert).HasSecret))
	if agentErr != nil {
		err = fmt.Errorf("%w\nyour GnuPG keys could not be checked: %s", err, firstLineOf(agentErr))
	}
	return nil, err
}

// holdUnprotected adds the user's other keys that need no passphrase, for files
// that were encrypted to them elsewhere.
func (id *identity) holdUnprotected(known []*cert.Cert) {
	for _, c := range known {
		if c.HasSecret() && !c.Protected() && id.holding(c) == nil {
			if u, err := c.Unlock(); err == nil {
				id.hold(u)
			}
		}
	}
}

// ownAmong returns the keys with secrets that belong to people, best first: those
// not revoked, and of these the newest.
func ownAmong(known []*cert.Cert, people []*ledger.Person) []*cert.Cert {
	var live, revoked []*cert.Cert
	for _, c := range slices.Backward(known) {
		i := slices.IndexFunc(people, func(p *ledger.Person) bool { return p.Cert.Fingerprint() == c.Fingerprint() })
		switch {
		case i < 0 || !c.HasSecret():
		case c.Revoked() || people[i].Cert.Revoked():
			revoked = append(revoked, c)
		default:
			live = append(live, c)
		}
	}
	return append(live, revoked...)
}

// agentsAmong returns the best of people whose secret GnuPG has, or nil.
func agentsAmong(ctx context.Context, agent *gnupg.Client, people []*ledger.Person) (best *ledger.Person, err error) {
	if len(people) == 0 {
		return nil, nil
	}
	secret, err := agent.ListSecret(ctx)
	for _, p := range people {
		held := slices.ContainsFunc(secret, func(k gnupg.Key) bool { return k.Fingerprint == p.Cert.Fingerprint() && len(k.SecretIDs) > 0 })
		if held && (best == nil || best.Cert.Revoked()) {
			best = p
		}
	}
	if errors.Is(err, gnupg.ErrNoKey) {
		err = nil
	}
	return best, err
}

// notMember says that the user is no member, and how to become one. former is who
// they were, if anybody.
func (r *Roster) notMember(former *ledger.Person, hasKey bool) error {
	lines := []string{"you are not a member of " + r.dir}
	switch {
	case former == nil:
	case former.Removal == nil:
		lines[0] += ": you were added by a member who was being removed"
	default:
		lines[0] += ": you were removed by " + r.member(former.Removal.Author).String()
	}
	for _, removal := range r.state.Disputes() {
		f := r.disputeFinding(removal)
		lines = append(lines, f.Detail+": "+f.Fix)
	}
	if r.waiting > 0 {
		lines = append(lines, "some membership records have not arrived in full; if you were just added, let the sync finish")
	}
	if len(r.Members) > 0 {
		if !hasKey {
			lines = append(lines, `make a key with "pgpfs key generate 'Name <mail>'", or use one from GnuPG with 'gpg --armor --export'`)
		}
		lines = append(lines, "to join, run 'pgpfs key export > me.asc' and send me.asc to one of the members:")
		for _, m := range r.Members {
			lines = append(lines, "  "+m.String())
		}
		lines = append(lines, "who then runs: pgpfs member add VAULT me.asc")
	}
	return explain(ErrNotMember, "%s", strings.Join(lines, "\n"))
}
