package vfs

import (
	"cmp"
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/report"
)

// Link gives a file another name and takes a reference to it.
func (v *FS) Link(id, dir inode.NodeID, name string) (inode.Attr, error) {
	n, err := v.Nodes.Get(id)
	parent, dirErr := v.Nodes.Dir(dir)
	if err = cmp.Or(err, dirErr); err != nil {
		return inode.Attr{}, err
	}
	if n.IsDir() {
		return inode.Attr{}, syscall.EPERM
	}
	if err := errors.Join(v.Gate.CheckWritable(), v.Members.CheckSameAudience(n, parent)); err != nil {
		return inode.Attr{}, err
	}
	if err := v.Files.Link(n, parent, name); err != nil {
		return inode.Attr{}, err
	}
	return v.attrOf(n.Ref(), nil)
}

// Unlink removes a name of anything but a directory.
func (v *FS) Unlink(dir inode.NodeID, name string) error { return v.remove(dir, name, false) }

// Rmdir removes an empty directory.
func (v *FS) Rmdir(dir inode.NodeID, name string) error { return v.remove(dir, name, true) }

func (v *FS) remove(dir inode.NodeID, name string, isDir bool) error {
	parent, err := v.Nodes.Dir(dir)
	if err != nil {
		return err
	}
	return v.Editor.Vacate(inode.Link{Dir: parent, Name: name}, func() error {
		open, err := v.Editor.Remove(parent, name, isDir)
		v.Files.Unlinked(open, parent)
		return err
	})
}

// Rename moves an entry.
func (v *FS) Rename(fromDir inode.NodeID, from string, toDir inode.NodeID, to string, mode backing.RenameMode) error {
	src, err := v.Nodes.Dir(fromDir)
	dst, dstErr := v.Nodes.Dir(toDir)
	if err = cmp.Or(err, dstErr); err != nil {
		return err
	}
	if err := errors.Join(v.Gate.CheckWritable(), v.Members.CheckSameAudience(src, dst)); err != nil {
		return err
	}
	a, b := inode.Link{Dir: src, Name: from}, inode.Link{Dir: dst, Name: to}
	if err = v.prepareMove(a, b, mode); err == nil && mode == backing.Exchange {
		err = v.prepareMove(b, a, mode)
	}
	if err != nil {
		return err
	}
	move := func() error {
		replaced, err := v.Editor.Rename(a, b, mode)
		v.Files.Unlinked(replaced, dst)
		return err
	}
	if mode != backing.Exchange && isBackup(a, b) {
		return v.Editor.Vacate(a, move)
	}
	return move()
}

// isBackup reports whether a rename is that by which an editor keeps the old version.
func isBackup(from, to inode.Link) bool { return from.Dir == to.Dir && to.Name == from.Name+"~" }

// prepareMove stores the entry at from. If it is to take the place of content,
// it is first made as durable as that may be.
func (v *FS) prepareMove(from, to inode.Link, mode backing.RenameMode) error {
	n := from.Dir.Child(from.Name)
	if n == nil { // then we have no changes of it
		return nil
	}
	defer n.Release()
	if n.IsDir() {
		return nil
	}
	if mode != backing.Exchange && !isBackup(from, to) {
		v.Files.Succeed(n, to)
	}
	if old, err := v.Tree.Lookup(to.Dir, to.Name); err == nil {
		defer old.Release()
		if old.Attr().Size > 0 {
			return v.Files.Sync(n)
		}
	}
	return v.Files.Store(n)
}

// SyncDir makes a directory's entries survive a power cut.
func (v *FS) SyncDir(id inode.NodeID) error {
	n, err := v.Nodes.Dir(id)
	if err != nil || v.Gate.ReadOnly() != "" {
		return err
	}
	for _, child := range n.PendingChildren() {
		if err := v.Files.Sync(child); err != nil {
			return err
		}
	}
	return report.StorageError(errors.Join(v.Tree.SyncDir(n), v.Tree.SyncNode(n)))
}
