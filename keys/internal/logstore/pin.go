package logstore

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/safefile"
)

const ignoredSuffix = ".ignored"

// Pins is a directory that remembers what this user has seen of each vault.
// Records are kept one to a file and only ever added, so processes need no lock.
type Pins string

// Binding says what was found at a path: a vault, or else a plain folder.
type Binding struct {
	Path  string `json:"path"`            // for people to read; lookups go by the file's name
	Vault string `json:"vault,omitempty"` // the ID of its first record
	Lists []List `json:"lists,omitempty"`
}

// List is a plain folder's .gpg-id file.
type List struct {
	Dir        []byte      `json:"dir"` // bytes, since a name need not be UTF-8
	Recipients []Recipient `json:"recipients"`
}

// Recipient is one line of a [List].
type Recipient struct {
	Name        string `json:"name"`
	Fingerprint string `json:"fingerprint,omitempty"` // empty until a key has been found
	// Group holds the values of the gpg group that Name stands for, if it is one.
	Group []Recipient `json:"group,omitempty"`
}

func (p Pins) bindingFile(path string) string {
	return filepath.Join(string(p), "paths", fmt.Sprintf("%x", sha256.Sum256([]byte(path))))
}

// Bound returns the binding of the first of a location's paths that has one, or nil.
// The others must agree, or a link could lead from one known vault to another.
func (p Pins) Bound(paths ...string) (first *Binding, _ error) {
	for _, path := range paths {
		file := p.bindingFile(path)
		data, err := os.ReadFile(file)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		b := new(Binding)
		err = json.Unmarshal(data, b)
		if _, ok := ledger.ParseID(b.Vault); err != nil || !ok && b.Vault != "" {
			return nil, fmt.Errorf("the pin %s is damaged: delete it, then check the members that pgpfs shows", file)
		}
		if first = cmp.Or(first, b); first.Vault != b.Vault || !slices.EqualFunc(first.Lists, b.Lists, sameList) {
			return nil, redirectedTo(paths[0])
		}
	}
	return first, nil
}

// sameList compares two pins of a list. One may lack a fingerprint that the other
// has, if the key was imported in between.
func sameList(a, b List) bool {
	return bytes.Equal(a.Dir, b.Dir) && slices.EqualFunc(a.Recipients, b.Recipients, func(x, y Recipient) bool {
		return x.Name == y.Name && (x.Fingerprint == y.Fingerprint || x.Fingerprint == "" || y.Fingerprint == "")
	})
}

// Bind remembers b under each of paths.
func (p Pins) Bind(b Binding, paths ...string) error {
	for _, b.Path = range paths {
		data, err := json.Marshal(b)
		if err != nil {
			return err
		}
		data = append(data, '\n')
		file := p.bindingFile(b.Path)
		old, err := os.ReadFile(file)
		if safefile.Transient(err) {
			return err
		} else if bytes.Equal(old, data) {
			continue
		}
		if err := keepBinding(file, old, b); err != nil {
			return err
		}
		if err := write(filepath.Dir(file), filepath.Base(file), data); err != nil {
			return err
		}
	}
	return nil
}

func write(dir, name string, data []byte) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	d, err := safefile.Open(dir)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Write(name, data)
}

// VaultPath returns the directory for the vault that starts with first.
func (p Pins) VaultPath(first ledger.ID) string {
	return filepath.Join(string(p), "vaults", first.String())
}

// Add pins one record, whose ancestors must be pinned already.
func (p Pins) Add(first ledger.ID, r *ledger.Record) error {
	return write(p.VaultPath(first), r.ID().String(), r.Bytes())
}

// pin is what is remembered of one vault.
type pin struct {
	dir     string
	seen    map[ledger.ID]bool // records that must be there
	ignored map[ledger.ID]bool // bad files that the user has accepted with 'pgpfs trust'
}

func (p Pins) read(first ledger.ID) (*pin, error) {
	pinned := &pin{p.VaultPath(first), map[ledger.ID]bool{}, map[ledger.ID]bool{}}
	entries, err := os.ReadDir(pinned.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		name, ignored := strings.CutSuffix(entry.Name(), ignoredSuffix)
		if id, ok := ledger.ParseID(name); ok && ignored {
			pinned.ignored[id] = true
		} else if ok {
			pinned.seen[id] = true
		}
	}
	return pinned, nil
}

// record returns the pin's copy of a record.
func (p *pin) record(id ledger.ID) (*ledger.Record, error) {
	file := filepath.Join(p.dir, id.String())
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	r, err := parseNamed(id, data)
	if err != nil {
		return nil, fmt.Errorf("the pinned record %s is damaged: %w", file, err)
	}
	return r, nil
}

// add pins the records that count. Void ones are not pinned, so anybody may delete them.
func (p *pin) add(state *ledger.State) error {
	for _, e := range state.InEffect().Entries() {
		if p.seen[e.ID] {
			continue
		}
		if err := write(p.dir, e.ID.String(), e.Bytes()); err != nil {
			return err
		}
	}
	return nil
}
