package fs

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/fs/internal/proc"
)

const (
	// statusLocked is how the vault says that another process has its lock.
	statusLocked = fuse.Status(syscall.ENOLCK)
	lockPoll     = 50 * time.Millisecond
)

// retryingFS repeats the requests that found the vault locked by another
// process. It waits outside the vault and the requestTracker, and so holds nothing that a
// reader or a shutdown needs. Changes that a request could not store are kept.
type retryingFS struct{ *rawFS }

// A waiter is a request that may have to wait for the vault's lock.
type waiter struct {
	interrupt <-chan struct{}
	pid       uint32
	// inDirectory says that the kernel keeps readers out of a directory until
	// the request ends, so it must not wait for a process that is stopped.
	inDirectory bool
}

func (p retryingFS) repeat(w waiter, request func() fuse.Status) fuse.Status {
	code := request()
	for code == statusLocked {
		if code = p.await(w); code.Ok() {
			code = request()
		}
	}
	return code
}

// await returns OK once the lock is free.
func (p retryingFS) await(w waiter) fuse.Status {
	for {
		locked, holderStopped := p.vault.Locked()
		switch {
		case !locked:
			return fuse.OK
		case holderStopped && w.inDirectory:
			return fuse.EBUSY
		case w.hasGivenUp():
			return fuse.EINTR
		}
		select {
		case <-p.requests.ctx.Done():
			return statusStopped
		case <-time.After(lockPoll):
		}
	}
}

// hasGivenUp reports whether the caller no longer wants an answer. One that is
// already exiting cannot be sent a signal, so it is never kept waiting. One that
// /proc does not show could not be killed, unless every signal counted.
func (w waiter) hasGivenUp() bool {
	exiting, known := proc.IsExiting(w.pid)
	select {
	case <-w.interrupt:
		stop, _ := proc.WantsToStop(w.pid)
		return exiting || !known || stop
	default:
		return exiting
	}
}

func (p retryingFS) inDirectory(interrupt <-chan struct{}, in *fuse.InHeader, request func() fuse.Status) fuse.Status {
	return p.repeat(waiter{interrupt, in.Pid, true}, request)
}

func (p retryingFS) onFile(interrupt <-chan struct{}, in *fuse.InHeader, request func() fuse.Status) fuse.Status {
	return p.repeat(waiter{interrupt, in.Pid, false}, request)
}

// onAttribute waits beforehand too: the vault may keep an edit that it could
// not store, and a second try would then find the attribute made or removed.
func (p retryingFS) onAttribute(interrupt <-chan struct{}, in *fuse.InHeader, name string, request func() fuse.Status) fuse.Status {
	if isUserAttr(name) {
		if code := p.await(waiter{interrupt, in.Pid, false}); !code.Ok() {
			return code
		}
	}
	return p.onFile(interrupt, in, request)
}

func (p retryingFS) Mkdir(c <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Mkdir(c, in, name, out) })
}

func (p retryingFS) Mknod(c <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Mknod(c, in, name, out) })
}

func (p retryingFS) Symlink(c <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, in, func() fuse.Status { return p.rawFS.Symlink(c, in, target, name, out) })
}

func (p retryingFS) Link(c <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Link(c, in, name, out) })
}

func (p retryingFS) Unlink(c <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return p.inDirectory(c, in, func() fuse.Status { return p.rawFS.Unlink(c, in, name) })
}

func (p retryingFS) Rmdir(c <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return p.inDirectory(c, in, func() fuse.Status { return p.rawFS.Rmdir(c, in, name) })
}

func (p retryingFS) Rename(c <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Rename(c, in, from, to) })
}

func (p retryingFS) SetAttr(c <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.SetAttr(c, in, out) })
}

func (p retryingFS) SetXAttr(c <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return p.onAttribute(c, &in.InHeader, name, func() fuse.Status { return p.rawFS.SetXAttr(c, in, name, value) })
}

func (p retryingFS) RemoveXAttr(c <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return p.onAttribute(c, in, name, func() fuse.Status { return p.rawFS.RemoveXAttr(c, in, name) })
}

func (p retryingFS) Open(c <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.Open(c, in, out) })
}

func (p retryingFS) Write(c <-chan struct{}, in *fuse.WriteIn, data []byte) (n uint32, code fuse.Status) {
	code = p.onFile(c, &in.InHeader, func() (code fuse.Status) {
		n, code = p.rawFS.Write(c, in, data)
		return code
	})
	return n, code
}

func (p retryingFS) Flush(c <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.Flush(c, in) })
}

func (p retryingFS) Fsync(c <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.Fsync(c, in) })
}

func (p retryingFS) FsyncDir(c <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.FsyncDir(c, in) })
}
