package blockstore

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
)

// A Handle is one opening of a regular file. All handles of a file see one
// content. It is safe for concurrent use, until Close.
type Handle struct {
	f        *file
	writable bool
	warm     bool
	rewrote  bool // a Flush has already rewritten the file; guarded by f.mu
}

// OpenFile opens a regular file. Of flags, the access mode and [os.O_TRUNC]
// count. It fails with EIO if the file cannot be authenticated, and with ESTALE
// if its name now leads to another file, and must be looked up again.
func (v *Vault) OpenFile(ctx context.Context, id NodeID, flags int) (*Handle, error) {
	n, err := v.tree.node(id)
	if err != nil {
		return nil, err
	}
	if n.format != syscall.S_IFREG {
		return nil, syscall.EINVAL
	}
	truncate := flags&os.O_TRUNC != 0
	h := &Handle{writable: truncate || flags&syscall.O_ACCMODE != os.O_RDONLY}
	if h.writable {
		if err := v.canWrite(n); err != nil {
			return nil, err
		}
	}
	if v.tree.takeMoved(n) {
		return nil, syscall.ESTALE
	}
	for h.f == nil && err == nil {
		if f := v.tree.useFile(n); f != nil {
			err = h.join(f)
		} else {
			err = h.load(ctx, v, n, truncate)
		}
	}
	if err != nil {
		return nil, err
	}
	defer h.f.mu.Unlock()
	if h.writable {
		h.f.writers++
	}
	if truncate {
		err = h.f.truncate(0) // cannot fail
	}
	return h, err
}

// canWrite fails before a program has written something that could not be saved.
func (v *Vault) canWrite(n *node) error {
	if err := v.writable(); err != nil {
		return err
	}
	_, err := v.audienceOf(n)
	return err
}

func (t *tree) takeMoved(n *node) (moved bool) {
	defer t.lock()()
	moved, n.moved = n.moved, false
	return moved
}

// useFile returns the state of n if it is open. The caller must unuse it.
func (t *tree) useFile(n *node) *file {
	defer t.lock()()
	if n.file != nil {
		n.file.users++
	}
	return n.file
}

// withFile runs op with the state of n locked, and reports whether n was open.
func (v *Vault) withFile(n *node, op func(*file) error) (bool, error) {
	f := v.tree.useFile(n)
	if f == nil {
		return false, nil
	}
	defer f.unuse()
	f.mu.Lock()
	defer f.mu.Unlock()
	return true, op(f)
}

// load makes the state of a file that is not open. On success it sets h.f,
// locked, unless another handle was quicker.
func (h *Handle) load(ctx context.Context, v *Vault, n *node, truncating bool) error {
	t := v.tree
	var saves uint64
	t.locked(func() { saves = n.saves })
	m, err := v.openVersion(n)
	if errors.Is(err, syscall.ESTALE) {
		return err
	}
	if err != nil {
		return storageError(err)
	}
	seen := m.sighting()
	if seen.format() != n.format {
		m.close()
		return syscall.ESTALE
	}
	// A damaged file can be overwritten.
	if !truncating || m.header.HasAttrs {
		if err := m.verifyFor(ctx, n, fully); err != nil && (!truncating || ctx.Err() != nil) {
			m.close()
			return v.refuse(n, err)
		}
	}

	f := newFile(v, n, m)
	f.mu.Lock()
	t.mu.Lock()
	if n.file != nil || n.saves != saves {
		t.mu.Unlock()
		f.free()
		return nil
	}
	reported := n.attr.Size
	t.updateLocked(n, seen)
	n.attr.Size, n.attr.Provisional = f.content.Size(), false
	f.coldCache = n.servedAs != m.info.Stamp && n.servedAs.Size != 0
	h.f, h.warm = f, !f.coldCache && reported == n.attr.Size
	n.file, n.servedAs, t.open[f] = f, m.info.Stamp, struct{}{}
	t.mu.Unlock()
	return nil
}

// join shares the state of an open file. On success it sets h.f, locked,
// unless that state was about to end.
func (h *Handle) join(f *file) error {
	v, n := f.v, f.node
	f.mu.Lock()
	if f.saveErr != nil {
		// A close that failed is followed by a Close that drops the changes,
		// but the program does not wait for that before it opens again.
		f.mu.Unlock()
		time.Sleep(20 * time.Millisecond)
		f.mu.Lock()
	}
	if f.state != closed && f.isCurrent() {
		h.f, h.warm = f, !f.coldCache
		return nil
	}
	gone := f.state == closed
	f.mu.Unlock()
	f.unuse()
	if gone && v.tree.fileOf(n) != f {
		return nil
	}
	return syscall.ESTALE
}

func (t *tree) fileOf(n *node) *file {
	defer t.lock()()
	return n.file
}

// isCurrent reports whether opening the file by name now should yield this
// state. If not, the file loses its name. It needs f.mu.
func (f *file) isCurrent() bool {
	v, n := f.v, f.node
	if f.state == clean && (f.stored == nil || f.stored.verified == nil) { // its changes were dropped
		v.tree.locked(func() { v.tree.displaceEverywhereLocked(n) })
		return false
	}
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	var stamp backing.Stamp
	var stored bool
	v.tree.locked(func() { stamp, stored = n.stamp, len(n.links) > 0 && !n.pending })
	if !stored {
		return f.state != closed && !v.tree.isDisplaced(n)
	}
	s, err := v.locate(n)
	if err != nil {
		return !backing.Missing(err)
	}
	defer s.in.Close()
	if s.info.Stamp == stamp || !errors.Is(f.reconcile(s), errChanged) {
		return true
	}
	v.tree.locked(func() { v.tree.displaceEverywhereLocked(n) })
	return false
}

func (t *tree) isDisplaced(n *node) bool {
	defer t.lock()()
	return n.former.dir != nil
}

// Create makes and opens a regular file, and takes a reference to it. It is
// stored by its first save. With an empty name it has none until [Vault.Link].
func (v *Vault) Create(dir NodeID, name string, perm uint32, owner Owner) (*Handle, Attr, error) {
	f, err := v.createPending(dir, name, syscall.S_IFREG|perm&^syscall.S_IFMT, owner)
	if err != nil {
		return nil, Attr{}, err
	}
	defer f.mu.Unlock()
	f.writers++
	return &Handle{f: f, writable: true, warm: true}, v.tree.attr(f.node), nil
}

// Warm reports whether the content and size that the caller has cached for
// this node are still right.
func (h *Handle) Warm() bool { return h.warm }

// ReadAt implements [io.ReaderAt]. Every byte has been authenticated.
func (h *Handle) ReadAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	return h.f.readAt(p, off)
}

// WriteAt implements [io.WriterAt].
func (h *Handle) WriteAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	return h.write(p, off)
}

// Append writes at the end of the file.
func (h *Handle) Append(p []byte) (int, error) { return h.write(p, -1) }

func (h *Handle) write(p []byte, off int64) (int, error) {
	if !h.writable {
		return 0, syscall.EBADF
	}
	return h.f.writeAt(p, off)
}

// Allocate fails unless the vault has room for a file of the given size. If
// grow is set it also makes a shorter file that long.
func (h *Handle) Allocate(size int64, grow bool) error {
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case !h.writable || f.state == closed:
		return syscall.EBADF
	case size <= f.content.Size():
		return nil
	}
	if err := f.v.checkRoom(size); err != nil || !grow {
		return err
	}
	return f.truncate(size)
}

// Flush is for each close of a descriptor: what has been written then survives
// a crash of this process.
//
// stillOpen, which may be nil, tells whether another descriptor of this handle
// is known to remain. It is only a hint, asked when that could save work.
func (h *Handle) Flush(stillOpen func() bool) error {
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if !h.writable || f.state == clean || f.state == closed {
		return nil
	}
	more := func() bool { return stillOpen != nil && stillOpen() }
	size := f.content.Size()
	// A shell's > closes a descriptor before the command has written. Storing
	// that would put an empty file in place of the last good version.
	if size == 0 && f.writeErr == nil && more() {
		return nil
	}
	last := size < journalFrom || f.writers == 1 && !h.rewrote && !more()
	h.rewrote = h.rewrote || last && size >= journalFrom
	return f.saveForCaller(saving{whole: last})
}

// Sync makes what has been written survive a power cut.
func (h *Handle) Sync() error {
	h.f.mu.Lock()
	defer h.f.mu.Unlock()
	return h.f.saveForCaller(saving{durable: true})
}

// Close releases the handle, and stores the file if no other is writing to it.
// If that fails, it is tried again until the vault closes. The exception is a
// failure that Flush or Sync has already reported: those changes are dropped.
func (h *Handle) Close() (err error) {
	f := h.f
	defer f.unuse()
	if !h.writable {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.writers--; f.writers > 0 || f.state == closed {
		return nil
	}
	if err = f.saveErr; err != nil && f.state == dirty && f.journal == nil {
		f.revert()
		return err
	}
	if err = f.save(saving{whole: true}); err != nil {
		f.saveAfter(retryDelay)
	}
	return err
}

// revert drops the unsaved changes. It needs f.mu.
func (f *file) revert() {
	f.resetTo(f.stored)
	f.coldCache = true
	n, t := f.node, f.v.tree
	defer t.lock()()
	n.unsaved, n.attr.Size = false, f.content.Size()
	n.stamp, n.servedAs = backing.Stamp{}, backing.Stamp{Size: -1}
	if n.pending {
		t.displaceEverywhereLocked(n)
	}
}

func (f *file) unuse() {
	var unused bool
	f.v.tree.locked(func() {
		f.users--
		unused = f.users == 0
	})
	if unused {
		f.closeIfUnused()
	}
}

// closeIfUnused ends the state, unless it is in use or has changes to store.
func (f *file) closeIfUnused() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed || f.state != clean && !f.nameless() {
		return
	}
	n, t := f.node, f.v.tree
	t.mu.Lock()
	unused := f.users == 0
	if unused {
		n.file = nil
		delete(t.open, f)
		t.pruneLocked(n)
	}
	t.mu.Unlock()
	if unused {
		f.dropJournal()
		f.free()
	}
}

// shutDown stores the file and ends the state, whoever is using it.
func (f *file) shutDown() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed {
		return nil
	}
	err := f.save(saving{whole: true})
	if err == nil {
		f.v.tree.locked(func() { f.node.unsaved = false })
	}
	f.abandonJournal()
	f.free()
	return err
}

func (f *file) free() {
	if f.timer != nil {
		f.timer.Stop()
	}
	f.dropStream()
	f.setBase(nil, 0)
	f.stored.close()
	f.stored, f.state = nil, closed
}
