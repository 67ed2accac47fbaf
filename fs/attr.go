package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/blockstore"
)

func (r *rawFS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.endPassive()
	attr, err := r.vault.Attr(nodeOf(&in.InHeader))
	return replyAttr(out, attr, err)
}

func (r *rawFS) SetAttr(interrupt <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	change := blockstore.Change{
		Perm: optional(in.GetMode()), UID: optional(in.GetUID()), GID: optional(in.GetGID()),
		Atime: optional(in.GetATime()), Mtime: optional(in.GetMTime()),
		DropSetID: in.Valid&fuse.FATTR_KILL_SUIDGID != 0,
	}
	ctx := r.requests.ctx
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
		if in.Valid&fuse.FATTR_MTIME_NOW != 0 { // truncating sets the time anyway
			change.Mtime = nil
		}
		var done func()
		ctx, done = r.requests.interruptible(interrupt, in.Pid)
		defer done()
	}
	attr, err := r.vault.SetAttr(ctx, nodeOf(&in.InHeader), change)
	return replyAttr(out, attr, err)
}

// optional returns a pointer to value if ok is true, and otherwise nil.
func optional[T any](value T, ok bool) *T {
	if !ok {
		return nil
	}
	return &value
}

// dropSetID clears the setuid and setgid bits for an unprivileged write. With
// CAP_HANDLE_KILLPRIV_V2 the kernel leaves that to the filesystem.
func (r *rawFS) dropSetID(id uint64) fuse.Status {
	dropped, err := r.vault.DropSetID(blockstore.NodeID(id))
	if dropped {
		r.kernel.DropAttr(id)
	}
	return status(err)
}

// Access is called only without default_permissions, which means on a mount that
// only root can use. Root may do anything except run a file that has no execute bit.
func (r *rawFS) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	if in.Mask&fuse.X_OK == 0 {
		return fuse.OK
	}
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.endPassive()
	attr, err := r.vault.Attr(nodeOf(&in.InHeader))
	if err == nil && attr.Mode&syscall.S_IFMT != syscall.S_IFDIR && attr.Mode&0o111 == 0 {
		return fuse.EACCES
	}
	return status(err)
}

func (r *rawFS) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.endPassive()
	space, err := r.vault.Space()
	*out = fuse.StatfsOut{
		Blocks: space.Blocks, Bfree: space.Free, Bavail: space.Available, Files: space.Files, Ffree: space.FreeFiles,
		Bsize: space.BlockSize, Frsize: space.BlockSize, NameLen: 255,
	}
	return status(err)
}
