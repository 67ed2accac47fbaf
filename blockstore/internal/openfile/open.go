package openfile

import (
	"context"
	"errors"
	"os"
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
)

// Open opens a regular file. Of flags, the access mode, os.O_TRUNC and os.O_APPEND
// count. It fails with EIO if the file cannot be authenticated, and with ESTALE if
// its name now leads to another file, and must be looked up again.
func (t *Table) Open(ctx context.Context, n *inode.Node, flags int) (_ *Handle, err error) {
	if !n.IsRegular() {
		return nil, syscall.EINVAL
	}
	truncate := flags&os.O_TRUNC != 0
	h := &Handle{writable: truncate || flags&syscall.O_ACCMODE != os.O_RDONLY}
	if h.writable {
		if err := t.cfg.Editor.CheckReplaceable(n); err != nil {
			return nil, err
		}
	}
	if n.TakeMoved() {
		return nil, syscall.ESTALE
	}
	for h.f == nil && err == nil {
		if f, _ := n.Use().(*File); f != nil {
			err = h.join(f)
		} else {
			err = t.load(ctx, h, n, truncate)
		}
	}
	if err != nil {
		return nil, err
	}
	if h.writable {
		err = h.addWriter(truncate)
	}
	switch {
	case err != nil:
	case truncate && h.f.state == clean && h.f.stored.Verified == nil: // load has made room for that
		h.f.empty()
	case truncate:
		err = h.f.truncate(0)
	case n.ForceRelookup(h.resized && flags&os.O_APPEND != 0):
		// The kernel would put what is appended in its cache at the old end.
		err = syscall.ESTALE
	}
	h.f.mu.Unlock()
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// addWriter counts h as a writer, and fails if the file must be adopted before it is
// changed. Such a file may still be written anew, without the attributes that it had.
func (h *Handle) addWriter(truncating bool) error {
	f := h.f
	f.writers++
	if f.soleWriter = nil; f.state != dirty {
		f.soleWriter = h
	}
	if !f.content.base.WouldWiden() {
		return nil
	}
	if !truncating {
		return f.cfg.Log.RefuseWidening(f.node.Path())
	}
	f.attrs = nil
	return nil
}

// load opens a file that is not open yet. On success it sets h.f, locked, unless
// something else was quicker, and the caller must try again.
func (t *Table) load(ctx context.Context, h *Handle, n *inode.Node, truncating bool) error {
	saves := n.State().Saves
	m, err := t.openStored(n, !h.writable)
	if err != nil {
		return err
	}
	info := t.cfg.Tree.InfoOf(m)
	if info.Format() != n.Format() {
		m.Close()
		return syscall.ESTALE
	}
	// A damaged file can be overwritten.
	if !truncating || m.Header.HasAttrs {
		if err := tree.Verify(ctx, n, m, message.MayPrompt); err != nil && (!truncating || ctx.Err() != nil) {
			m.Close()
			return t.cfg.Log.Refuse(n.Path(), err)
		}
	}

	f := t.newFile(n, m)
	if truncating { // nobody must see the file empty unless it is going to be emptied
		if err := f.room.reserve(0, overlay.Extent{}); err != nil {
			f.free()
			return f.failure("truncate", err)
		}
	} else if err := f.journal.replay(ctx); err != nil {
		if f.free(); errors.Is(err, errFolded) {
			return nil
		}
		return t.cfg.Log.Refuse(n.Path(), err)
	}
	cache, ok := n.Open(f, inode.Loaded{Entry: info, Size: f.content.Size(), Saves: saves, Journaled: f.journal.replayed != nil})
	if !ok {
		f.free()
		return nil
	}
	f.coldCache = cache.OtherVersion
	h.f, h.warm, h.resized = f, !cache.OtherVersion, cache.OtherSize
	f.journal.adoptIfAbandoned()
	return nil
}

func (t *Table) openStored(n *inode.Node, forReading bool) (*message.Stored, error) {
	if forReading && t.cfg.Prefetched != nil {
		if m := t.cfg.Prefetched(n); m != nil {
			return m, nil
		}
	}
	m, err := t.cfg.Tree.OpenMessage(n)
	if err != nil && !errors.Is(err, syscall.ESTALE) {
		t.cfg.Log.Failure(n.Path(), "cannot open", err)
		err = report.StorageError(err)
	}
	return m, err
}

// join shares a file that is open already. On success it sets h.f, locked.
func (h *Handle) join(f *File) error {
	f.mu.Lock()
	f.awaitRelease()
	if f.state != closed && f.isCurrent() {
		h.f, h.warm = f, !f.coldCache
		return nil
	}
	f.mu.Unlock()
	f.unuse()
	return syscall.ESTALE
}

// isCurrent reports whether opening the file by name now should yield this one.
// If not, it loses its name.
func (f *File) isCurrent() bool {
	// Its changes may have been dropped, or those of others may have come.
	if f.state == clean && (f.stored == nil || f.stored.Verified == nil || f.journal.isBehind()) {
		f.cfg.Nodes.DisplaceAll(f.node)
		return false
	}
	return f.cfg.Tree.StillNames(f.node, f.reconcile)
}

// create makes a file that is not stored yet, and returns a handle of it, locked.
// Its node has a reference.
func (t *Table) create(parent *inode.Node, name string, mode uint32, owner inode.Owner) (*Handle, error) {
	f := t.newFile(nil, nil)
	if _, err := t.cfg.Editor.CreatePending(parent, name, mode, owner, func(n *inode.Node) inode.OpenFile {
		f.node = n
		return f
	}); err != nil {
		return nil, err
	}
	h := &Handle{f: f, writable: true, warm: true}
	f.writers = 1
	f.changed(true)
	return h, nil
}

// abandon undoes create, and returns err.
func (h *Handle) abandon(err error) error {
	h.f.revert()
	h.f.mu.Unlock()
	h.f.node.Release()
	return errors.Join(err, h.Close())
}

// Create makes and opens a regular file, whose node has a reference. It is stored
// by its first save. With an empty name it has none until [Table.Link].
func (t *Table) Create(parent *inode.Node, name string, perm uint32, owner inode.Owner) (*Handle, *inode.Node, error) {
	h, err := t.create(parent, name, syscall.S_IFREG|perm&^syscall.S_IFMT, owner)
	if err != nil {
		return nil, nil, err
	}
	f := h.f
	if err := f.failure("create", f.room.reserve(0, overlay.Extent{})); err != nil {
		return nil, nil, h.abandon(err)
	}
	f.predecessor = t.cfg.Editor.TakePredecessor(parent, name)
	f.mu.Unlock()
	return h, f.node, nil
}

// CreateStored makes an entry of any kind with a short content, stores it, and
// returns it with a reference.
func (t *Table) CreateStored(parent *inode.Node, name string, mode uint32, owner inode.Owner, content []byte) (*inode.Node, error) {
	h, err := t.create(parent, name, mode, owner)
	if err != nil {
		return nil, err
	}
	f := h.f
	if _, err = f.writeAt(content, 0, true); err == nil {
		err = f.save(saveGoal{whole: true})
	}
	if err != nil {
		return nil, h.abandon(err)
	}
	f.mu.Unlock()
	return f.node, h.Close()
}
