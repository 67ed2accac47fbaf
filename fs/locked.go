package fs

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"pgpfs/fs/internal/proc"
)

const (
	// vaultLocked is how the vault says that another process has its lock.
	vaultLocked = fuse.Status(syscall.ENOLCK)
	lockPoll    = 50 * time.Millisecond
)

// patientFS repeats the requests that found the vault locked by another
// process. It waits outside the vault and the gate, and so holds nothing that a
// reader or a shutdown needs. Changes that a request could not store are kept.
type patientFS struct{ *rawFS }

// A waiter is a request that may have to wait for the vault's lock.
type waiter struct {
	interrupt <-chan struct{}
	pid       uint32
	// inDirectory says that the kernel keeps readers out of a directory until
	// the request ends, so it must not wait for a process that is stopped.
	inDirectory bool
}

func (p patientFS) repeat(w waiter, request func() fuse.Status) fuse.Status {
	code := request()
	for code == vaultLocked {
		if code = p.await(w); code.Ok() {
			code = request()
		}
	}
	return code
}

// await returns OK once the lock is free.
func (p patientFS) await(w waiter) fuse.Status {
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
		case <-p.gate.ctx.Done():
			return stopped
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

func (p patientFS) inDirectory(interrupt <-chan struct{}, in *fuse.InHeader, request func() fuse.Status) fuse.Status {
	return p.repeat(waiter{interrupt, in.Pid, true}, request)
}

func (p patientFS) onFile(interrupt <-chan struct{}, in *fuse.InHeader, request func() fuse.Status) fuse.Status {
	return p.repeat(waiter{interrupt, in.Pid, false}, request)
}

// onAttribute waits beforehand too: the vault may keep an edit that it could
// not store, and a second try would then find the attribute made or removed.
func (p patientFS) onAttribute(interrupt <-chan struct{}, in *fuse.InHeader, name string, request func() fuse.Status) fuse.Status {
	if isUserAttr(name) {
		if code := p.await(waiter{interrupt, in.Pid, false}); !code.Ok() {
			return code
		}
	}
	return p.onFile(interrupt, in, request)
}

func (p patientFS) Mkdir(c <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Mkdir(c, in, name, out) })
}

func (p patientFS) Mknod(c <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Mknod(c, in, name, out) })
}

func (p patientFS) Symlink(c <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, in, func() fuse.Status { return p.rawFS.Symlink(c, in, target, name, out) })
}

func (p patientFS) Link(c <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Link(c, in, name, out) })
}

func (p patientFS) Unlink(c <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return p.inDirectory(c, in, func() fuse.Status { return p.rawFS.Unlink(c, in, name) })
}

func (p patientFS) Rmdir(c <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return p.inDirectory(c, in, func() fuse.Status { return p.rawFS.Rmdir(c, in, name) })
}

func (p patientFS) Rename(c <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	return p.inDirectory(c, &in.InHeader, func() fuse.Status { return p.rawFS.Rename(c, in, from, to) })
}

func (p patientFS) SetAttr(c <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.SetAttr(c, in, out) })
}

func (p patientFS) SetXAttr(c <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return p.onAttribute(c, &in.InHeader, name, func() fuse.Status { return p.rawFS.SetXAttr(c, in, name, value) })
}

func (p patientFS) RemoveXAttr(c <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return p.onAttribute(c, in, name, func() fuse.Status { return p.rawFS.RemoveXAttr(c, in, name) })
}

func (p patientFS) Open(c <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.Open(c, in, out) })
}

func (p patientFS) Write(c <-chan struct{}, in *fuse.WriteIn, data []byte) (n uint32, code fuse.Status) {
	code = p.onFile(c, &in.InHeader, func() (code fuse.Status) {
		n, code = p.rawFS.Write(c, in, data)
		return code
	})
	return n, code
}

func (p patientFS) Flush(c <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.Flush(c, in) })
}

func (p patientFS) Fsync(c <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.Fsync(c, in) })
}

func (p patientFS) FsyncDir(c <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return p.onFile(c, &in.InHeader, func() fuse.Status { return p.rawFS.FsyncDir(c, in) })
}
