package blockstore

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/overlay"
)

// releaseTimeout bounds the wait for a handle that is expected to be released.
const releaseTimeout = time.Second

// OpenFile opens a regular file. Of flags, the access mode, [os.O_TRUNC] and
// [os.O_APPEND] count. It fails with EIO if the file cannot be authenticated, and with ESTALE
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
		if err := v.canReplace(n); err != nil {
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
	if h.writable {
		h.f.addWriter(h)
		err = h.f.admitWriter(truncate)
	}
	switch {
	case err != nil:
	case truncate:
		err = h.f.truncate(0)
	case v.tree.bounce(n, h.resized && flags&os.O_APPEND != 0):
		// The kernel would put what is appended in its cache at the old end.
		err = syscall.ESTALE
	}
	h.f.mu.Unlock()
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (f *file) addWriter(h *Handle) {
	f.writers++
	if f.soleWriter = nil; f.state != dirty {
		f.soleWriter = h
	}
}

// bounce returns wanted, but never twice in a row: the kernel tries only once more.
func (t *tree) bounce(n *node, wanted bool) bool {
	defer t.lock()()
	if n.bounced = wanted && !n.bounced; n.bounced {
		n.servedAs = unknownVersion
	}
	return n.bounced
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
	var m *version
	var err error
	if !h.writable {
		m = v.prefetched(n)
	}
	if m == nil {
		m, err = v.openVersion(n)
	}
	if errors.Is(err, syscall.ESTALE) {
		return err
	}
	if err != nil {
		v.report(v.tree.path(n), "cannot open", err)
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
	if !truncating {
		if err := f.replayJournal(ctx); err != nil {
			f.free()
			if errors.Is(err, errFolded) {
				return nil
			}
			return v.refuse(n, err)
		}
	}
	t.mu.Lock()
	if n.file != nil || n.saves != saves {
		t.mu.Unlock()
		f.free()
		return nil
	}
	reported := n.attr.Size
	t.updateLocked(n, seen)
	n.attr.Size, n.attr.Provisional = f.content.Size(), false
	f.coldCache = n.servedAs != m.info.Stamp && n.servedAs.Size != 0 || f.replayed != nil
	h.f, h.warm, h.resized = f, !f.coldCache, reported != n.attr.Size
	n.file, n.servedAs, t.open[f] = f, m.info.Stamp, struct{}{}
	if f.replayed != nil {
		n.servedAs, n.stamp = unknownVersion, backing.Stamp{}
	}
	t.mu.Unlock()
	f.adoptIfAbandoned()
	return nil
}

// join shares the state of an open file. On success it sets h.f, locked,
// unless that state was about to end.
func (h *Handle) join(f *file) error {
	v, n := f.v, f.node
	f.mu.Lock()
	f.awaitRelease()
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

// awaitRelease lets a failed overwrite end before the file is opened again. The
// kernel releases a handle only after close has returned, and then the stored
// version comes back. It needs f.mu, and unlocks it while it waits.
func (f *file) awaitRelease() {
	released := f.released
	if released == nil {
		return
	}
	f.mu.Unlock()
	select {
	case <-released:
	case <-time.After(releaseTimeout): // the program has another descriptor
	}
	f.mu.Lock()
	if f.released == released {
		f.signalRelease()
	}
}

func (t *tree) fileOf(n *node) *file {
	defer t.lock()()
	return n.file
}

// isCurrent reports whether opening the file by name now should yield this
// state. If not, the file loses its name. It needs f.mu.
func (f *file) isCurrent() bool {
	v, n := f.v, f.node
	if f.state == clean && (f.stored == nil || f.stored.verified == nil || f.missesJournal()) { // its changes were dropped, or others have come
		v.tree.locked(func() { v.tree.displaceEverywhereLocked(n) })
		return false
	}
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	var stamp backing.Stamp
	var stored bool
	v.tree.locked(func() { stamp, stored = n.stamp, len(n.links) > 0 && !n.pending })
	if !stored {
		return !v.tree.isDisplaced(n)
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
	h := &Handle{f: f, writable: true, warm: true}
	f.addWriter(h)
	if err = f.failure("create", f.reserve(0, overlay.Extent{})); err != nil {
		f.revert()
	}
	f.mu.Unlock()
	if err != nil {
		v.release(f.node)
		return nil, Attr{}, errors.Join(err, h.Close())
	}
	return h, v.tree.attr(f.node), nil
}
