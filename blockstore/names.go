package blockstore

import (
	"cmp"
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/report"
)

// Link gives a file another name and takes a reference to it.
func (v *Vault) Link(id, dir NodeID, name string) (Attr, error) {
	n, err := v.nodes.Get(id)
	parent, dirErr := v.nodes.Dir(dir)
	if err = cmp.Or(err, dirErr); err != nil {
		return Attr{}, err
	}
	if n.IsDir() {
		return Attr{}, syscall.EPERM
	}
	if err := errors.Join(v.gate.CheckWritable(), v.members.CheckSameAudience(n, parent)); err != nil {
		return Attr{}, err
	}
	if err := v.files.Link(n, parent, name); err != nil {
		return Attr{}, err
	}
	return v.attrOf(n.Ref(), nil)
}

// Unlink removes a name of anything but a directory.
func (v *Vault) Unlink(dir NodeID, name string) error { return v.remove(dir, name, false) }

// Rmdir removes an empty directory.
func (v *Vault) Rmdir(dir NodeID, name string) error { return v.remove(dir, name, true) }

func (v *Vault) remove(dir NodeID, name string, isDir bool) error {
	parent, err := v.nodes.Dir(dir)
	if err != nil {
		return err
	}
	return v.editor.Vacate(inode.Link{Dir: parent, Name: name}, func() error {
		open, err := v.editor.Remove(parent, name, isDir)
		v.files.Unlinked(open, parent)
		return err
	})
}

// RenameMode says what [Vault.Rename] does with an entry at the new name.
type RenameMode uint8

// The modes of rename(2).
const (
	Replace   = RenameMode(backing.Replace)   // remove it
	NoReplace = RenameMode(backing.NoReplace) // fail with EEXIST
	Exchange  = RenameMode(backing.Exchange)  // give it the old name
)

// Rename moves an entry. Open handles are not affected.
func (v *Vault) Rename(fromDir NodeID, from string, toDir NodeID, to string, mode RenameMode) error {
	src, err := v.nodes.Dir(fromDir)
	dst, dstErr := v.nodes.Dir(toDir)
	if err = cmp.Or(err, dstErr); err != nil {
		return err
	}
	if err := errors.Join(v.gate.CheckWritable(), v.members.CheckSameAudience(src, dst)); err != nil {
		return err
	}
	a, b := inode.Link{Dir: src, Name: from}, inode.Link{Dir: dst, Name: to}
	if err = v.prepareMove(a, b, mode); err == nil && mode == Exchange {
		err = v.prepareMove(b, a, mode)
	}
	if err != nil {
		return err
	}
	move := func() error {
		replaced, err := v.editor.Rename(a, b, backing.RenameMode(mode))
		v.files.Unlinked(replaced, dst)
		return err
	}
	if src == dst && to == from+"~" && mode != Exchange { // an editor's backup
		return v.editor.Vacate(a, move)
	}
	return move()
}

// prepareMove stores the entry at from. If it is to take the place of content,
// it is first made as durable as that may be.
func (v *Vault) prepareMove(from, to inode.Link, mode RenameMode) error {
	n := from.Dir.Child(from.Name)
	if n == nil { // then we have no changes of it
		return nil
	}
	defer n.Release()
	if n.IsDir() {
		return nil
	}
	if old, err := v.tree.Lookup(to.Dir, to.Name); err == nil {
		defer old.Release()
		if mode == Replace && to.Name != from.Name+"~" {
			v.files.Succeed(n, old)
		}
		if old.Attr().Size > 0 {
			return v.files.Sync(n)
		}
	}
	return v.files.Store(n)
}

// SyncDir makes a directory's entries survive a power cut.
func (v *Vault) SyncDir(id NodeID) error {
	n, err := v.nodes.Dir(id)
	if err != nil || v.gate.ReadOnly() != "" {
		return err
	}
	for _, child := range n.PendingChildren() {
		if err := v.files.Sync(child); err != nil {
			return err
		}
	}
	return report.StorageError(errors.Join(v.tree.SyncDir(n), v.tree.SyncNode(n)))
}
