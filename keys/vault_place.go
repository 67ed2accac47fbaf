package keys

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
)

// place finds the names under which dir is pinned. dir need not exist.
func (h *Home) place(dir string) (logstore.Place, error) {
	if dir == "" {
		return logstore.Place{}, explain(ErrNotVault, "the vault's path is empty")
	}
	paths, err := followLinks(dir)
	if err == nil {
		var info fs.FileInfo
		if info, err = os.Stat(paths[0]); err == nil && !info.IsDir() {
			return logstore.Place{}, explain(ErrNotVault, "%s is not a directory, so it cannot be a vault", dir)
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) || len(paths) == 0 {
		return logstore.Place{}, explain(errors.Join(ErrNotVault, err), "cannot use %s as a vault: %v", dir, err)
	}
	return logstore.Place{Paths: paths, Pins: logstore.Pins(filepath.Join(h.stateDir, "pins"))}, nil
}

// maxLinks is the kernel's limit on symbolic links in one path.
const maxLinks = 40

// followLinks returns the absolute forms that path takes as its symbolic links
// are followed one by one, the resolved one first. path need not exist.
func followLinks(path string) (forms []string, err error) {
	if !filepath.IsAbs(path) {
		cwd, err := os.Getwd()
		if err != nil {
			return nil, err
		}
		path = cwd + "/" + path // not cleaned, which would change where "link/.." leads
	}
	at, rest := "/", path
	for links := 0; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		at = filepath.Join(at, name)
		target, err := os.Readlink(at)
		if err != nil {
			continue
		}
		if links++; links > maxLinks {
			return nil, syscall.ELOOP
		}
		if !strings.Contains("/"+rest+"/", "/../") {
			forms = append(forms, filepath.Join(at, rest))
		}
		if at, rest = filepath.Dir(at), target+"/"+rest; filepath.IsAbs(target) {
			at = "/"
		}
	}
	forms = append(forms, at)
	slices.Reverse(forms)
	return forms, nil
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
	case logstore.Deleted, logstore.Redirected:
		if vacant(dir) {
			return explain(ErrNotVault, "%s is not a vault: it is empty or missing, though this machine has seen one there\n"+
				"if it is on a drive or share, connect that; if you deleted it, make a new one with: pgpfs init %s", dir, word)
		}
		if fault.Trouble == logstore.Redirected { // a repair would write into whatever the link names
			repair = "if you did not make that link, remove it and put the vault back"
		}
	case logstore.Overturned:
		repair = fmt.Sprintf("if a removed member wrote it, end their access to the storage, then run: pgpfs fsck --repair %s", word)
	}
	return explain(ErrTampered, "the membership log of %s cannot be trusted: %v\n%s\n%s", dir, fault, repair, accept)
}

// Members returns the members of a vault without unlocking any key. The roster
// has no name keys. A member's first look at a vault pins it, after showing the
// members to firstUse, which may be nil if the caller shows them anyway.
func (h *Home) Members(dir string, firstUse func(*Roster)) (*Roster, error) {
	place, err := h.place(dir)
	if err != nil {
		return nil, err
	}
	survey, err := place.Inspect(ledger.ID{})
	if bound, _ := place.Pins.Bound(place.Paths...); bound != nil && hasTrouble(err, logstore.Absent) {
		return newPlainFolder(h, place, newLazyGnuPG(Passphrase{}), bound.Lists).roster(context.Background()), nil
	}
	if err != nil {
		return nil, explainFault(place.Name(), err)
	}
	r, err := h.lockedRoster(place, survey)
	if err == nil && (r.self != "" || !survey.FirstUse) {
		if survey.FirstUse && firstUse != nil {
			firstUse(r)
		}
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
	r := newRoster(place.Name(), survey.State, self, known)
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
		return nil, explainFault(place.Name(), err)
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
	return changed, explainFault(place.Name(), err)
}
