package blockstore

import (
	"errors"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
)

// RenameMode says what [Vault.Rename] does with an entry at the new name.
type RenameMode uint8

// The modes of rename(2).
const (
	Replace   RenameMode = iota // remove it
	NoReplace                   // fail with EEXIST
	Exchange                    // give it the old name
)

// An end is one side of a rename. node is nil if the name is free.
type end struct {
	spot
	node *node
}

// Rename moves an entry. Open handles are not affected.
func (v *Vault) Rename(fromDir NodeID, from string, toDir NodeID, to string, mode RenameMode) error {
	src, err := v.tree.directory(fromDir)
	if err != nil {
		return err
	}
	dst, err := v.tree.directory(toDir)
	if err != nil {
		return err
	}
	if err := errors.Join(v.writable(), v.checkSameAudience(src, dst)); err != nil {
		return err
	}
	a, b := link{dir: src, name: from}, link{dir: dst, name: to}
	if err := v.prepareMove(a, b); err != nil {
		return err
	}
	if mode == Exchange {
		if err := v.prepareMove(b, a); err != nil {
			return err
		}
	}
	return v.rename(a, b, mode)
}

// prepareMove stores the entry at from. If it is to take the place of
// something, it is first made as durable as that may be.
func (v *Vault) prepareMove(from, to link) error {
	n := v.tree.child(from.dir, from.name)
	if n == nil || n.isDir() { // then we have no changes of it
		return nil
	}
	overwrites := false
	if old, err := v.lookup(to.dir, to.name); err == nil {
		overwrites = v.tree.attr(old).Size > 0
		v.release(old)
	}
	open, err := v.withFile(n, func(f *file) error {
		if overwrites {
			return f.save(saving{durable: true})
		}
		return f.saveIfPending()
	})
	if !open && overwrites {
		return storageError(v.syncNode(n))
	}
	return err
}

func (v *Vault) rename(from, to link, mode RenameMode) error {
	var gone removed
	defer gone.finish(v)
	unlock, err := v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	a, err := v.openEnd(from)
	if err != nil {
		return err
	}
	defer v.closeEnd(a)
	b, err := v.openEnd(to)
	if err != nil {
		return err
	}
	defer v.closeEnd(b)

	switch {
	case a.node == nil || b.node == nil && mode == Exchange:
		return syscall.ENOENT
	case b.node != nil && mode == NoReplace:
		return syscall.EEXIST
	case a.node == b.node:
		return nil
	case a.stored == "" || b.stored == "" && mode == Exchange: // created since prepareMove
		return syscall.EBUSY
	case mode == Exchange:
		return v.exchange(a, b)
	case b.node == nil:
		return v.moveToFreeName(a, b)
	}
	if err := checkType(b.node, a.node.isDir()); err != nil {
		return err
	}
	return v.moveOver(a, b, &gone)
}

func (v *Vault) openEnd(l link) (end, error) {
	dir, err := v.openDir(l.dir)
	if err != nil {
		return end{}, err
	}
	n, s, err := v.lookupLocked(l.dir, dir, l.name)
	if errors.Is(err, syscall.ENOENT) {
		return end{spot: spot{link: l, in: dir}}, nil
	}
	if err != nil {
		dir.Close()
	}
	return end{s, n}, err
}

func (v *Vault) closeEnd(e end) {
	e.in.Close()
	if e.node != nil {
		v.release(e.node)
	}
}

// moveStored gives the stored entry at a the name of b, and returns its new link.
func (v *Vault) moveStored(a, b spot) (link, error) {
	stored, err := v.place(b.dir, b.in, b.name, a.info.IsDir(), func(stored string) error {
		return a.in.Rename(a.stored, b.in, stored, backing.NoReplace)
	})
	if err == nil {
		v.forgetStoredName(a)
	}
	return link{b.dir, b.name, stored}, err
}

func (v *Vault) moveToFreeName(a, b end) error {
	l, err := v.moveStored(a.spot, b.spot)
	if err == nil {
		v.tree.move(a, l)
	}
	return err
}

func (v *Vault) moveOver(a, b end, gone *removed) (err error) {
	replace := func() error { return a.in.Rename(a.stored, b.in, b.stored, backing.Replace) }
	l := b.link
	gone.hold(v, b.spot)
	switch {
	case b.stored == "":
		l, err = v.moveStored(a.spot, b.spot)
	case b.node.isDir():
		err = v.removeDir(b.node, b.spot, replace)
	default:
		err = replace()
	}
	if err != nil {
		return err
	}
	v.forgetStoredName(a.spot)
	gone.unlink(v, b.node, b.spot)
	v.tree.locked(func() {
		if n := b.node; n.attr.Links == 0 && n.ghost == nil {
			n.ghost, gone.held = gone.held, nil
		}
	})
	v.tree.move(a, l)
	v.dropForeignName(a.node, spot{l, b.in, a.info})
	return nil
}

// exchange swaps two entries. A file and a directory have different stored
// names, so they take two renames; between them both are still in the tree.
func (v *Vault) exchange(a, b end) error {
	toA, toB := a.link, b.link
	var err error
	if a.node.isDir() == b.node.isDir() {
		err = a.in.Rename(a.stored, b.in, b.stored, backing.Exchange)
		v.work.links.Changed(a.info, 0, 0)
		v.work.links.Changed(b.info, 0, 0)
	} else if toB, err = v.moveStored(a.spot, b.spot); err == nil {
		if toA, err = v.moveStored(b.spot, a.spot); err != nil {
			_, undoErr := v.moveStored(spot{toB, b.in, a.info}, a.spot)
			err = errors.Join(err, undoErr)
		}
	}
	if err != nil {
		return err
	}
	t := v.tree
	defer t.lock()()
	t.detachLocked(a.dir, a.name)
	t.moveLocked(b, toA)
	t.arriveLocked(a.node, toB)
	return nil
}

func (t *tree) move(from end, to link) {
	defer t.lock()()
	t.moveLocked(from, to)
}

func (t *tree) moveLocked(from end, to link) {
	t.detachLocked(from.dir, from.name)
	t.arriveLocked(from.node, to)
}

func (t *tree) arriveLocked(n *node, at link) {
	t.attachLocked(n, at)
	n.attr.Ctime, n.nameSynced = time.Now(), false
	n.changes++
}

// restore gives the entry at s the stored name that a new one would get. It
// needs the namespace locked.
func (v *Vault) restore(n *node, s spot) error {
	l, err := v.moveStored(s, s)
	if err == nil {
		v.tree.locked(func() { v.tree.attachLocked(n, l) })
	}
	return err
}
