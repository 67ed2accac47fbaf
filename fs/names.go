package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/blockstore"
)

func (r *rawFS) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	attr, err := r.vault.Lookup(nodeOf(in), name)
	if errors.Is(err, syscall.ENOENT) { // success with node ID 0 is a negative entry, which the kernel caches
		out.SetEntryTimeout(negativeTimeout)
		return fuse.OK
	}
	return r.replyEntry(out, attr, err)
}

func (r *rawFS) Forget(id, lookups uint64) {
	if r.requests.begin() {
		defer r.requests.endPassive()
		r.vault.Forget(blockstore.NodeID(id), lookups)
	}
}

func (r *rawFS) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	attr, err := r.vault.Mkdir(nodeOf(&in.InHeader), name, in.Mode, callerOf(&in.InHeader))
	return r.replyEntry(out, attr, err)
}

func (r *rawFS) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	attr, err := r.vault.Mknod(nodeOf(&in.InHeader), name, in.Mode, uint64(in.Rdev), callerOf(&in.InHeader))
	return r.replyEntry(out, attr, err)
}

func (r *rawFS) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	attr, err := r.vault.Symlink(nodeOf(in), name, target, callerOf(in))
	return r.replyEntry(out, attr, err)
}

func (r *rawFS) Readlink(interrupt <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	if !r.requests.begin() {
		return nil, statusStopped
	}
	defer r.requests.end()
	ctx, done := r.requests.interruptible(interrupt, in.Pid)
	defer done()
	target, err := r.vault.FollowLink(ctx, nodeOf(in), r.mountPoint, in.Pid)
	return []byte(target), status(err)
}

func (r *rawFS) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	attr, err := r.vault.Link(blockstore.NodeID(in.Oldnodeid), nodeOf(&in.InHeader), name)
	return r.replyEntry(out, attr, err)
}

func (r *rawFS) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	return status(r.vault.Unlink(nodeOf(in), name))
}

func (r *rawFS) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	return status(r.vault.Rmdir(nodeOf(in), name))
}

func (r *rawFS) Rename(_ <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	var mode blockstore.RenameMode
	switch in.Flags {
	case 0:
		mode = blockstore.Replace
	case renameNoReplace:
		mode = blockstore.NoReplace
	case renameExchange:
		mode = blockstore.Exchange
	default:
		return fuse.EINVAL
	}
	return status(r.vault.Rename(nodeOf(&in.InHeader), from, blockstore.NodeID(in.Newdir), to, mode))
}
