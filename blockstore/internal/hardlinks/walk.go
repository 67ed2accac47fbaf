package hardlinks

import (
	"cmp"
	"errors"
	"path"
	"slices"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

const (
	// A ctime lags behind the clock by up to a tick, or on some stores by seconds.
	fineTick   = 20 * time.Millisecond
	coarseTick = 2 * time.Second
	// maxPath bounds the work that the storage host can cause by nesting directories.
	maxPath = 1 << 17
)

// A walk describes one pass over the tree. The zero walk covers nothing.
type walk struct {
	start, expires, restUntil time.Time
	linked                    int // the files that have several names
	exact                     bool
}

func (w walk) expired() bool { return !w.start.IsZero() && time.Now().After(w.expires) }

// covers reports whether the file's links are certainly older than the walk.
func (w walk) covers(file backing.Info) bool {
	tick := fineTick
	if file.Ctime().Nanosecond() == 0 {
		tick = coarseTick
	}
	return file.Ctime().Add(tick).Before(w.start)
}

// walkTree returns a record of each file that has several names in the tree.
// After a snapshot every file has several links, so the first pass keeps no
// names. A second lists again the directories where a file came up twice.
func walkTree(store *backing.Store, exact bool) (walk, map[fileID]record, error) {
	type place struct {
		fileID
		dir int
	}
	w, dirs := walk{start: time.Now(), exact: exact}, []string{""}
	var found []place
	for i := 0; i < len(dirs); i++ {
		subdirs, err := eachLinked(store, dirs[i], func(_ string, info backing.Info) { found = append(found, place{idOf(info), i}) })
		if err != nil {
			return walk{}, nil, err
		}
		dirs = append(dirs, subdirs...)
	}
	slices.SortFunc(found, func(a, b place) int { return cmp.Or(cmp.Compare(a.inode, b.inode), cmp.Compare(a.device, b.device)) })
	records, again := map[fileID]record{}, map[int]bool{}
	for i := 1; i < len(found); i++ {
		if a, b := found[i-1], found[i]; a.fileID == b.fileID {
			records[a.fileID], again[a.dir], again[b.dir] = record{}, true, true
		}
	}
	for i := range again {
		if _, err := eachLinked(store, dirs[i], func(name string, info backing.Info) {
			if r, ok := records[idOf(info)]; ok {
				records[idOf(info)] = record{w.start, info.Links, r.names + 1, append(r.paths, path.Join(dirs[i], name)), exact}
			}
		}); err != nil {
			return walk{}, nil, err
		}
	}
	now := time.Now()
	took := now.Sub(w.start)
	w.linked, w.expires = len(records), now.Add(max(walkLife, lifeThrift*took))
	if len(found) > largeTree {
		w.restUntil = now.Add(restThrift * took)
	}
	return w, records, nil
}

// eachLinked visits the files with several links in one directory of the tree.
func eachLinked(store *backing.Store, at string, visit func(name string, info backing.Info)) (subdirs []string, err error) {
	dir, err := store.OpenDir(at)
	if err != nil {
		return nil, unlessOutOfReach(err)
	}
	defer dir.Close()
	entries, err := dir.Entries()
	if err != nil {
		return nil, unlessOutOfReach(err)
	}
	for _, e := range entries {
		switch {
		case !names.InTree(e.Name, e.IsDir):
		case e.IsDir && len(at) < maxPath:
			subdirs = append(subdirs, path.Join(at, e.Name))
		case e.IsFile:
			if info, err := dir.Stat(e.Name); unlessOutOfReach(err) != nil {
				return nil, err
			} else if err == nil && info.Links > 1 {
				visit(e.Name, info)
			}
		}
	}
	return subdirs, nil
}

// unlessOutOfReach passes over what has gone, or is another user's secret.
func unlessOutOfReach(err error) error {
	if backing.Missing(err) || errors.Is(err, syscall.EACCES) {
		return nil
	}
	return err
}
