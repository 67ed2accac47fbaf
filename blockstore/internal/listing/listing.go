// Package listing turns a stored directory into the names that a user sees.
//
// [Read] decodes every stored name, and [Disambiguate] gives each entry a name of
// its own when several decode alike. Most names are found without a listing,
// because package names says how they are stored. For the others, such as a sync
// tool's conflict copies, each directory has an [Index] of its last listing.
package listing

import (
	"cmp"
	"slices"
	"strings"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

// MaxSidecar bounds the file that holds a long name.
const MaxSidecar = 1024

// An Entry is one name in a listing.
type Entry struct {
	Name, Stored string
	IsDir        bool
	Form         names.Form
	// Wanted is the name that it decodes to, if another entry has that name.
	Wanted string
	Stale  bool // its name is encrypted under an older key
}

// A Listing is the content of one directory.
type Listing struct {
	Entries []Entry
	// Undecodable has the stored names that look like ours but cannot be read.
	Undecodable []string
	// Unreliable says that a long name could not be read this time.
	Unreliable bool
}

// Read lists a directory.
func Read(dir *backing.Dir, codec *names.Codec) (Listing, error) {
	listed, err := dir.Entries()
	if err != nil {
		return Listing{}, err
	}
	sidecars := sidecarReader{dir: dir, listed: listed}
	l := Listing{Entries: make([]Entry, 0, len(listed))}
	for _, e := range listed {
		if !e.IsDir && !e.IsFile {
			continue
		}
		switch name, form := codec.Decode(e.Name, e.IsDir, sidecars.read); form {
		case names.Canonical, names.Alternate, names.Shortened:
			found := Entry{Name: name, Stored: e.Name, IsDir: e.IsDir, Form: form}
			if form == names.Alternate {
				_, found.Stale = codec.Reencrypt(e.Name, e.IsDir, sidecars.read)
			}
			l.Entries = append(l.Entries, found)
		case names.Undecodable:
			l.Undecodable = append(l.Undecodable, e.Name)
			if name, ok := codec.StandIn(e.Name, e.IsDir); ok {
				l.Entries = append(l.Entries, Entry{Name: name, Stored: e.Name, IsDir: e.IsDir, Form: names.Alternate})
			}
		case names.Ignored:
		}
	}
	if backing.Exhausted(sidecars.err) {
		return Listing{}, sidecars.err
	}
	l.Unreliable = sidecars.err != nil
	return l, nil
}

// SidecarsOf returns a function that reads the long names in a directory.
func SidecarsOf(dir *backing.Dir) func(name string) ([]byte, error) {
	return (&sidecarReader{dir: dir}).read
}

type sidecarReader struct {
	dir    *backing.Dir
	listed []backing.Entry
	err    error // of those that exist, but could not be read
}

func (r *sidecarReader) read(name string) ([]byte, error) {
	data, err := r.dir.ReadFile(name, MaxSidecar)
	if backing.Missing(err) { // a sync tool may have made conflict copies of it, which are all alike
		if r.listed == nil {
			r.listed, _ = r.dir.Entries() // else it stays missing
		}
		if i := slices.IndexFunc(r.listed, func(e backing.Entry) bool { return e.IsFile && strings.HasPrefix(e.Name, name) }); i >= 0 {
			data, err = r.dir.ReadFile(r.listed[i].Name, MaxSidecar)
		}
	}
	if err != nil && !backing.Missing(err) && !backing.Exhausted(r.err) {
		r.err = err
	}
	return data, err
}

// Disambiguate sorts entries by name and gives each a name of its own. The one
// that keeps a contested name is the one that a lookup would find.
func Disambiguate(entries []Entry) {
	rank := func(e Entry) int {
		if e.IsDir {
			return 2 * int(e.Form)
		}
		return 2*int(e.Form) + 1
	}
	slices.SortFunc(entries, func(a, b Entry) int {
		if order := cmp.Compare(a.Name, b.Name); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Stored, b.Stored))
	})
	for i, holder := 1, 0; i < len(entries); i++ {
		if e := &entries[i]; e.Name == entries[holder].Name {
			e.Wanted, e.Name, e.Form = e.Name, names.Shadowed(e.Name, e.Stored), names.Alternate
		} else {
			holder = i
		}
	}
}
