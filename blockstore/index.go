package blockstore

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

const (
	// An index is trusted for indexLife, or for indexThrift times as long as it
	// took to make, so that filling a huge directory stays linear.
	indexLife   = 250 * time.Millisecond
	indexThrift = 20

	maxSidecar = 1024
)

// An entry is one name in a listing.
type entry struct {
	name, stored string
	isDir        bool
	form         names.Form
	// wanted is the name that it decodes to, if another entry has that name.
	wanted string
	stale  bool // its name is encrypted under an older key
}

// An index finds the entries of a directory that are not stored under their
// canonical names: conflict copies, .asc files, names under an older key.
type index struct {
	mu        sync.Mutex
	codec     *names.Codec
	expires   time.Time
	aliases   map[string]string // name to stored name
	subdirs   map[string]bool   // the names of directories
	sidecars  map[string]int    // how many aliases depend on each
	contested bool              // a name is taken twice, and another key may be the cause
	exact     map[string]bool   // every stored name, on a store that ignores case
}

func (v *Vault) indexOf(dir *node) *index {
	defer v.tree.lock()()
	if dir.index == nil {
		dir.index = &index{}
	}
	return dir.index
}

// scan lists a directory, in order of name, and renews its index. It also
// returns the stored names that cannot be decoded.
func (v *Vault) scan(n *node, dir *backing.Dir, codec *names.Codec) (entries []entry, undecodable []string, err error) {
	start := time.Now()
	listed, err := dir.Entries()
	if err != nil {
		return nil, nil, err
	}
	sidecars := sidecarReader{dir: dir, listed: listed}
	entries = make([]entry, 0, len(listed))
	for _, e := range listed {
		if !e.IsDir && !e.IsFile {
			continue
		}
		switch name, form := codec.Decode(e.Name, e.IsDir, sidecars.read); form {
		case names.Canonical, names.Alternate, names.Shortened:
			found := entry{name: name, stored: e.Name, isDir: e.IsDir, form: form}
			if form == names.Alternate {
				_, found.stale = codec.Reencrypt(e.Name, e.IsDir, sidecars.read)
			}
			entries = append(entries, found)
		case names.Undecodable:
			undecodable = append(undecodable, e.Name)
			if name, ok := codec.StandIn(e.Name, e.IsDir); ok {
				entries = append(entries, entry{name: name, stored: e.Name, isDir: e.IsDir, form: names.Alternate})
			}
		case names.Ignored:
		}
	}
	if backing.Exhausted(sidecars.err) {
		return nil, nil, sidecars.err
	}
	if v.readOnly != "" {
		entries = v.lateEdits.hideOutdated(dir, codec, entries)
	}
	renameShadowed(entries)
	x := v.indexOf(n)
	if x.renew(entries, codec, v.foldsCase, time.Since(start)); sidecars.err != nil {
		x.expire()
	}
	return entries, undecodable, nil
}

// A sidecarReader reads the long names in one directory.
type sidecarReader struct {
	dir    *backing.Dir
	listed []backing.Entry
	err    error // of those that exist, but could not be read
}

func (r *sidecarReader) read(name string) ([]byte, error) {
	data, err := r.dir.ReadFile(name, maxSidecar)
	if backing.Missing(err) { // a sync tool may have made conflict copies of it, which are all alike
		if r.listed == nil {
			r.listed, _ = r.dir.Entries() // else it stays missing
		}
		if i := slices.IndexFunc(r.listed, func(e backing.Entry) bool { return e.IsFile && strings.HasPrefix(e.Name, name) }); i >= 0 {
			data, err = r.dir.ReadFile(r.listed[i].Name, maxSidecar)
		}
	}
	if err != nil && !backing.Missing(err) && !backing.Exhausted(r.err) {
		r.err = err
	}
	return data, err
}

// renameShadowed sorts entries and gives each a name of its own. The one that
// keeps a contested name is the one that find would choose.
func renameShadowed(entries []entry) {
	rank := func(e entry) int {
		if e.isDir {
			return 2 * int(e.form)
		}
		return 2*int(e.form) + 1
	}
	slices.SortFunc(entries, func(a, b entry) int {
		if order := cmp.Compare(a.name, b.name); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.stored, b.stored))
	})
	for i, holder := 1, 0; i < len(entries); i++ {
		if e := &entries[i]; e.name == entries[holder].name {
			e.wanted, e.name, e.form = e.name, names.Shadowed(e.name, e.stored), names.Alternate
		} else {
			holder = i
		}
	}
}

func (x *index) renew(entries []entry, codec *names.Codec, foldsCase bool, took time.Duration) {
	x.mu.Lock()
	defer x.mu.Unlock()
	earlier := x.aliases
	x.codec, x.expires = codec, time.Now().Add(max(indexLife, indexThrift*took))
	x.aliases, x.subdirs, x.sidecars, x.exact = nil, nil, nil, nil
	if foldsCase {
		x.exact = make(map[string]bool, len(entries))
	}
	x.contested = slices.ContainsFunc(entries, func(e entry) bool { return e.stale }) &&
		slices.ContainsFunc(entries, func(e entry) bool { return e.wanted != "" })
	for _, e := range entries {
		x.addLocked(e)
		// Keep a conflict name working when its rival goes, as in rm -r.
		if len(earlier) > 0 {
			if shadowed := names.Shadowed(e.name, e.stored); earlier[shadowed] == e.stored {
				x.addLocked(entry{name: shadowed, stored: e.stored, form: names.Alternate})
			}
		}
	}
}

func (x *index) isRecent(codec *names.Codec) bool {
	_, recent := x.alias("", codec)
	return recent
}

// takeContested is true once after each listing that found a contested name.
func (x *index) takeContested() (contested bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	contested, x.contested = x.contested, false
	return contested
}

func (x *index) expire() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.expires = time.Time{}
}

func (x *index) add(e entry) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.addLocked(e)
}

func (x *index) addLocked(e entry) {
	if x.exact != nil {
		x.exact[e.stored] = true
	}
	if e.isDir {
		setEntry(&x.subdirs, e.name, true)
	}
	if e.form != names.Canonical {
		setEntry(&x.aliases, e.name, e.stored)
		if sidecar := names.SidecarOf(e.stored); sidecar != "" {
			setEntry(&x.sidecars, sidecar, x.sidecars[sidecar]+1)
		}
	}
}

// setEntry makes the map only when needed, since there is an index for each directory.
func setEntry[K comparable, V any](m *map[K]V, key K, value V) {
	if *m == nil {
		*m = map[K]V{}
	}
	(*m)[key] = value
}

// mayBeDir is false if a recent listing had no directory of that name.
func (x *index) mayBeDir(name string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.subdirs[name] || time.Now().After(x.expires)
}

func (x *index) remove(name, stored string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	delete(x.exact, stored)
	if x.aliases[name] == stored {
		delete(x.aliases, name)
		if sidecar := names.SidecarOf(stored); x.sidecars[sidecar] > 0 {
			x.sidecars[sidecar]--
		}
	}
}

// alias returns the stored name of an entry, or "", and whether the answer is recent.
func (x *index) alias(name string, codec *names.Codec) (stored string, recent bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.aliases[name], x.codec == codec && time.Now().Before(x.expires)
}

func (x *index) hasExactly(stored string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.exact[stored]
}

func (x *index) aliasNeeds(sidecar string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.sidecars[sidecar] > 0
}
