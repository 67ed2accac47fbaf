package fs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/blockstore"
)

func (r *rawFS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if !r.gate.enter() {
		return stopped
	}
	defer r.gate.leaveIdle()
	attr, err := r.vault.Attr(nodeOf(&in.InHeader))
	return replyAttr(out, attr, err)
}

func (r *rawFS) SetAttr(interrupt <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if !r.gate.enter() {
		return stopped
	}
	defer r.gate.leave()
	change := blockstore.Change{
		Perm: given(in.GetMode()), UID: given(in.GetUID()), GID: given(in.GetGID()),
		Atime: given(in.GetATime()), Mtime: given(in.GetMTime()),
		DropSetID: in.Valid&fuse.FATTR_KILL_SUIDGID != 0,
	}
	ctx := r.gate.ctx
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
		if in.Valid&fuse.FATTR_MTIME_NOW != 0 { // truncating sets it anyway
			change.Mtime = nil
		}
		var done func()
		ctx, done = r.gate.interruptible(interrupt, in.Pid)
		defer done()
	}
	attr, err := r.vault.SetAttr(ctx, nodeOf(&in.InHeader), change)
	return replyAttr(out, attr, err)
}

func given[T any](value T, ok bool) *T {
	if !ok {
		return nil
	}
	return &value
}

// dropSetID does for an unprivileged write what the kernel has left to us.
func (r *rawFS) dropSetID(id uint64) fuse.Status {
	dropped, err := r.vault.DropSetID(blockstore.NodeID(id))
	if dropped {
		r.kernel.DropAttr(id)
	}
	return status(err)
}

// Access is asked only on root's own mount. Root may do anything but run a
// file that nobody may.
func (r *rawFS) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	if in.Mask&fuse.X_OK == 0 {
		return fuse.OK
	}
	if !r.gate.enter() {
		return stopped
	}
	defer r.gate.leaveIdle()
	attr, err := r.vault.Attr(nodeOf(&in.InHeader))
	if err == nil && attr.Mode&syscall.S_IFMT != syscall.S_IFDIR && attr.Mode&0o111 == 0 {
		return fuse.EACCES
	}
	return status(err)
}

func (r *rawFS) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	if !r.gate.enter() {
		return stopped
	}
	defer r.gate.leaveIdle()
	space, err := r.vault.Space()
	*out = fuse.StatfsOut{
		Blocks: space.Blocks, Bfree: space.Free, Bavail: space.Available, Files: space.Files, Ffree: space.FreeFiles,
		Bsize: space.BlockSize, Frsize: space.BlockSize, NameLen: 255,
	}
	return status(err)
}
