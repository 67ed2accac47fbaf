package keys

import (
	"context"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/membership"
	"pgpfs/keys/internal/plain"
	"pgpfs/keys/internal/recovery"
	"pgpfs/keys/internal/roster"
)

// Members returns the members of a vault without unlocking any key. The roster
// has no name keys. A member's first look at a vault pins it, after showing the
// members to firstUse, which may be nil if the caller shows them anyway.
func (h *Home) Members(dir string, firstUse func(*Roster)) (*Roster, error) {
	location, err := h.pins().Locate(dir)
	if err != nil {
		return nil, err
	}
	found, err := location.Inspect(ledger.ID{})
	if bound, _ := location.Pins.Bound(location.Paths...); bound != nil && logstore.IsAbsent(err) {
		return rosterOf(plain.Describe(h.keyring, location, bound))
	} else if err != nil {
		return nil, location.Explain(err)
	}
	snapshot, err := membership.Describe(h.keyring, location, found)
	if err == nil && (snapshot.HasUser() || !found.FirstUse) {
		if found.FirstUse && firstUse != nil {
			firstUse(newRoster(snapshot))
		}
		err = logstore.PinError(found.Bind())
	}
	return rosterOf(snapshot, err)
}

func rosterOf(view roster.View, err error) (*Roster, error) {
	if err != nil {
		return nil, err
	}
	return newRoster(view), nil
}

// Trust pins what is in dir now, be it a vault or a plain folder, in place of what
// was pinned before. Forged records still count for nothing. Pinned records that
// the vault lacks are set aside, and their name keys go on serving for reading.
func (h *Home) Trust(dir string) (*Roster, error) {
	location, err := h.pins().Locate(dir)
	if err != nil {
		return nil, err
	}
	found, err := location.Trust()
	if logstore.IsAbsent(err) && exists(location) {
		return rosterOf(plain.Trust(h.keyring, location))
	} else if err != nil {
		return nil, location.Explain(err)
	}
	return rosterOf(membership.Describe(h.keyring, location, found))
}

// RestoreLog is [Home.RepairLog] without a passphrase.
func (h *Home) RestoreLog(dir string) (int, error) {
	return h.RepairLog(context.Background(), dir, Passphrase{})
}

// RepairLog makes a vault's membership log agree with this user's pin. It writes
// back records that are missing or edited, even all of them, and renames forged
// ones; it deletes nothing. It returns how many files it changed.
//
// If the log's first record is gone, dir may hold another vault than the pinned one.
// RepairLog then unlocks the user's keys with p to see which vault the files were
// written for, and refuses with [ErrTampered] if it is another.
func (h *Home) RepairLog(ctx context.Context, dir string, p Passphrase) (int, error) {
	location, err := h.pins().Locate(dir)
	if err != nil {
		return 0, err
	}
	if !exists(location) {
		if _, err := location.Inspect(ledger.ID{}); logstore.IsAbsent(err) {
			return 0, nil
		}
		return 0, location.Explain(&logstore.TroubleError{Trouble: logstore.Deleted})
	}
	return recovery.Repair(ctx, h.keyring, location, p.source())
}
