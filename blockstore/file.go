package blockstore

import (
	"cmp"
	"errors"
	"io"
	"sync"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/room"
	"pgpfs/openpgp"
)

const (
	// streamFrom is the size at which a file that is written from its start
	// begins to be encrypted as it arrives.
	streamFrom = 256 << 10
	// maxUncheckedHole is the largest jump in size for which space is not checked.
	maxUncheckedHole = 1 << 20
	// reconcileTimeout bounds a wait for gpg-agent under the namespace lock.
	reconcileTimeout = 2 * time.Second
)

// A state is how an open file's content relates to what the vault holds.
//
//	          write                      fsync, or a close that is
//	clean ────────────▶ dirty ─────────▶ not the last, of a large file
//	  ▲                 │   ▲                        │
//	  │      commit     │   │ write                  ▼
//	  ├─────────────────┘   └─────────────────── journaled
//	  └──────────────────────────────────────────────┘
//	          commit: last close, idle, journal too long
//
// A new file starts dirty. A commit that fails falls back on the journal; if that
// fails too, the state stays as it was, and the save is tried again.
// When nothing uses the file any more it becomes closed.
type state uint8

const (
	clean     state = iota // the stored message is the content
	dirty                  // some changes exist only in this process
	journaled              // the stored message and the journal make the content
	closed
)

// A file is the state that all handles of one regular file share.
type file struct {
	v     *Vault
	node  *node
	users int // guarded by tree.mu

	mu      sync.RWMutex // shared by reads; guards the rest
	state   state
	writers int
	stored  *version // what the vault holds, or nil if nothing yet
	attrs   []byte   // encoded extended attributes

	// The content is an overlay on base, which is stored, a finished stream
	// that has not been installed, or nil. While there is a stream, that has
	// everything written, and the overlay only knows the size.
	content    *overlay.Overlay
	base       *version
	stream     *draft
	sequential int64 // how much has been written in order from 0, or -1
	baseIsAll  bool  // base is a finished stream, and nothing has changed since

	claim    *room.Claim // on the disk space for the next save
	overhead int64       // what a message adds to its content; 0 until it is needed

	journal    *journalFile
	replayed   *foundJournal    // another process's journal that the content includes
	superseded []supersededFile // journals to remove once their changes are stored otherwise
	position   journal.Position // of the last journaled save, if any
	foldErr    error            // why the journal could not be folded
	rescue     *journalFile     // keeps changes that cannot be saved yet
	rescued    bool             // it has all of them

	attrsChanged bool // a journal cannot hold that
	emptied      bool // the stored content was truncated away
	coldCache    bool // a page cache may hold another version
	saveFailed   bool
	noAutosave   bool

	writeErr   error         // of the last write, until one succeeds
	soleWriter *Handle       // the handle that made every unsaved change, if known
	released   chan struct{} // set while a failed overwrite waits for its last handle to close
}

// newFile returns the state of a file whose stored message, if any, is m.
// If m has not been verified, the caller must truncate the file.
func newFile(v *Vault, n *node, m *version) *file {
	f := &file{v: v, node: n, users: 1, stored: m, claim: v.room.NewClaim()}
	f.resetTo(m)
	return f
}

// resetTo makes the content that of m.
func (f *file) resetTo(m *version) {
	f.dropStream()
	if m != nil && m.verified != nil {
		f.attrs = m.label.Attrs
		f.setBase(m, m.size)
	} else {
		f.setBase(nil, 0)
	}
	f.state, f.baseIsAll, f.attrsChanged, f.emptied = clean, false, false, false
	f.position, f.replayed, f.writeErr, f.foldErr = journal.Position{}, nil, nil, nil
	f.claim.Release()
}

// setBase starts an unchanged overlay on the first size bytes of m.
func (f *file) setBase(m *version, size int64) {
	if f.content != nil {
		f.content.Close()
	}
	if f.base != f.stored && f.base != m {
		f.base.close()
	}
	f.base, f.content, f.sequential = m, f.v.overlays.New(baseOf{f}, size), -1
	if size == 0 {
		f.sequential = 0
	}
	if f.rescue != nil {
		f.rescue.full = true
	}
}

// baseOf lets a file swap its base for an equal one beneath its overlay.
type baseOf struct{ f *file }

func (b baseOf) ReadAt(p []byte, off int64) (int, error) { return b.f.base.ReadAt(p, off) }

func (f *file) path() string { return f.v.tree.path(f.node) }

// changed records a change of content, or with touch unset of something else
// that the stored file carries.
func (f *file) changed(touch bool) {
	f.markDirty()
	f.baseIsAll = false
	n, now := f.node, time.Now()
	defer f.v.tree.lock()()
	n.unsaved, n.attr.Size, n.attr.Provisional, n.attr.Ctime = true, f.content.Size(), false, now
	if touch {
		n.attr.Mtime = now
	}
}

func (f *file) markDirty() {
	if f.state != dirty || f.rescued {
		f.saveAfter(autosaveDelay)
	}
	f.state, f.rescued = dirty, false
}

func (f *file) readAt(p []byte, off int64) (n int, err error) {
	f.mu.RLock()
	settled := f.stream == nil && f.state != closed
	if settled {
		n, err = f.content.ReadAt(p, off)
	}
	f.mu.RUnlock()
	if settled && (err == nil || errors.Is(err, io.EOF)) {
		return n, err
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed {
		return 0, syscall.EBADF
	}
	if err := f.settle(); err != nil {
		return 0, storageError(err)
	}
	err = f.retrying(func() (err error) {
		n, err = f.content.ReadAt(p, off)
		return err
	})
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, f.v.refuse(f.node, err)
	}
	return n, err
}

// writeAt writes at off, or at the end if off is negative. If refusable is set,
// it first makes sure that there is room to store the result.
func (f *file) writeAt(p []byte, off int64, refusable bool) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed {
		return 0, syscall.EBADF
	}
	if off < 0 {
		off = f.content.Size()
	}
	end := off + int64(len(p))
	f.writeErr = cmp.Or(f.v.inPlace(f.v.folder.Recent()), f.checkHole(off))
	if f.writeErr == nil {
		f.writeErr = f.reserve(max(end, f.content.Size()), overlay.Extent{Start: off, End: end})
	}
	if f.writeErr != nil && refusable {
		return 0, f.failure("write", f.writeErr)
	}
	var n int
	f.writeErr = f.retrying(func() (err error) {
		n, err = f.write(p, off)
		return err
	})
	if n > 0 {
		f.changed(true)
	}
	return n, f.failure("write", f.writeErr)
}

func (f *file) write(p []byte, off int64) (int, error) {
	end := off + int64(len(p))
	if f.stream != nil && !f.streamTakes(off) {
		if err := f.settle(); err != nil {
			return 0, err
		}
	}
	if f.stream == nil && off == f.sequential && end > streamFrom {
		if err := f.startStream(); err != nil {
			return 0, err
		}
	}
	if f.stream != nil {
		n, err := f.stream.Write(p)
		if err != nil {
			return 0, err
		}
		return n, f.content.Truncate(max(end, f.content.Size()))
	}
	n, err := f.content.WriteAt(p, off)
	if off == f.sequential {
		f.sequential += int64(n)
	} else {
		f.sequential = -1
	}
	return n, err
}

func (f *file) checkHole(size int64) error {
	if size-f.content.Size() <= maxUncheckedHole {
		return nil
	}
	return f.v.checkRoom(size)
}

// truncate needs f.mu.
func (f *file) truncate(size int64) error {
	if err := f.checkHole(size); err != nil {
		return err
	}
	if size == f.content.Size() && f.state == clean && f.stored != nil && f.stored.verified != nil {
		return f.setMeta(Change{Mtime: new(time.Now())})
	}
	if err := f.reserve(size, overlay.Extent{}); err != nil {
		return f.failure("truncate", err)
	}
	if size == 0 {
		f.dropRescue()
		f.dropStream()
		f.setBase(nil, 0)
		f.emptied, f.writeErr = f.stored != nil, nil
		f.changed(true)
		return nil
	}
	if f.stream != nil && size < f.stream.written {
		if err := f.settle(); err != nil {
			return f.failure("truncate", err)
		}
	}
	if err := f.retrying(func() error { return f.content.Truncate(size) }); err != nil {
		return f.failure("truncate", err)
	}
	f.sequential = min(f.sequential, size)
	f.changed(true)
	return nil
}

// setAttrs replaces the encoded extended attributes. It needs f.mu.
func (f *file) setAttrs(encoded []byte) error {
	if err := f.settle(); err != nil { // a stream has begun with the old ones
		return f.failure("save", err)
	}
	if err := f.reserveRewrite(f.content.Size()); err != nil {
		return f.failure("save", err)
	}
	f.attrs, f.attrsChanged = encoded, true
	f.changed(false)
	return nil
}

// storedHasContent reports whether there is a stored version that is not empty.
func (f *file) storedHasContent() bool {
	m := f.stored
	return m != nil && (m.header.Size > 0 || !m.header.Stored && (m.verified == nil || m.size > 0))
}

// replacesContent reports whether the file was truncated to be written anew,
// and the stored version is still the only whole one.
func (f *file) replacesContent() bool { return f.emptied && f.storedHasContent() }

// isIncomplete reports whether the last write failed while the file was being
// written anew. Part of a file must not replace a whole one.
func (f *file) isIncomplete() bool { return f.writeErr != nil && f.replacesContent() }

// streamTakes reports whether a write at off can go into the stream. Nothing
// more goes under a session key once one of its holders has been removed.
func (f *file) streamTakes(off int64) bool {
	return off == f.stream.written && f.stream.writer != nil && f.v.isAudienceOf(f.node, f.stream.audience)
}

// startStream moves what has been written so far into a draft, if one is to spare.
func (f *file) startStream() error {
	if f.v.streams.Add(1) > maxStreams {
		f.v.streams.Add(-1)
		return nil
	}
	b, err := f.blueprint()
	var d *draft
	if err == nil {
		d, err = f.v.newDraft(b)
	}
	if err != nil {
		f.v.streams.Add(-1)
		return err
	}
	f.stream = d
	if _, err := f.content.WriteRange(d, overlay.Extent{End: f.sequential}); err != nil {
		f.dropStream()
		return err
	}
	size := f.content.Size()
	f.setBase(nil, 0)
	return f.content.Truncate(size)
}

// settle ends the stream, if any, and makes its message the base.
func (f *file) settle() error {
	if f.stream == nil {
		return nil
	}
	m, err := f.stream.finish()
	if err != nil {
		return err
	}
	f.stream = nil
	f.v.streams.Add(-1)
	size := f.content.Size()
	f.setBase(m, m.size)
	f.baseIsAll = m.size == size
	return f.content.Truncate(size)
}

func (f *file) dropStream() {
	if f.stream != nil {
		f.stream.close()
		f.stream = nil
		f.v.streams.Add(-1)
	}
}

// retrying runs op again if it failed because the base was re-encrypted in
// place, as a rekey does to a file with several names.
func (f *file) retrying(op func() error) error {
	err := op()
	if !errors.Is(err, openpgp.ErrCorrupt) || f.base == nil || f.base != f.stored {
		return err
	}
	f.base.file.AwaitUnlocked()
	m, openErr := f.v.openVersion(f.node)
	if openErr != nil {
		return err
	}
	if m.info.Stamp == f.stored.info.Stamp || !f.switchTo(m) {
		m.close()
		return err
	}
	return op()
}

// reconcile takes note of the stored entry at s, or fails with errChanged if it
// no longer has the content that the file was opened with. It needs f.mu and
// Vault.namespace.
func (f *file) reconcile(s spot) error {
	if f.stored == nil {
		return errChanged
	}
	m, err := f.v.openMessage(s.in, s.stored)
	if backing.Missing(err) {
		return errChanged
	}
	if err != nil {
		return err
	}
	seen := m.sighting()
	if m.sameMessage(f.stored) { // only its name, mode or times changed
		m.close()
	} else if !f.switchTo(m) {
		m.close()
		return errChanged
	}
	f.v.tree.locked(func() { f.v.tree.updateLocked(f.node, seen) })
	return nil
}

// switchTo makes m the stored version if it is a re-encryption of the present one.
func (f *file) switchTo(m *version) bool {
	old := f.stored
	if !m.header.Stored || !old.header.Stored || m.header.Size != old.header.Size {
		return false
	}
	if old.verified == nil && old.verifyBriefly() != nil || m.verifyBriefly() != nil {
		return false
	}
	if !m.ours || m.label.Version != old.label.Version {
		return false
	}
	if f.base == old {
		f.base = m
	}
	f.stored = m
	old.close()
	return true
}

// failure logs an error of the vault's disk and gives it an errno.
func (f *file) failure(op string, err error) error {
	if err == nil || errors.Is(err, errLocked) { // the wait for the lock has been logged
		return storageError(err)
	}
	f.v.report(f.path(), "cannot "+op, err)
	return storageError(err)
}
