package blockstore

import (
	"context"
	"errors"
	"os"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
)

// A Change lists the attributes to set; nil leaves one as it is.
type Change struct {
	Perm, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *time.Time
	// DropSetID clears setuid and setgid, as a write by an ordinary user does.
	DropSetID bool
}

// SetAttr changes a node's attributes and returns the result.
func (v *Vault) SetAttr(ctx context.Context, id NodeID, c Change) (Attr, error) {
	n, err := v.tree.node(id)
	if err != nil {
		return Attr{}, err
	}
	if err := v.writable(); err != nil {
		return Attr{}, err
	}
	if c.Size != nil {
		if err := v.truncate(ctx, n, *c.Size); err != nil {
			return Attr{}, err
		}
	}
	if c.DropSetID && c.Perm == nil {
		c.Perm = withoutSetID(v.tree.attr(n).Mode)
	}
	if c.Perm == nil && c.UID == nil && c.GID == nil && c.Atime == nil && c.Mtime == nil {
		return v.tree.attr(n), nil
	}
	open, err := v.withFile(n, func(f *file) error { return f.setMeta(c) })
	if !open {
		err = v.setStoredMeta(n, c, nil)
	}
	if err != nil {
		return Attr{}, err
	}
	return v.completeAttr(n), nil
}

// DropSetID is [Change.DropSetID] alone, and reports whether there was anything to clear.
func (v *Vault) DropSetID(id NodeID) (bool, error) {
	n, err := v.tree.node(id)
	if err != nil || withoutSetID(v.tree.attr(n).Mode) == nil {
		return false, err
	}
	_, err = v.SetAttr(v.ctx, id, Change{DropSetID: true})
	return true, err
}

// withoutSetID returns nil if there is nothing to clear. Setgid without group
// execute grants nothing, and stays.
func withoutSetID(mode uint32) *uint32 {
	perm := mode &^ (syscall.S_IFMT | syscall.S_ISUID)
	if perm&syscall.S_IXGRP != 0 {
		perm &^= syscall.S_ISGID
	}
	if perm == mode&^syscall.S_IFMT || mode&syscall.S_IFMT == syscall.S_IFDIR {
		return nil
	}
	return &perm
}

func (v *Vault) truncate(ctx context.Context, n *node, size int64) error {
	if size < 0 {
		return syscall.EINVAL
	}
	return v.edit(ctx, n, size == 0, func(f *file) error { return f.truncate(size) })
}

// edit changes a regular file. Unless a handle is writing to it, whose close
// will do so, the change is saved at once.
func (v *Vault) edit(ctx context.Context, n *node, discardsContent bool, change func(*file) error) error {
	done := false
	if _, err := v.withFile(n, func(f *file) error {
		if done = f.writers > 0; done {
			return change(f)
		}
		return nil
	}); done {
		return err
	}
	flags := os.O_WRONLY
	if discardsContent {
		flags |= os.O_TRUNC
	}
	h, err := v.OpenFile(ctx, n.id, flags)
	if err != nil {
		return err
	}
	h.f.mu.Lock()
	err = change(h.f)
	h.f.mu.Unlock()
	if err == nil {
		err = h.Flush(nil)
	}
	if err != nil {
		h.undo()
	}
	if !h.Warm() { // nobody has been told to drop their cache
		v.tree.locked(func() { n.servedAs = unknownVersion })
	}
	_ = h.Close() // Flush has reported
	return err
}

// setMeta needs f.mu.
func (f *file) setMeta(c Change) error {
	v, n := f.v, f.node
	if f.state == clean || f.state == closed {
		return v.setStoredMeta(n, c, f)
	}
	// The stored version keeps its mtime; the new one is for the next.
	mtime := c.Mtime
	c.Mtime = nil
	if err := v.setStoredMeta(n, c, f); err != nil {
		return err
	}
	if mtime != nil {
		v.tree.locked(func() { n.attr.Mtime = *mtime })
		f.state = dirty
	}
	return nil
}

// setStoredMeta changes the stored entry of n, or if it has none only the node.
// f is its state, locked, if it is open.
func (v *Vault) setStoredMeta(n *node, c Change, f *file) error {
	if pending := v.tree.setMetaIfPending(n, c); pending {
		return nil
	}
	v.findOtherName(n)
	err := v.setOwnMeta(n, c, f)
	for attempt := 0; errors.Is(err, errSnapshot) && attempt < 5; attempt++ {
		if err = storageError(v.leaveSnapshot(n)); err == nil {
			err = v.setOwnMeta(n, c, f)
		}
	}
	return err
}

// setOwnMeta fails with errSnapshot rather than change a file that a snapshot shares.
func (v *Vault) setOwnMeta(n *node, c Change, f *file) error {
	unlock, err := v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	s, err := v.locate(n)
	if backing.Missing(err) {
		defer v.tree.lock()()
		if f == nil && n.former.dir != nil {
			return syscall.ESTALE
		}
		c.applyTo(&n.attr)
		return nil
	}
	if err != nil {
		return err
	}
	defer s.in.Close()
	if err := v.checkOwn(n, s); errors.Is(err, errSnapshot) && c.isMetBy(s.info) {
		return nil
	} else if err != nil {
		return err
	}
	before := s.info.Stamp
	if err := c.applyToStored(s, n.format); err != nil {
		return err
	}
	v.work.links.Changed(s.info, 0, 0)
	if s, err = statSpot(s.link, s.in); err != nil {
		return err
	}
	defer v.tree.lock()()
	n.updateMeta(s.info)
	n.entrySynced = false
	n.changes++
	if n.stamp == before { // we know why it changed, so what is cached stays valid
		n.restamp(s.info.Stamp)
	}
	return nil
}

func (n *node) restamp(stamp backing.Stamp) {
	if n.servedAs == n.stamp {
		n.servedAs = stamp
	}
	n.stamp = stamp
}

func (t *tree) setMetaIfPending(n *node, c Change) bool {
	defer t.lock()()
	if n.pending {
		c.applyTo(&n.attr)
	}
	return n.pending
}

func (c Change) applyTo(a *Attr) {
	if c.Perm != nil {
		a.Mode = a.Mode&syscall.S_IFMT | *c.Perm&^syscall.S_IFMT
	}
	setIfGiven(&a.UID, c.UID)
	setIfGiven(&a.GID, c.GID)
	setIfGiven(&a.Atime, c.Atime)
	setIfGiven(&a.Mtime, c.Mtime)
	a.Ctime = time.Now()
}

// isMetBy reports whether applying c to a stored file would change nothing but its ctime.
func (c Change) isMetBy(info backing.Info) bool {
	now := Attr{Mode: info.Perm(), Owner: Owner{info.UID, info.GID}, Atime: info.Atime, Mtime: info.Mtime()}
	next := now
	c.applyTo(&next)
	dropsSetID := (c.UID != nil || c.GID != nil) && withoutSetID(now.Mode) != nil
	return !dropsSetID && next.Mode == now.Mode && next.Owner == now.Owner && next.Atime.Equal(now.Atime) && next.Mtime.Equal(now.Mtime)
}

func setIfGiven[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

func (c Change) applyToStored(s spot, format uint32) error {
	if c.UID != nil || c.GID != nil {
		owner := Owner{s.info.UID, s.info.GID}
		setIfGiven(&owner.UID, c.UID)
		setIfGiven(&owner.GID, c.GID)
		// A store without owners refuses even a chown that changes nothing.
		err := s.in.Chown(s.stored, int(owner.UID), int(owner.GID))
		if err != nil && owner != (Owner{s.info.UID, s.info.GID}) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	if c.Perm != nil && format != syscall.S_IFLNK {
		if err := s.in.Chmod(s.stored, *c.Perm&^syscall.S_IFMT); err != nil {
			return err
		}
	}
	if c.Atime == nil && c.Mtime == nil {
		return nil
	}
	return s.in.SetTimes(s.stored, c.Atime, c.Mtime)
}
