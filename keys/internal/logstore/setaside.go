package logstore

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"pgpfs/keys/internal/durable"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/safefile"
)

// setAsideName is the directory of a pin that holds the records which the user
// has agreed to do without.
const setAsideName = "set-aside"

// setAside stops requiring a record, but keeps the copy: it may hold the only
// copy of a key.
func (p *pin) setAside(id ledger.ID) error {
	dir := filepath.Join(p.dir, setAsideName)
	if err := durable.MkdirAll(dir); err != nil {
		return err
	}
	return cmp.Or(os.Rename(filepath.Join(p.dir, id.String()), filepath.Join(dir, id.String())), durable.SyncDir(dir))
}

// WithSetAside returns the state that the log would have with the records that
// [Location.Trust] has set aside. It returns nil if the log lacks none of them.
func (s *Inspection) WithSetAside() (*ledger.State, error) {
	aside := &pin{dir: filepath.Join(s.pin.dir, setAsideName)}
	entries, err := os.ReadDir(aside.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	log := s.State.Log
	var pending []*ledger.Record
	for _, entry := range entries {
		if id, ok := ledger.ParseID(entry.Name()); ok && log.Entry(id) == nil {
			r, err := aside.record(id)
			if safefile.Transient(err) {
				return nil, err
			} else if err == nil {
				pending = append(pending, r)
			}
		}
	}
	// A record is accepted only after its parents, so this takes several rounds.
	for before := -1; len(pending) != before; {
		before = len(pending)
		pending = slices.DeleteFunc(pending, func(r *ledger.Record) bool {
			next, err := log.With(r)
			if err == nil {
				log = next
			}
			return err == nil
		})
	}
	if log == s.State.Log {
		return nil, nil
	}
	return log.Resolve(), nil
}

// keepBinding copies a binding that is about to be replaced by one to something
// else. Without it, nothing would say which pinned vault used to be at the path.
func keepBinding(file string, old []byte, next Binding) error {
	var b Binding
	_ = json.Unmarshal(old, &b) // a damaged one names no vault
	if _, ok := ledger.ParseID(b.Vault); !ok || b.Vault == next.Vault {
		return nil
	}
	return write(filepath.Dir(file), filepath.Base(file)+"."+b.Vault, old)
}

// Pinned returns the vault that the location is pinned to, which is zero if there
// is none, and those that it was pinned to earlier.
func (p Location) Pinned() (current ledger.ID, earlier []ledger.ID) {
	if bound, _ := p.Pins.Bound(p.Paths...); bound != nil {
		current, _ = ledger.ParseID(bound.Vault)
	}
	file := p.Pins.bindingFile(p.Dir())
	entries, _ := os.ReadDir(filepath.Dir(file))
	for _, entry := range entries {
		suffix, found := strings.CutPrefix(entry.Name(), filepath.Base(file)+".")
		if id, ok := ledger.ParseID(suffix); found && ok && id != current {
			earlier = append(earlier, id)
		}
	}
	return current, earlier
}

// VaultWithID returns the first record of the pinned vault that has this ID.
func (p Pins) VaultWithID(vaultID [16]byte) (first ledger.ID, ok bool) {
	entries, _ := os.ReadDir(filepath.Dir(p.VaultPath(first)))
	for _, entry := range entries {
		if id, ok := ledger.ParseID(entry.Name()); ok && [16]byte(id[:16]) == vaultID {
			return id, true
		}
	}
	return first, false
}

// Firsts lists the records in the location's log that start a vault.
func (p Location) Firsts() ([]ledger.ID, error) {
	f := readFolder(p.Dir())
	return f.firsts(), f.err
}
