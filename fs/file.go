package fs

import (
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/blockstore"
	"pgpfs/fs/internal/proc"
)

// An openFile is an open file description: the result of one open(2), however
// many descriptors share it.
type openFile struct {
	*blockstore.Handle
	node     uint64
	opener   uint32
	writable bool
}

func (r *rawFS) writableFiles() (nodes []uint64) {
	for _, f := range r.files.all() {
		if f.writable {
			nodes = append(nodes, f.node)
		}
	}
	return nodes
}

func (r *rawFS) replyOpen(out *fuse.OpenOut, h *blockstore.Handle, node uint64, in *fuse.InHeader, flags uint32) {
	f := &openFile{Handle: h, node: node, opener: in.Pid, writable: flags&(syscall.O_ACCMODE|syscall.O_TRUNC|syscall.O_CREAT) != syscall.O_RDONLY}
	out.Fh = r.files.add(f)
	if !f.writable {
		out.OpenFlags |= fuse.FOPEN_NOFLUSH
	}
	if h.Warm() {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	} else {
		r.kernel.DropAttr(node)
	}
}

func (r *rawFS) Open(interrupt <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	ctx, done := r.requests.interruptible(interrupt, in.Pid)
	defer done()
	h, err := r.vault.OpenFile(ctx, nodeOf(&in.InHeader), int(in.Flags))
	if err != nil {
		return status(err)
	}
	if in.Mode&fuse.OPEN_KILL_SUIDGID != 0 {
		r.dropSetID(in.NodeId) // if this fails, the first write tries again and reports it
	}
	r.replyOpen(out, h, in.NodeId, &in.InHeader, in.Flags)
	return fuse.OK
}

func (r *rawFS) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	h, attr, err := r.vault.Create(nodeOf(&in.InHeader), name, in.Mode, callerOf(&in.InHeader))
	if errors.Is(err, syscall.EEXIST) && int(in.Flags)&os.O_EXCL == 0 {
		// Another program has created the file in the vault. ESTALE makes the kernel
		// look the name up again, check permissions, and open it.
		return fuse.Status(syscall.ESTALE)
	}
	if err == nil {
		r.replyOpen(&out.OpenOut, h, uint64(attr.ID), &in.InHeader, in.Flags|syscall.O_CREAT)
	}
	return r.replyEntry(&out.EntryOut, attr, err)
}

func (r *rawFS) Tmpfile(interrupt <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	code := r.Create(interrupt, in, "", out)
	out.Nlink = 1 // the kernel decrements the count of an O_TMPFILE file
	out.SetAttrTimeout(0)
	return code
}

func (r *rawFS) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	if !r.requests.begin() {
		return nil, statusStopped
	}
	defer r.requests.end()
	n, err := r.files.get(in.Fh).ReadAt(buf[:in.Size], int64(in.Offset))
	if err != nil && !errors.Is(err, io.EOF) { // a short read would pass for the end of the file
		return nil, status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (r *rawFS) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if !r.requests.begin() {
		return 0, statusStopped
	}
	defer r.requests.end()
	if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
		if code := r.dropSetID(in.NodeId); !code.Ok() {
			return 0, code
		}
	}
	var n int
	var err error
	switch f := r.files.get(in.Fh); {
	case in.WriteFlags&fuse.WRITE_CACHE != 0:
		n, err = f.WriteBack(data, int64(in.Offset))
	case int(in.Flags)&os.O_APPEND != 0: // the kernel's idea of the end may be from before an outside change
		n, err = f.Append(data)
	default:
		n, err = f.WriteAt(data, int64(in.Offset))
	}
	if n > 0 {
		return uint32(n), fuse.OK
	}
	return 0, status(err)
}

// The modes of fallocate(2), as FUSE passes them.
const (
	keepSize  = 0x01
	punchHole = 0x02
	zeroRange = 0x10
)

func (r *rawFS) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	f, start, end := r.files.get(in.Fh), int64(in.Offset), int64(in.Offset+in.Length)
	if in.Mode&^(keepSize|punchHole|zeroRange) != 0 {
		return fuse.ENOTSUP
	}
	attr, err := r.vault.Attr(nodeOf(&in.InHeader))
	if err == nil && in.Mode&punchHole == 0 {
		err = f.Allocate(end, in.Mode&keepSize == 0)
	}
	if end = min(end, attr.Size); in.Mode&(punchHole|zeroRange) != 0 && start < end {
		zeros := make([]byte, min(end-start, maxRequest))
		for ; err == nil && start < end; start += int64(len(zeros)) {
			_, err = f.WriteAt(zeros[:min(end-start, maxRequest)], start)
		}
	}
	return status(err)
}

// Flush comes with every close of a descriptor, and its caller waits for it.
func (r *rawFS) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	f := r.files.get(in.Fh)
	// The kernel does not say which close is the last. Storing an emptied file too
	// early would destroy its old content, so that case needs proof that no
	// descriptor is left. For other files a wrong guess only costs time.
	emptied := f.Emptied()
	return status(f.Flush(func() bool {
		if emptied {
			return !proc.SurelyClosed(f.node, f.opener, in.Pid)
		}
		return proc.ShellHolds(f.node, f.opener, in.Pid)
	}))
}

func (r *rawFS) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	if !r.requests.begin() {
		return statusStopped
	}
	defer r.requests.end()
	return status(r.files.get(in.Fh).Sync())
}

// Release comes after the last descriptor and mapping have gone. Nobody waits
// for it, and at unmount it may never come; closing the vault makes up for that.
func (r *rawFS) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	if !r.requests.begin() {
		return
	}
	defer r.requests.end()
	if f := r.files.take(in.Fh); f.Close() != nil { // the vault has logged it
		r.kernel.DropAttr(f.node)
	}
}
