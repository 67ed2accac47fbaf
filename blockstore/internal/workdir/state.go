package workdir

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/keys"
)

// A stateFolder is the folder in the user's state directory that belongs to one vault.
type stateFolder struct {
	name string

	mu    sync.Mutex
	store *backing.Store // nil until the folder exists
}

// stateFolderName goes by a vault's ID, which stays when it is moved. A plain folder has only its path.
func stateFolderName(roster *keys.Roster, dir string) string {
	id := roster.VaultID[:]
	if roster.Plain {
		sum := sha256.Sum256([]byte(dir))
		id = sum[:len(id)]
	}
	return filepath.Join("unsaved", hex.EncodeToString(id))
}

// open opens the folder, and makes it if asked.
func (s *stateFolder) open(home *keys.Home, create bool) (*backing.Store, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.store != nil {
		return s.store, nil
	}
	dir, err := home.StateDir()
	if err != nil && !create { // without a state directory nothing was ever kept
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

func (s *stateFolder) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.store != nil {
		_ = s.store.Close()
	}
}

func (w *Dir) openState(create bool) (*backing.Dir, error) {
	store, err := w.state.open(w.home, create)
	if err != nil {
		return nil, err
	}
	return store.OpenDir("")
}

// CheckStateRoom fails if a file of the given length would take more than half of
// the free space in the state directory, which the user needs for other things.
func (w *Dir) CheckStateRoom(length int64) error {
	store, err := w.state.open(w.home, true)
	if err != nil {
		return err
	}
	space, err := store.Space()
	if err == nil && space.Blocks > 0 && uint64(length) > space.Available*uint64(space.BlockSize)/2 {
		return fmt.Errorf("the state directory: %w", syscall.ENOSPC)
	}
	return err
}

// Scratch returns a file with no name. It prefers the vault's disk, where the
// content must fit anyway.
func (w *Dir) Scratch() (*os.File, error) {
	file, err := w.store.Root().CreateScratch()
	if backing.Unsupported(err) {
		return w.LocalScratch()
	}
	return file, err
}

// LocalScratch returns a file with no name in the user's state directory.
func (w *Dir) LocalScratch() (*os.File, error) {
	dir, err := w.home.StateDir()
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(dir+"/scratch-"+rand.Text(), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(fmt.Errorf("unlink scratch file: %w", err), file.Close())
	}
	return file, nil
}
