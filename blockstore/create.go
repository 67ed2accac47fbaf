package blockstore

import (
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/special"
	"pgpfs/blockstore/internal/tree"
)

// Create makes and opens a regular file, and takes a reference to it. It is
// stored by its first save. With an empty name it has none until [Vault.Link].
func (v *Vault) Create(dir NodeID, name string, perm uint32, owner Owner) (*Handle, Attr, error) {
	parent, err := v.nodes.Dir(dir)
	if err != nil {
		return nil, Attr{}, err
	}
	h, n, err := v.files.Create(parent, name, perm, owner)
	if err != nil {
		return nil, Attr{}, err
	}
	return h, n.Attr(), nil
}

// Mkdir makes a directory and takes a reference to it.
func (v *Vault) Mkdir(dir NodeID, name string, perm uint32, owner Owner) (Attr, error) {
	parent, err := v.nodes.Dir(dir)
	if err != nil {
		return Attr{}, err
	}
	// Directories must not take the room that saves count on.
	if err := v.room.Check(1); err != nil && v.gate.ReadOnly() == "" && !v.tree.Exists(parent.Path()+"/"+name) {
		return Attr{}, report.StorageError(err)
	}
	return v.attrOf(v.editor.Mkdir(parent, name, perm&^syscall.S_IFMT, owner))
}

// Symlink makes a symbolic link and takes a reference to it.
func (v *Vault) Symlink(dir NodeID, name, target string, owner Owner) (Attr, error) {
	if len(target) > special.MaxTarget {
		return Attr{}, syscall.ENAMETOOLONG
	}
	return v.createStored(dir, name, syscall.S_IFLNK|0o777, owner, []byte(target))
}

// Mknod makes an empty file, FIFO, socket or device, and takes a reference to it.
func (v *Vault) Mknod(dir NodeID, name string, mode uint32, device uint64, owner Owner) (Attr, error) {
	format := mode & syscall.S_IFMT
	if _, ok := inode.KindOf(format); !ok || format == syscall.S_IFLNK {
		return Attr{}, syscall.EINVAL
	}
	var content []byte
	if format == syscall.S_IFCHR || format == syscall.S_IFBLK {
		content = special.EncodeDevice(device)
	}
	return v.createStored(dir, name, mode, owner, content)
}

func (v *Vault) createStored(dir NodeID, name string, mode uint32, owner Owner, content []byte) (Attr, error) {
	if err := tree.CheckName(name); err != nil {
		return Attr{}, err
	}
	if mode&syscall.S_IFMT != syscall.S_IFREG && v.members.Plain() { // it has only ordinary messages
		return Attr{}, syscall.EPERM
	}
	parent, err := v.nodes.Dir(dir)
	if err != nil {
		return Attr{}, err
	}
	return v.attrOf(v.files.CreateStored(parent, name, mode, owner, content))
}
