package keys

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"pgpfs/keys/internal/durable"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/logstore"
)

// A Home is the location of one user's keys and state. It holds nothing in memory,
// and any number of goroutines and processes may share it.
type Home struct {
	keyring  keyring.Store
	stateDir string
}

// OpenHome returns the home in $PGPFS_HOME or else in the XDG data and state
// directories. Nothing is created until there is something to store.
func OpenHome() (*Home, error) {
	if dir := os.Getenv("PGPFS_HOME"); dir != "" {
		return OpenHomeAt(dir), nil
	}
	data, dataErr := xdgDir("XDG_DATA_HOME", ".local/share")
	state, stateErr := xdgDir("XDG_STATE_HOME", ".local/state")
	if errors.Join(dataErr, stateErr) != nil {
		return nil, errors.New("there is no home directory to keep keys in: set HOME or PGPFS_HOME")
	}
	return &Home{keyring: keyring.Store(filepath.Join(data, "keys")), stateDir: state}, nil
}

// OpenHomeAt returns the home that keeps everything in dir.
func OpenHomeAt(dir string) *Home {
	if abs, err := filepath.Abs(dir); err == nil { // a mount changes its directory
		dir = abs
	}
	return &Home{keyring: keyring.Store(filepath.Join(dir, "keys")), stateDir: dir}
}

// xdgDir ignores a relative path, as the XDG specification demands.
func xdgDir(variable, fallback string) (string, error) {
	if dir := os.Getenv(variable); filepath.IsAbs(dir) {
		return filepath.Join(dir, "pgpfs"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", err
	}
	return filepath.Abs(filepath.Join(home, fallback, "pgpfs"))
}

// StateDir returns the directory for pins, logs and the like, and creates it
// with mode 0700 if it is missing.
func (h *Home) StateDir() (string, error) {
	if err := durable.MkdirAll(h.stateDir); err != nil {
		return "", fmt.Errorf("cannot keep state: %w\nset PGPFS_HOME to a directory that you can write", err)
	}
	return h.stateDir, nil
}

func (h *Home) pins() logstore.Pins { return logstore.Pins(filepath.Join(h.stateDir, "pins")) }
