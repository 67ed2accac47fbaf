package keys

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
)

// place finds the names under which dir is pinned. dir need not exist.
func (h *Home) place(dir string) (logstore.Place, error) {
	if dir == "" {
		return logstore.Place{}, explain(ErrNotVault, "the vault's path is empty")
	}
	named, err := filepath.Abs(dir)
	if err != nil {
		return logstore.Place{}, err
	}
	// Not named, since cleaning "link/.." changes where it leads.
	resolved, err := resolveLinks(dir)
	if err != nil {
		return logstore.Place{}, explain(errors.Join(ErrNotVault, err), "cannot use %s as a vault: %v", dir, err)
	}
	if info, err := os.Stat(resolved); err == nil && !info.IsDir() {
		return logstore.Place{}, explain(ErrNotVault, "%s is not a directory, so it cannot be a vault", dir)
	}
	return logstore.Place{Paths: slices.Compact([]string{resolved, named}), Pins: logstore.Pins(filepath.Join(h.stateDir, "pins"))}, nil
}

// resolveLinks makes path absolute and resolves as much of it as exists.
func resolveLinks(path string) (string, error) {
	if !filepath.IsAbs(path) {
		cwd, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = cwd + string(filepath.Separator) + path
	}
	resolved, err := filepath.EvalSymlinks(path)
	if path = filepath.Clean(path); !errors.Is(err, fs.ErrNotExist) || path == filepath.Dir(path) {
		return resolved, err
	}
	resolved, err = resolveLinks(filepath.Dir(path))
	return filepath.Join(resolved, filepath.Base(path)), err
}

// vacant reports whether dir is missing or holds only what other tools put there.
func vacant(dir string) bool {
	litter := []string{".git", ".stfolder", ".stignore", ".stversions", ".DS_Store", "lost+found"}
	entries, err := os.ReadDir(dir)
	return errors.Is(err, fs.ErrNotExist) ||
		err == nil && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return !slices.Contains(litter, e.Name()) })
}

func hasTrouble(err error, trouble logstore.Trouble) bool {
	fault, ok := errors.AsType[*logstore.TroubleError](err)
	return ok && fault.Trouble == trouble
}

// explainFault adds the way out to what is wrong with the log in dir.
func explainFault(dir string, err error) error {
	fault, ok := errors.AsType[*logstore.TroubleError](err)
	if !ok {
		return err
	}
	word := shellWord(dir)
	repair := fmt.Sprintf("to put back what this machine has seen, run: pgpfs fsck --repair %s", word)
	accept := fmt.Sprintf("to accept what is there, and only if you know why it changed, run: pgpfs trust %s", word)
	switch fault.Trouble {
	case logstore.Absent:
		if _, err := os.Stat(dir); err != nil {
			return explain(ErrNotVault, "%s is not a vault: it does not exist\nto make one, run: pgpfs init %s", dir, word)
		}
		return explain(ErrNotVault, "%s is not a vault: %v\nto make it one, run: pgpfs init %s\n"+
			"to use a plain folder of .gpg files, add --allow-unsigned", dir, fault, word)
	case logstore.Unfinished:
		return explain(ErrFormat, "%s is not a whole vault: %v\nwait for it to be copied in full, "+
			"or run 'pgpfs fsck --repair' on a machine that has used it", dir, fault)
	case logstore.LaterFormat:
		return explain(ErrFormat, "cannot read the vault %s: %v\ninstall a newer pgpfs", dir, fault)
	case logstore.Ambiguous:
		return explain(ErrTampered, "the membership log of %s cannot be trusted: %v\n"+
			"run 'pgpfs fsck --repair' on a machine that has used the right one", dir, fault)
	case logstore.Deleted:
		if vacant(dir) {
			return explain(ErrNotVault, "%s is not a vault: it is empty or missing, though this machine has seen one there\n"+
				"if it is on a drive or share, connect that; if you deleted it, make a new one with: pgpfs init %s", dir, word)
		}
	case logstore.Overturned:
		repair = fmt.Sprintf("if a removed member wrote it, end their access to the storage, then run: pgpfs fsck --repair %s", word)
	}
	return explain(ErrTampered, "the membership log of %s cannot be trusted: %v\n%s\n%s", dir, fault, repair, accept)
}

// Members returns the members of a vault without unlocking any key. The roster
// has no name keys. A member's first look at a vault pins it.
func (h *Home) Members(dir string) (*Roster, error) {
	place, err := h.place(dir)
	if err != nil {
		return nil, err
	}
	survey, err := place.Inspect(ledger.ID{})
	if bound, _ := place.Pins.Bound(place.Paths...); bound != nil && hasTrouble(err, logstore.Absent) {
		return newPlainFolder(h, place, newLazyGnuPG(Passphrase{}), bound.Lists).roster(context.Background()), nil
	}
	if err != nil {
		return nil, explainFault(place.Dir(), err)
	}
	r, err := h.lockedRoster(place, survey)
	if err == nil && (r.self != "" || !survey.FirstUse) {
		err = pinError(survey.Bind())
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

func pinError(err error) error {
	if err != nil {
		return fmt.Errorf("cannot pin the member list: %w\nset PGPFS_HOME to a directory that you can write", err)
	}
	return nil
}

// lockedRoster describes a vault for somebody who only looks.
func (h *Home) lockedRoster(place logstore.Place, survey *logstore.Survey) (*Roster, error) {
	known, err := h.certificates()
	if err != nil {
		return nil, err
	}
	self := ""
	if own := ownAmong(known, survey.State.Members); len(own) > 0 {
		self = own[0].Fingerprint()
	} else if p, _ := agentsAmong(context.Background(), newLazyGnuPG(Passphrase{}), survey.State.Members); p != nil {
		self = p.Cert.Fingerprint()
	}
	r := newRoster(place.Dir(), survey.State, self, known)
	r.waiting = survey.Waiting
	return r, nil
}

// Trust forgets what was pinned for dir and pins what is there now, be it a
// vault or a plain folder. Forged records still count for nothing.
func (h *Home) Trust(dir string) (*Roster, error) {
	place, err := h.place(dir)
	if err != nil {
		return nil, err
	}
	survey, err := place.Trust()
	if _, statErr := os.Stat(place.Dir()); statErr == nil && hasTrouble(err, logstore.Absent) {
		folder := newPlainFolder(h, place, newLazyGnuPG(Passphrase{}), nil)
		if err := folder.pinLists(context.Background()); err != nil {
			return nil, err
		}
		return folder.roster(context.Background()), nil
	}
	if err != nil {
		return nil, explainFault(place.Dir(), err)
	}
	return h.lockedRoster(place, survey)
}

// RestoreLog makes a vault's membership log agree with this user's pin. It
// writes back records that are missing or edited, even all of them, and renames
// forged ones; it deletes nothing. It returns how many files it changed.
func (h *Home) RestoreLog(dir string) (int, error) {
	place, err := h.place(dir)
	if err != nil {
		return 0, err
	}
	changed, err := place.Restore()
	if hasTrouble(err, logstore.Absent) {
		return 0, nil // no log and no pin: Open decides what that means
	}
	if _, statErr := os.Stat(place.Dir()); statErr != nil {
		err = &logstore.TroubleError{Trouble: logstore.Deleted}
	}
	return changed, explainFault(place.Dir(), err)
}
