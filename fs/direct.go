package fs

import (
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// A new file that is written through a write-only descriptor, as cp and
// tar do, bypasses the page cache. That saves a copy and several requests, and
// such a descriptor can neither read nor map. But the kernel does not keep the
// cache in step with it, so once the file has been opened again, we must.

// directWriters holds a *directWriter for each node that has one.
type directWriters struct{ sync.Map }

type directWriter struct {
	watched atomic.Bool // the node may have pages in the cache
}

// opened notes an open, and returns a directWriter if it should be one.
func (w *directWriters) opened(node uint64, flags uint32, created bool) *directWriter {
	if earlier, ok := w.Load(node); ok {
		earlier.(*directWriter).watched.Store(true)
		return nil
	}
	if !created || flags&syscall.O_ACCMODE != syscall.O_WRONLY {
		return nil
	}
	writer := &directWriter{}
	w.Store(node, writer)
	return writer
}

// dropPages goes before a direct write, to fetch changes made through mmap, and
// after it, to drop what was read meanwhile. Such a write holds no page's lock.
func (r *rawFS) dropPages(f *openFile, in *fuse.WriteIn, length int) {
	if f.direct != nil && f.direct.watched.Load() && in.WriteFlags&fuse.WRITE_CACHE == 0 {
		r.server.InodeNotify(f.node, int64(in.Offset), int64(length))
	}
}
