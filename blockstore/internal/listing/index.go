package listing

import (
	"slices"
	"sync"
	"time"

	"pgpfs/blockstore/internal/names"
)

// An index is trusted for indexLife, or for indexLifeFactor times as long as it
// took to make, so that filling a huge directory stays linear.
const (
	indexLife       = 250 * time.Millisecond
	indexLifeFactor = 20
)

// An Index finds the entries of a directory that are not stored under their
// canonical names: conflict copies, .asc files, names under an older key. The
// zero value knows nothing. It is safe for concurrent use.
type Index struct {
	mu        sync.Mutex
	codec     *names.Codec
	expires   time.Time
	aliases   map[string]string // name to stored name
	subdirs   map[string]bool   // the names of directories
	sidecars  map[string]int    // how many aliases depend on each
	exact     map[string]bool   // every stored name, on a store that ignores case
	contested bool              // a name is taken twice, and another key may be the cause
}

// Renew replaces what the index knows with a listing that took so long to make.
func (x *Index) Renew(l Listing, codec *names.Codec, foldsCase bool, took time.Duration) {
	x.mu.Lock()
	defer x.mu.Unlock()
	earlier := x.aliases
	if x.codec, x.expires = codec, time.Now().Add(max(indexLife, indexLifeFactor*took)); l.Unreliable {
		x.expires = time.Time{}
	}
	x.aliases, x.subdirs, x.sidecars, x.exact = nil, nil, nil, nil
	if foldsCase {
		x.exact = make(map[string]bool, len(l.Entries))
	}
	x.contested = slices.ContainsFunc(l.Entries, func(e Entry) bool { return e.Stale }) &&
		slices.ContainsFunc(l.Entries, func(e Entry) bool { return e.Wanted != "" })
	for _, e := range l.Entries {
		x.add(e)
		// Keep a conflict name working when its rival goes, as in rm -r.
		if len(earlier) > 0 {
			if shadowed := names.Shadowed(e.Name, e.Stored); earlier[shadowed] == e.Stored {
				x.add(Entry{Name: shadowed, Stored: e.Stored, Form: names.Alternate})
			}
		}
	}
}

// Add records an entry that this process has made.
func (x *Index) Add(e Entry) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.add(e)
}

func (x *Index) add(e Entry) {
	if x.exact != nil {
		x.exact[e.Stored] = true
	}
	if e.IsDir {
		setEntry(&x.subdirs, e.Name, true)
	}
	if e.Form != names.Canonical {
		setEntry(&x.aliases, e.Name, e.Stored)
		if sidecar := names.SidecarOf(e.Stored); sidecar != "" {
			setEntry(&x.sidecars, sidecar, x.sidecars[sidecar]+1)
		}
	}
}

// setEntry makes the map only when needed, since there is an index for each directory.
func setEntry[V any](m *map[string]V, key string, value V) {
	if *m == nil {
		*m = map[string]V{}
	}
	(*m)[key] = value
}

// Remove forgets an entry that this process has removed.
func (x *Index) Remove(name, stored string) {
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

// Alias returns the stored name of an entry that is not under its canonical one,
// or "", and whether the answer is recent.
func (x *Index) Alias(name string, codec *names.Codec) (stored string, recent bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.aliases[name], x.codec == codec && time.Now().Before(x.expires)
}

// IsRecent reports whether the index can be trusted for names under codec.
func (x *Index) IsRecent(codec *names.Codec) bool {
	_, recent := x.Alias("", codec)
	return recent
}

// TakeContested is true once after each listing that found a name under two keys.
func (x *Index) TakeContested() (contested bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	contested, x.contested = x.contested, false
	return contested
}

// MayBeDir is false if a recent listing had no directory of that name.
func (x *Index) MayBeDir(name string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.subdirs[name] || time.Now().After(x.expires)
}

// HasExactly reports whether a store that ignores case has a name in just this case.
func (x *Index) HasExactly(stored string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.exact[stored]
}

// AliasNeeds reports whether an entry that is not under its canonical name depends on a sidecar.
func (x *Index) AliasNeeds(sidecar string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.sidecars[sidecar] > 0
}
