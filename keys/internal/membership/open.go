package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/secrets"
)

// Options says how to open a vault. Package keys documents the fields on OpenOptions.
type Options struct {
	AllowUnsigned, ReadOnly bool
	Passphrase              passphrase.Source
	FirstUse                func(roster.View) // may be nil
	// Inspect reads the log again. If it is nil, that is [logstore.Location.Inspect].
	Inspect func(first ledger.ID) (*logstore.Inspection, error)
}

// Open unlocks the user's key for the log that was found at a location, and pins it.
func Open(ctx context.Context, ring keyring.Store, location logstore.Location, found *logstore.Inspection, o Options) (*Vault, error) {
	self, err := identify(ctx, ring, location, found, o.Passphrase)
	if err != nil {
		// A member who learns of their own removal pins it like any other record.
		if !found.FirstUse {
			_ = found.Pin()
		}
		return nil, err
	}
	return openAs(ctx, self, ring, location, found, o)
}

// Describe returns a log's members without unlocking a key. The snapshot has no name keys.
func Describe(ring keyring.Store, location logstore.Location, found *logstore.Inspection) (*Snapshot, error) {
	known, err := ring.All()
	if err != nil {
		return nil, err
	}
	self := ""
	if own := ownAmong(known, found.State.Members); len(own) > 0 {
		self = own[0].Fingerprint()
	} else if p, _ := inAgentAmong(context.Background(), keyring.GnuPG(passphrase.Source{}), found.State.Members); p != nil {
		self = p.Cert.Fingerprint()
	}
	snap := newSnapshot(location.Name(), found.State, self, known)
	snap.waiting = found.Waiting
	return snap, nil
}

// openAs finishes opening a vault for a user whose own key is known.
func openAs(ctx context.Context, self *identity, ring keyring.Store, location logstore.Location, found *logstore.Inspection, o Options) (*Vault, error) {
	v := &Vault{keyring: ring, location: location, inspect: o.Inspect, self: self, readOnly: o.ReadOnly, allowUnsigned: o.AllowUnsigned}
	if v.inspect == nil {
		v.inspect = location.Inspect
	}
	v.log.Path, v.pin.Path = logstore.LogPath(location.Dir()), location.Pins.VaultPath(found.State.First.ID)
	v.mu.Lock()
	defer v.mu.Unlock()

	known, err := ring.All()
	if err != nil {
		return nil, err
	}
	locked := newSnapshot(location.Name(), found.State, self.fingerprint, known)
	signs := true
	if self.inAgent {
		if signs, err = self.openDelegates(ctx, locked); err != nil {
			return nil, err
		}
	}
	if found.FirstUse && o.FirstUse != nil {
		o.FirstUse(locked)
	}
	if err := logstore.PinError(found.Bind()); err != nil {
		return nil, err
	}
	if !o.ReadOnly {
		_ = found.PutBack() // the vault may be on read-only media
	}
	v.setCurrent(ctx, found, nil)
	if v.current.state.First.HideNames && len(v.current.nameKeys) == 0 {
		_, err := self.nameKeys(ctx, v.current, secrets.MayPrompt)
		return nil, cmp.Or(err, fault.Explain(fault.ErrNoKey, "your key opens none of the keys that hide the names in %s\n"+
			"export your certificate and have an admin run: %s", v.location.Dir(), v.current.command("member add", "CERTIFICATE")))
	}
	if v.current.allowUnsigned {
		if v.passwords, err = o.Passphrase.Passwords(); err != nil {
			return nil, err
		}
	}
	if !signs && !o.ReadOnly && !v.current.removed(self.fingerprint) {
		// Without a delegate the vault can still be read, as on read-only media.
		if err := v.addSigningDelegate(ctx); fault.LockedOut(err) || outOfDescriptors(err) || ctx.Err() != nil {
			return nil, cmp.Or(err, ctx.Err())
		} else if err != nil {
			v.cannotSign = fmt.Errorf("you cannot write to %s, for want of a delegate key: %w", v.location.Dir(), err)
		}
	}
	v.updateNameKeys(ctx)
	return v, nil
}

// identify finds the key under which the user is a member, and unlocks all of the
// keyring's keys that are members.
func identify(ctx context.Context, ring keyring.Store, location logstore.Location, found *logstore.Inspection, p passphrase.Source) (*identity, error) {
	known, err := ring.All()
	if err != nil {
		return nil, err
	}
	state := found.State
	parties := slices.DeleteFunc(slices.Clone(state.Former), func(p *ledger.Person) bool { return state.OwnSide(p.Cert.Fingerprint()) == nil })
	entitled := slices.Concat(state.Members, parties)
	self := newIdentity(p)
	self.own = ownAmong(known, entitled)
	unlocker := p.Unlocker()
	var locked error
	for _, c := range self.own {
		u, err := unlocker.Unlock(c)
		if err != nil && !fault.LockedOut(err) {
			return nil, err
		} else if err != nil {
			locked = cmp.Or(locked, err)
			continue
		}
		// A new key may have to read what was encrypted to the one it replaces.
		self.secrets.Add(u)
		self.fingerprint = cmp.Or(self.fingerprint, c.Fingerprint())
	}
	// Files may have been encrypted to the user's other keys elsewhere.
	self.secrets.AddUnprotected(known...)
	if self.fingerprint != "" {
		return self, nil
	}
	if locked != nil {
		return nil, locked
	}
	member, agentErr := inAgentAmong(ctx, self.secrets.Agent(), entitled)
	if member != nil {
		self.fingerprint, self.inAgent = member.Cert.Fingerprint(), true
		return self, nil
	}

	snap := newSnapshot(location.Name(), state, "", known)
	snap.waiting = found.Waiting
	former, _ := inAgentAmong(ctx, self.secrets.Agent(), state.Former)
	if own := ownAmong(known, state.Former); len(own) > 0 {
		former = state.Person(own[0].Fingerprint())
	}
	err = snap.notMember(former, slices.ContainsFunc(known, (*cert.Cert).HasSecret))
	if agentErr != nil {
		err = fmt.Errorf("%w\nyour GnuPG keys could not be checked: %s", err, fault.FirstLine(agentErr))
	}
	return nil, err
}

// ownAmong returns the keys with secrets that belong to people, best first: those
// not revoked, of these the ones with the most rights, and of these the newest.
func ownAmong(known []*cert.Cert, people []*ledger.Person) []*cert.Cert {
	var live, revoked []*cert.Cert
	roles := map[*cert.Cert]ledger.Role{}
	for _, c := range slices.Backward(known) {
		i := slices.IndexFunc(people, func(p *ledger.Person) bool { return p.Cert.Fingerprint() == c.Fingerprint() })
		switch {
		case i < 0 || !c.HasSecret():
			continue
		case c.Revoked() || people[i].Cert.Revoked():
			revoked = append(revoked, c)
		default:
			live = append(live, c)
		}
		roles[c] = people[i].Role
	}
	slices.SortStableFunc(live, func(a, b *cert.Cert) int { return byRights(roles[a], roles[b]) })
	return append(live, revoked...)
}

// inAgentAmong returns the best of people whose secret GnuPG has, or nil.
func inAgentAmong(ctx context.Context, agent *gnupg.Client, people []*ledger.Person) (best *ledger.Person, err error) {
	if len(people) == 0 {
		return nil, nil
	}
	secret, err := agent.ListSecret(ctx)
	for _, p := range people {
		held := slices.ContainsFunc(secret, func(k gnupg.Key) bool { return k.Fingerprint == p.Cert.Fingerprint() && len(k.SecretIDs) > 0 })
		if held && (best == nil || best.Cert.Revoked() || !p.Cert.Revoked() && byRights(p.Role, best.Role) < 0) {
			best = p
		}
	}
	if errors.Is(err, gnupg.ErrNoKey) {
		err = nil
	}
	return best, err
}

// outOfDescriptors reports whether err is a passing shortage, which must not leave a
// mount unable to write for as long as it lives.
func outOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}
