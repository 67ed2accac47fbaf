package tree

import (
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
)

// A renameSide is the source or the target of a rename. node is nil if the name is free.
type renameSide struct {
	storedEntry
	node *inode.Node
}

// Rename moves an entry, which must have been stored. If it replaces an open
// file it returns that one's node, as Remove does.
func (e *Editor) Rename(from, to inode.Link, mode backing.RenameMode) (open *inode.Node, err error) {
	var gone removal
	err = e.rename(from, to, mode, &gone)
	return gone.finish(e.t), err
}

func (e *Editor) rename(from, to inode.Link, mode backing.RenameMode, gone *removal) error {
	unlock, err := e.t.gate.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	a, err := e.openSide(from)
	if err != nil {
		return err
	}
	defer a.close()
	b, err := e.openSide(to)
	if err != nil {
		return err
	}
	defer b.close()

	switch {
	case a.node == nil || b.node == nil && mode == backing.Exchange:
		return syscall.ENOENT
	case b.node != nil && mode == backing.NoReplace:
		return syscall.EEXIST
	case a.node == b.node:
		return nil
	case a.Stored == "" || b.Stored == "" && mode == backing.Exchange: // created since the caller stored it
		return syscall.EBUSY
	case mode == backing.Exchange:
		return e.exchange(a, b)
	case b.node != nil:
		return e.moveOver(a, b, gone)
	}
	l, err := e.moveStored(a.storedEntry, b.storedEntry)
	if err == nil {
		e.t.nodes.Move(a.node, a.Link, l)
	}
	return err
}

func (e *Editor) openSide(l inode.Link) (renameSide, error) {
	dir, err := e.t.openDir(l.Dir)
	if err != nil {
		return renameSide{}, err
	}
	n, s, err := e.t.lookupIn(l.Dir, dir, l.Name)
	if errors.Is(err, syscall.ENOENT) {
		return renameSide{storedEntry: storedEntry{Link: l, in: dir}}, nil
	}
	if err != nil {
		dir.Close()
	}
	return renameSide{s, n}, err
}

func (s renameSide) close() {
	s.in.Close()
	if s.node != nil {
		s.node.Release()
	}
}

func (e *Editor) moveOver(a, b renameSide, gone *removal) error {
	t := e.t
	err := checkType(b.node, a.node.IsDir())
	if err != nil {
		return err
	}
	replace := func() error { return a.in.Rename(a.Stored, b.in, b.Stored, backing.Replace) }
	l := b.Link
	gone.hold(t, b.storedEntry)
	switch {
	case b.Stored == "":
		l, err = e.moveStored(a.storedEntry, b.storedEntry)
	case b.node.IsDir():
		err = e.removeDir(b.node, b.storedEntry, replace)
	default:
		err = replace()
	}
	if err != nil {
		return err
	}
	e.forgetStoredName(a.storedEntry)
	gone.record(t, b.node, b.storedEntry)
	if t.nodes.KeepReplaced(b.node, gone.held) {
		gone.held = nil
	}
	t.nodes.Move(a.node, a.Link, l)
	e.dropForeignName(a.node, storedEntry{l, b.in, a.info})
	return nil
}

// exchange swaps two entries. A file and a directory have different stored
// names, so they take two renames; between them both are still in the tree.
func (e *Editor) exchange(a, b renameSide) (err error) {
	nameA, nameB := a.Link, b.Link
	if a.node.IsDir() == b.node.IsDir() {
		err = a.in.Rename(a.Stored, b.in, b.Stored, backing.Exchange)
		e.t.links.Changed(a.info, 0, 0)
		e.t.links.Changed(b.info, 0, 0)
	} else if nameB, err = e.moveStored(a.storedEntry, b.storedEntry); err == nil {
		if nameA, err = e.moveStored(b.storedEntry, a.storedEntry); err != nil {
			_, undoErr := e.moveStored(storedEntry{nameB, b.in, a.info}, a.storedEntry)
			err = errors.Join(err, undoErr)
		}
	}
	if err == nil {
		e.t.nodes.Exchange(a.node, b.node, nameB, nameA)
	}
	return err
}
