package fs

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/blockstore"
	"pgpfs/fs/internal/device"
)

const (
	// cacheTimeout is how long the kernel may cache names and attributes.
	cacheTimeout = time.Second
	// negativeTimeout is how long it may cache that a name does not exist. That is
	// shorter, since the vault's own index of a directory may add to the delay.
	negativeTimeout = cacheTimeout / 2

	// ioSize is the block size that programs are told to use.
	ioSize = 128 << 10

	// statusStopped answers requests that arrive once the shutdown has begun.
	statusStopped = fuse.Status(syscall.ENOTCONN)
)

// rawFS answers the kernel's requests. Its node IDs are the vault's.
type rawFS struct {
	fuse.RawFileSystem // answers ENOSYS to the rest
	vault              *blockstore.Vault
	mountPoint         string // without symbolic links
	kernel             *device.Conn
	requests           *requestTracker
	recent             recentEntries
	files              handles[*openFile]
	dirs               handles[*openDir]
}

func newRawFS(v *blockstore.Vault) *rawFS {
	return &rawFS{RawFileSystem: fuse.NewDefaultRawFileSystem(), vault: v, requests: newRequestTracker()}
}

func (*rawFS) String() string { return "pgpfs" }

func nodeOf(h *fuse.InHeader) blockstore.NodeID {
	if h.NodeId == device.RootAlias {
		return blockstore.Root
	}
	return blockstore.NodeID(h.NodeId)
}

func callerOf(h *fuse.InHeader) blockstore.Owner { return blockstore.Owner{UID: h.Uid, GID: h.Gid} }

func status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	// ENOSYS would switch the operation off for good.
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno != syscall.ENOSYS {
		return fuse.Status(errno)
	}
	return fuse.EIO
}

// fillAttr returns how long the kernel may cache the attributes.
func fillAttr(out *fuse.Attr, a *blockstore.Attr) (timeout time.Duration) {
	*out = fuse.Attr{
		Ino: uint64(a.ID), Mode: a.Mode, Nlink: a.Links, Rdev: uint32(a.Device),
		Owner: fuse.Owner{Uid: a.UID, Gid: a.GID},
		Size:  uint64(a.Size), Blocks: uint64(a.Size+511) / 512, Blksize: ioSize,
	}
	out.SetTimes(&a.Atime, &a.Mtime, &a.Ctime)
	if a.Provisional {
		return 0
	}
	return cacheTimeout
}

func replyAttr(out *fuse.AttrOut, a blockstore.Attr, err error) fuse.Status {
	if err == nil {
		out.SetTimeout(fillAttr(&out.Attr, &a))
	}
	return status(err)
}

func (r *rawFS) replyEntry(out *fuse.EntryOut, a blockstore.Attr, err error) fuse.Status {
	if err == nil {
		out.NodeId = uint64(a.ID)
		r.noteEntry(out.NodeId)
		out.SetEntryTimeout(cacheTimeout)
		out.SetAttrTimeout(fillAttr(&out.Attr, &a))
	}
	return status(err)
}

// handles numbers open files or directories for the kernel.
type handles[T any] struct {
	mu   sync.Mutex
	last uint64
	open map[uint64]T
}

func (h *handles[T]) add(item T) uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open = map[uint64]T{}
	}
	h.last++
	h.open[h.last] = item
	return h.last
}

func (h *handles[T]) get(number uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open[number]
}

func (h *handles[T]) take(number uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	item := h.open[number]
	delete(h.open, number)
	return item
}

func (h *handles[T]) count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.open)
}

func (h *handles[T]) all() []T {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Collect(maps.Values(h.open))
}
