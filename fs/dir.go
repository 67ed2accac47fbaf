package fs

import (
	"errors"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/blockstore"
)

// An openDir holds a snapshot of a directory, taken whenever it is read from its
// start. That keeps offsets valid while entries are added and removed.
type openDir struct {
	mu     sync.Mutex
	names  []string // nil until the first read
	parent blockstore.NodeID
}

func (r *rawFS) OpenDir(_ <-chan struct{}, _ *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.Fh = r.dirs.add(&openDir{})
	return fuse.OK
}

func (r *rawFS) ReleaseDir(in *fuse.ReleaseIn) { r.dirs.take(in.Fh) }

func (r *rawFS) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return r.readDir(in, func(e fuse.DirEntry, _ *blockstore.Attr) (added, referenced bool) {
		return out.AddDirEntry(e), false
	})
}

func (r *rawFS) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return r.readDir(in, func(e fuse.DirEntry, attr *blockstore.Attr) (added, referenced bool) {
		entry := out.AddDirLookupEntry(e)
		if entry == nil || attr == nil || attr.Provisional { // the kernel will send a lookup if it needs the attributes
			return entry != nil, false
		}
		r.replyEntry(entry, *attr, nil)
		return true, true
	})
}

// readDir offers entries to add until the reply is full. add says whether the
// kernel now holds a reference to the entry.
func (r *rawFS) readDir(in *fuse.ReadIn, add func(fuse.DirEntry, *blockstore.Attr) (added, referenced bool)) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	id, d := nodeOf(&in.InHeader), r.dirs.get(in.Fh)
	d.mu.Lock()
	defer d.mu.Unlock()
	if in.Offset == 0 || d.names == nil {
		names, parent, err := r.vault.List(id)
		if err != nil {
			return status(err)
		}
		d.names, d.parent = append([]string{".", ".."}, names...), parent
	}
	for i := in.Offset; i < uint64(len(d.names)); i++ {
		e := fuse.DirEntry{Name: d.names[i], Off: i + 1}
		if i < 2 {
			e.Mode, e.Ino = syscall.S_IFDIR, uint64([]blockstore.NodeID{id, d.parent}[i])
			if added, _ := add(e, nil); !added {
				break
			}
			continue
		}
		attr, err := r.vault.Glance(id, e.Name)
		if errors.Is(err, syscall.ENOENT) {
			continue
		}
		found := optional(attr, err == nil) // on an error the name is still listed, and stat reports it
		e.Mode, e.Ino = attr.Mode, uint64(attr.ID)
		added, referenced := add(e, found)
		if found != nil && !referenced {
			r.vault.Forget(attr.ID, 1)
		}
		if !added {
			break
		}
	}
	return fuse.OK
}

func (r *rawFS) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	return status(r.vault.SyncDir(nodeOf(&in.InHeader)))
}
