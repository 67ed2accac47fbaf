package blockstore

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/keys"
)

// A workPlace is where a work file is.
type workPlace uint8

const (
	inVault workPlace = iota
	// inStateDir is for rescue files that the vault cannot take.
	inStateDir
)

// stateFolder is the folder in the user's state directory that belongs to one vault.
type stateFolder struct {
	name string

	mu    sync.Mutex
	store *backing.Store // nil until the folder exists
}

// stateFolderName follows a vault that is moved. A plain folder has only its path.
func stateFolderName(roster *keys.Roster, dir string) string {
	id := roster.VaultID[:]
	if roster.Plain {
		sum := sha256.Sum256([]byte(dir))
		id = sum[:len(id)]
	}
	return filepath.Join("unsaved", hex.EncodeToString(id))
}

func (s *stateFolder) close() {
	if s.store != nil {
		_ = s.store.Close()
	}
}

// stateStore opens the vault's folder in the state directory, and makes it if asked.
func (w *workspace) stateStore(create bool) (*backing.Store, error) {
	s := &w.state
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.store != nil {
		return s.store, nil
	}
	dir, err := w.home.StateDir()
	if err != nil && !create {
		return nil, syscall.ENOENT
	}
	dir = filepath.Join(dir, s.name)
	if err == nil && create {
		err = os.MkdirAll(dir, 0o700)
	}
	if err == nil {
		s.store, err = backing.Open(dir, nil)
	}
	return s.store, err
}

// openIn opens a work directory, and makes it if it is missing.
func (w *workspace) openIn(place workPlace) (*backing.Dir, error) {
	if place == inVault {
		return w.open()
	}
	store, err := w.stateStore(true)
	if err != nil {
		return nil, err
	}
	return store.OpenDir("")
}

func (w *workspace) openExisting(place workPlace) (*backing.Dir, error) {
	if place == inVault {
		return w.store.OpenDir(w.path)
	}
	store, err := w.stateStore(false)
	if err != nil {
		return nil, err
	}
	return store.OpenDir("")
}

// list returns the work files of all processes, in both places.
func (w *workspace) list() (files []workFile, _ error) {
	var errs []error
	for _, place := range []workPlace{inVault, inStateDir} {
		dir, err := w.openExisting(place)
		var entries []backing.Entry
		if err == nil {
			entries, err = dir.Entries()
			dir.Close()
		}
		if !backing.Missing(err) {
			errs = append(errs, err)
		}
		for _, e := range entries {
			if f, ok := parseWorkFile(e.Name); ok && e.IsFile {
				f.place = place
				files = append(files, f)
			}
		}
	}
	return files, errors.Join(errs...)
}

func (w *workspace) openFile(f workFile) (*backing.File, error) {
	dir, err := w.openExisting(f.place)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Open(f.name())
}

// remove succeeds if the file is not there.
func (w *workspace) remove(f workFile) error {
	dir, err := w.openExisting(f.place)
	if err == nil {
		defer dir.Close()
		err = dir.Remove(f.name())
	}
	if backing.Missing(err) {
		return nil
	}
	return err
}

// pathOf tells a person where a work file is.
func (w *workspace) pathOf(f workFile) string {
	if dir, err := w.home.StateDir(); f.place == inStateDir && err == nil {
		return filepath.Join(dir, w.state.name, f.name())
	}
	return filepath.Join(w.path, f.name())
}

// isMine reports whether this process made a work file.
func (w *workspace) isMine(f workFile) bool {
	return w.self != nil && f.machine == w.self.MachineID && f.process == w.self.ID
}

// isJournal reports whether a work file has the format of a journal.
func (f workFile) isJournal() bool {
	return f.role == roleJournal || f.role == roleRescue || f.role == roleEnding
}
