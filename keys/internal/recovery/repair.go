package recovery

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/quote"
)

// Repair makes the log at a location agree with the user's pin, and returns how
// many files it changed.
//
// A pin belongs to a path, and another vault may have been moved there. So if the
// folder lacks the pinned vault's first record, Repair looks at the stored files
// first, and refuses if they are not that vault's.
func Repair(ctx context.Context, ring keyring.Store, location logstore.Location, p passphrase.Source) (changed int, err error) {
	if _, err := location.Inspect(ledger.ID{}); logstore.IsAbsent(err) {
		if ok, err := pinEarlierVault(ctx, ring, location, p); !ok {
			return 0, err // with no log and no pin, Open decides what the folder is
		}
	} else if trouble, ok := errors.AsType[*logstore.TroubleError](err); ok && trouble.Trouble != logstore.LaterFormat && trouble.Trouble != logstore.Redirected {
		if err := checkSameVault(ctx, ring, location, p); err != nil {
			return 0, err
		}
	}
	changed, err = location.Restore()
	return changed, location.Explain(err)
}

// checkSameVault refuses a folder that seems to hold another vault than the pinned one.
func checkSameVault(ctx context.Context, ring keyring.Store, location logstore.Location, p passphrase.Source) error {
	pinned, _ := location.Pinned()
	firsts, err := location.Firsts()
	if err != nil || pinned == (ledger.ID{}) || slices.Equal(firsts, []ledger.ID{pinned}) {
		return err
	}
	files, locked, err := sampleFiles(ctx, ring, location, p)
	if err != nil {
		return err
	}
	ours := files.byVault[[16]byte(pinned[:16])]
	otherLog := len(firsts) > 0 && !slices.Contains(firsts, pinned)
	var reason, advice string
	switch {
	case files.opened-ours > ours:
		reason = "its files were written for another vault"
	case ours > 0:
		return nil
	case locked != nil && (otherLog || p.Get != nil):
		return locked
	case otherLog:
		reason = "it has another vault's log, and no file shows that to be wrong"
		advice = "\nif somebody else put that log there, rename " + quote.Shell(filepath.Join(location.Name(), logstore.MetaName)) + " to .pgpfs-rejected and repair again"
	case files.closed > 0 && locked == nil && len(firsts) == 0:
		reason = "your keys open none of its files"
	default:
		return nil
	}
	return fault.Explain(fault.ErrTampered, "%s is not the vault that this machine has seen there, so nothing was changed: %s\n"+
		"if you moved a vault there, accept it with: %s\nto copy its files out without a log, run: %s%s", location.Name(), reason,
		roster.Command("trust", location.Name()), roster.Command("export --salvage --allow-unsigned", location.Name(), "DEST"), advice)
}

// pinEarlierVault undoes a 'pgpfs trust' that took a vault without its log for a
// plain folder. It does so only if the folder has no recipient list, and most of its
// files were written for a vault that was pinned to the path before.
func pinEarlierVault(ctx context.Context, ring keyring.Store, location logstore.Location, p passphrase.Source) (ok bool, err error) {
	_, earlier := location.Pinned()
	if bound, err := location.Pins.Bound(location.Paths...); len(earlier) == 0 || bound == nil || len(bound.Lists) > 0 {
		return false, err
	}
	files, _, err := sampleFiles(ctx, ring, location, p)
	vaultID, _ := files.commonest()
	i := slices.IndexFunc(earlier, func(first ledger.ID) bool { return [16]byte(first[:16]) == vaultID })
	if err != nil || i < 0 {
		return false, err
	}
	err = logstore.PinError(location.Pins.Bind(logstore.Binding{Vault: earlier[i].String()}, location.Paths...))
	return err == nil, err
}

func sampleFiles(ctx context.Context, ring keyring.Store, location logstore.Location, p passphrase.Source) (files sample, locked, err error) {
	s, locked, err := unlock(ctx, ring, location, p)
	if err != nil {
		return sample{}, nil, err
	}
	files, err = s.scanAndSample(ctx)
	return files, locked, err
}
