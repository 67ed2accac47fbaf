package openfile

import (
	"cmp"
	"errors"
	"io"
	"sync"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/openpgp"
)

// A state is how an open file's content relates to what the vault holds.
//
//	          write                      fsync, a close that is not the last,
//	clean ────────────▶ dirty ─────────▶ or a commit that fails
//	  ▲                 │   ▲                        │
//	  │      commit     │   │ write                  ▼
//	  ├─────────────────┘   └─────────────────── journaled
//	  └──────────────────────────────────────────────┘
//	          commit: last close, idle, journal too long
//
// A commit stores the whole content as a new message. A new file starts dirty, and
// one with a journal from a crash on this machine starts journaled. A save that
// fails leaves the state as it was, and is tried again. When a clean file has no
// users, it becomes closed.
type state uint8

const (
	clean     state = iota // this process has nothing to store
	dirty                  // some changes exist only in this process
	journaled              // the stored message and this file's journal make the content
	closed
)

// A File is the state that all handles of one file share. Its unexported methods
// need mu held, unless they say otherwise.
type File struct {
	table *Table
	cfg   *Config
	node  *inode.Node

	mu      sync.RWMutex // shared by reads; guards the rest
	state   state
	writers int
	stored  *message.Stored // what the vault holds, or nil if nothing yet
	attrs   []byte          // encoded extended attributes
	content content
	journal journalLog
	rescue  rescueLog
	room    reservation

	predecessor *[16]byte // the version of another file, from which the next commit descends

	attrsChanged bool // a journal cannot hold that
	emptied      bool // the stored content was truncated away
	coldCache    bool // a page cache may hold another version
	saveFailed   bool
	noAutosave   bool

	writeErr   error         // of the last write, until one succeeds
	soleWriter *Handle       // the handle that made every unsaved change, if known
	released   chan struct{} // set while a failed overwrite waits for its last handle to close
}

// newFile returns, locked, a file whose stored message, if any, is m. If m has not
// been verified, the caller must truncate the file.
func (t *Table) newFile(n *inode.Node, m *message.Stored) *File {
	f := &File{table: t, cfg: &t.cfg, node: n, stored: m}
	f.content.table, f.journal.f, f.rescue.f, f.room = t, f, f, reservation{f: f, Claim: t.cfg.Room.NewClaim()}
	f.resetTo(m)
	f.mu.Lock()
	return f
}

// resetTo makes the file clean, with the content of m.
func (f *File) resetTo(m *message.Stored) {
	if m != nil && m.Verified != nil {
		f.attrs = m.Label.Attrs
	} else {
		m = nil
	}
	f.content.reset(m, false)
	f.state, f.attrsChanged, f.emptied, f.writeErr = clean, false, false, nil
	f.predecessor = nil
	f.journal.forgetPosition()
	f.room.Release()
}

// changed records a change of content, or with touch unset of something else
// that the stored file carries.
func (f *File) changed(touch bool) {
	f.markDirty()
	f.content.baseIsAll = false
	f.node.Changed(f.content.Size(), touch)
}

func (f *File) markDirty() {
	if f.state != dirty || f.rescue.upToDate {
		f.saveAfter(autosaveDelay)
	}
	f.state, f.rescue.upToDate = dirty, false
}

// readAt takes the lock itself.
func (f *File) readAt(p []byte, off int64) (n int, err error) {
	f.mu.RLock()
	readable := f.content.stream == nil && f.state != closed
	if readable {
		n, err = f.content.ReadAt(p, off)
	}
	f.mu.RUnlock()
	if readable && (err == nil || errors.Is(err, io.EOF)) {
		return n, err
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed {
		return 0, syscall.EBADF
	}
	if err := f.content.finishStream(); err != nil {
		return 0, report.StorageError(err)
	}
	err = f.retrying(func() (err error) {
		n, err = f.content.ReadAt(p, off)
		return err
	})
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, f.cfg.Log.Refuse(f.node.Path(), err)
	}
	return n, err
}

// writeAt writes at off, or at the end if off is negative. If refusable is set,
// it fails unless the result can be stored.
func (f *File) writeAt(p []byte, off int64, refusable bool) (n int, _ error) {
	if off < 0 {
		off = f.content.Size()
	}
	written := overlay.Extent{Start: off, End: off + int64(len(p))}
	f.writeErr = cmp.Or(f.cfg.Gate.CheckInPlace(), f.room.checkHole(off))
	if f.writeErr == nil {
		f.writeErr = f.room.reserve(max(written.End, f.content.Size()), written)
	}
	if f.writeErr != nil && refusable {
		return 0, f.failure("write", f.writeErr)
	}
	f.writeErr = f.retrying(func() (err error) {
		if err = f.prepareStream(written); err == nil {
			n, err = f.content.write(p, off)
		}
		return err
	})
	if n > 0 {
		f.changed(true)
	}
	return n, f.failure("write", f.writeErr)
}

// prepareStream finishes a stream that a write cannot continue, and starts one if
// that pays. Nothing more goes under a session key once one of its holders has been removed.
func (f *File) prepareStream(next overlay.Extent) error {
	c := &f.content
	if d := c.stream; d != nil && (next.Start != d.Written() || !d.TakesMore() || !f.cfg.Members.StillHolds(f.node, d.Audience)) {
		if err := c.finishStream(); err != nil {
			return err
		}
	}
	if !c.wantsStream(next) {
		return nil
	}
	return c.startStream(func() (*message.Draft, error) {
		spec, err := f.spec()
		if err != nil {
			return nil, err
		}
		return f.cfg.Messages.NewDraft(spec)
	})
}

func (f *File) truncate(size int64) error {
	c := &f.content
	if err := f.room.checkHole(size); err != nil {
		return err
	}
	if size == c.Size() && f.state == clean && f.stored != nil && f.stored.Verified != nil {
		return f.setMeta(inode.Change{Mtime: new(time.Now())})
	}
	if err := f.room.reserve(size, overlay.Extent{}); err != nil {
		return f.failure("truncate", err)
	}
	if size == 0 {
		f.empty()
		return nil
	}
	if c.stream != nil && size < c.stream.Written() {
		if err := c.finishStream(); err != nil {
			return f.failure("truncate", err)
		}
	}
	if err := f.retrying(func() error { return c.Truncate(size) }); err != nil {
		return f.failure("truncate", err)
	}
	c.sequential = min(c.sequential, size)
	f.changed(true)
	return nil
}

func (f *File) empty() {
	f.rescue.drop()
	f.content.reset(nil, false)
	f.emptied, f.writeErr = f.stored != nil, nil
	f.changed(true)
}

// setAttrs replaces the encoded extended attributes.
func (f *File) setAttrs(encoded []byte) error {
	if err := f.content.finishStream(); err != nil { // it has begun with the old ones
		return f.failure("save", err)
	}
	if err := f.room.reserveRewrite(f.content.Size()); err != nil {
		return f.failure("save", err)
	}
	f.attrs, f.attrsChanged = encoded, true
	f.changed(false)
	return nil
}

// setMeta changes the mode, owner or times.
func (f *File) setMeta(c inode.Change) error {
	if f.state == clean || f.state == closed {
		return f.cfg.Editor.SetMeta(f.node, c)
	}
	// The stored version keeps its mtime; the new one is for the next.
	mtime := c.Mtime
	c.Mtime = nil
	if err := f.cfg.Editor.SetMeta(f.node, c); err != nil {
		return err
	}
	if mtime != nil {
		f.node.SetUnsavedMtime(*mtime)
		f.markDirty()
	}
	return nil
}

// storedHasContent reports whether there is a stored version that is not empty.
func (f *File) storedHasContent() bool {
	m := f.stored
	return m != nil && (m.Header.Size > 0 || !m.Header.Stored && (m.Verified == nil || m.Size > 0))
}

// replacesContent reports whether the file was truncated to be written anew,
// and the stored version is still the only whole one.
func (f *File) replacesContent() bool { return f.emptied && f.storedHasContent() }

// isIncomplete reports whether the last write failed while the file was being
// written anew. Part of a file must not replace a whole one.
func (f *File) isIncomplete() bool { return f.writeErr != nil && f.replacesContent() }

// retrying runs op again if it failed because the base was re-encrypted in place,
// as the first release's rekey does to a file with several names.
func (f *File) retrying(op func() error) error {
	err := op()
	if !errors.Is(err, openpgp.ErrCorrupt) || f.content.base == nil || f.content.base != f.stored {
		return err
	}
	f.stored.File.AwaitUnlocked()
	m, openErr := f.cfg.Tree.OpenMessage(f.node)
	if openErr != nil {
		return err
	}
	if m.Info.Stamp == f.stored.Info.Stamp || f.switchTo(m) != nil {
		m.Close()
		return err
	}
	return op()
}

// Revalidate implements [inode.OpenFile]. It takes the lock itself.
func (f *File) Revalidate(dir *backing.Dir, stored string) (same, hasSay bool) {
	if !f.mu.TryLock() { // it may be saving; that and the next open both check again
		return true, true
	}
	defer f.mu.Unlock()
	if f.state == closed {
		return false, false
	}
	return !errors.Is(f.reconcile(dir, stored), tree.ErrChanged), true
}

// reconcile is a [tree.Check]. It takes note of the file's stored entry, or fails
// with ErrChanged if that no longer has the content that the file was opened with.
func (f *File) reconcile(dir *backing.Dir, stored string) error {
	if f.stored == nil {
		return tree.ErrChanged
	}
	m, err := f.cfg.Messages.Open(dir, stored)
	if backing.Missing(err) {
		return tree.ErrChanged
	}
	if err != nil {
		return err
	}
	info := f.cfg.Tree.InfoOf(m)
	if m.SameAs(f.stored) { // only its name, mode or times changed
		m.Close()
	} else if err := f.switchTo(m); err != nil {
		m.Close()
		return err
	}
	f.node.Update(info, f)
	return nil
}

// switchTo makes m the stored version if it is a re-encryption of the present one.
// It fails with ErrChanged if it is not, and with another error if that cannot be told now.
func (f *File) switchTo(m *message.Stored) (err error) {
	old := f.stored
	if !m.Header.Stored || !old.Header.Stored || m.Header.Size != old.Header.Size {
		return tree.ErrChanged
	}
	if old.Verified == nil {
		err = old.VerifyBriefly(openpgp.File)
	}
	if err == nil {
		err = m.VerifyBriefly(openpgp.File)
	}
	if backing.Exhausted(err) {
		return err
	}
	if err != nil || !m.Ours || m.Label.Version != old.Label.Version {
		return tree.ErrChanged
	}
	if f.content.base == old {
		f.content.base = m
	}
	f.stored = m
	old.Close()
	return nil
}

// failure logs an error of the vault's disk and gives it an errno.
func (f *File) failure(op string, err error) error {
	if err != nil && !errors.Is(err, tree.ErrLocked) { // the wait for the lock has been logged
		f.cfg.Log.Failure(f.node.Path(), "cannot "+op, err)
	}
	return report.StorageError(err)
}
