// Package hardlinks tells a stored file's names in the vault's tree from its
// links elsewhere, such as those of a snapshot made with cp -al.
//
// A link count does not say where the links are, so the tree has to be walked.
// One walk answers for every file whose ctime is older than the walk, because
// making or removing a link changes the ctime. This process reports its own
// changes, so a walk is needed about once for each snapshot.
package hardlinks

import (
	"slices"
	"sync"
	"time"

	"pgpfs/blockstore/internal/backing"
)

const (
	// A directory that is moved into the vault brings links without changing a
	// ctime. So a walk is trusted for walkLife, or for lifeThrift times as long as it took.
	walkLife   = time.Minute
	lifeThrift = 1000
	// While a snapshot is being made, each walk is outdated at once. For a count
	// that is only shown, a tree of more than largeTree files is not walked again
	// before restThrift times as long as the last walk took.
	largeTree  = 5000
	restThrift = 10
	// maxRecords bounds what is remembered in addition to the last walk.
	maxRecords = 1 << 16
)

type fileID struct{ device, inode uint64 }

func idOf(info backing.Info) fileID { return fileID{info.Device, info.Inode} }

// A record holds for a file that has that many links and has not changed since asOf.
type record struct {
	asOf  time.Time
	links uint32
	names uint32   // how many of the links are in the tree
	paths []string // where they were last seen
	exact bool     // no other process could move them while they were counted
}

// An Index knows the names of one store's files. It is safe for concurrent use.
type Index struct {
	store     *backing.Store
	workLinks func(backing.Info) uint32

	mu         sync.Mutex
	generation uint64
	records    map[fileID]record // a file that the last walk covers has one name unless it is here
	last       walk
}

// New returns an empty Index. workLinks counts a file's links in the work directory.
func New(store *backing.Store, workLinks func(backing.Info) uint32) *Index {
	return &Index{store: store, workLinks: workLinks, records: map[fileID]record{}}
}

// Count returns how many names a file has in the tree. It is for showing, and may be a little behind.
func (x *Index) Count(file backing.Info) uint32 {
	if file.Links <= 1 {
		return file.Links
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if r, ok := x.recall(file); ok {
		return r.names
	}
	most := file.Links - min(x.workLinks(file), file.Links-1)
	switch {
	case most == 1:
		x.remember(file, record{names: 1})
		return 1
	case time.Now().Before(x.last.restUntil):
		return min(most, max(1, x.records[idOf(file)].names))
	case x.walkFor(file, false) != nil:
		return most
	}
	return x.records[idOf(file)].names
}

// Names returns the stored paths of all names that a file has in the tree.
// likely are the ones that the caller knows of. Nothing may change stored names
// meanwhile, in this process or another.
func (x *Index) Names(file backing.Info, likely []string) ([]string, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	paths, err := x.confirm(file, likely)
	if r, ok := x.recall(file); err != nil || ok && r.exact && len(paths) == int(r.names) {
		return paths, err
	}
	if uint32(len(paths))+x.workLinks(file) >= file.Links {
		x.remember(file, record{names: uint32(len(paths)), paths: paths, exact: true})
		return paths, nil
	}
	if err := x.walkFor(file, true); err != nil {
		return nil, err
	}
	return x.confirm(file, likely)
}

// Changed notes that this process has just changed a file's ctime, and added
// (or, if negative, removed) links, of which names are in the tree.
func (x *Index) Changed(before backing.Info, links, names int) {
	if !before.IsFile() || int(before.Links)+links <= 1 {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if r, ok := x.recall(before); ok {
		before.Links, r.names = uint32(int(before.Links)+links), uint32(max(1, int(r.names)+names))
		x.remember(before, r)
	}
}

// Made notes that this process has just made a file with exactly these names.
func (x *Index) Made(file backing.Info, paths []string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	file.Links = uint32(len(paths))
	x.remember(file, record{names: file.Links, paths: paths, exact: true})
}

// The methods below need x.mu.

func (x *Index) recall(file backing.Info) (record, bool) {
	if generation := x.store.Generation(); generation != x.generation {
		x.generation = generation
		x.forget()
	}
	if file.Links == 1 {
		return record{names: 1, exact: true}, true
	}
	if x.last.expired() {
		x.forget()
	}
	if r, ok := x.records[idOf(file)]; ok && r.links == file.Links && !file.Ctime().After(r.asOf) {
		return r, true
	} else if ok && r.names > 1 {
		return record{}, false
	}
	return record{names: 1, exact: x.last.exact}, x.last.covers(file)
}

func (x *Index) remember(file backing.Info, r record) {
	if len(x.records) > x.last.linked+maxRecords {
		x.forget()
	}
	if r.links, r.asOf = file.Links, time.Now(); file.Ctime().After(r.asOf) { // a server's clock may be ahead
		r.asOf = file.Ctime()
	}
	x.records[idOf(file)] = r
}

func (x *Index) forget() { x.records, x.last = map[fileID]record{}, walk{} }

// confirm returns those of the likely and the recorded paths that lead to the file.
func (x *Index) confirm(file backing.Info, likely []string) (paths []string, err error) {
	candidates := slices.Concat(likely, x.records[idOf(file)].paths)
	slices.Sort(candidates)
	for _, path := range slices.Compact(candidates) {
		dir, name, err := x.store.OpenParent(path)
		var info backing.Info
		if err == nil {
			info, err = dir.Stat(name)
			dir.Close()
		}
		if err != nil && !backing.Missing(err) {
			return nil, err
		}
		if err == nil && idOf(info) == idOf(file) {
			paths = append(paths, path)
		}
	}
	return paths, nil
}

// walkFor walks the tree, and leaves a record of file.
func (x *Index) walkFor(file backing.Info, exact bool) error {
	w, records, err := walkTree(x.store, exact)
	if err != nil {
		return err
	}
	x.last, x.records = w, records
	r := records[idOf(file)]
	x.remember(file, record{names: max(1, r.names), paths: r.paths, exact: exact})
	return nil
}
