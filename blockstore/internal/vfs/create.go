package vfs

import (
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/special"
	"pgpfs/blockstore/internal/tree"
)

// Create makes and opens a regular file, and takes a reference to it.
func (v *FS) Create(dir inode.NodeID, name string, perm uint32, owner inode.Owner) (*openfile.Handle, inode.Attr, error) {
	parent, err := v.Nodes.Dir(dir)
	if err != nil {
		return nil, inode.Attr{}, err
	}
	h, n, err := v.Files.Create(parent, name, perm, owner)
	if err != nil {
		return nil, inode.Attr{}, err
	}
	return h, n.Attr(), nil
}

// Mkdir makes a directory and takes a reference to it.
func (v *FS) Mkdir(dir inode.NodeID, name string, perm uint32, owner inode.Owner) (inode.Attr, error) {
	parent, err := v.Nodes.Dir(dir)
	if err != nil {
		return inode.Attr{}, err
	}
	// Directories must not take the room that saves count on.
	if err := v.Room.Check(1); err != nil && v.Gate.ReadOnly() == "" && !v.Tree.Exists(parent.Path()+"/"+name) {
		return inode.Attr{}, report.StorageError(err)
	}
	return v.attrOf(v.Editor.Mkdir(parent, name, perm&^syscall.S_IFMT, owner))
}

// Symlink makes a symbolic link and takes a reference to it.
func (v *FS) Symlink(dir inode.NodeID, name, target string, owner inode.Owner) (inode.Attr, error) {
	if len(target) > special.MaxTarget {
		return inode.Attr{}, syscall.ENAMETOOLONG
	}
	return v.createStored(dir, name, syscall.S_IFLNK|0o777, owner, []byte(target))
}

// Mknod makes an empty file, FIFO, socket or device, and takes a reference to it.
func (v *FS) Mknod(dir inode.NodeID, name string, mode uint32, device uint64, owner inode.Owner) (inode.Attr, error) {
	format := mode & syscall.S_IFMT
	if _, ok := inode.KindOf(format); !ok || format == syscall.S_IFLNK {
		return inode.Attr{}, syscall.EINVAL
	}
	var content []byte
	if format == syscall.S_IFCHR || format == syscall.S_IFBLK {
		content = special.EncodeDevice(device)
	}
	return v.createStored(dir, name, mode, owner, content)
}

func (v *FS) createStored(dir inode.NodeID, name string, mode uint32, owner inode.Owner, content []byte) (inode.Attr, error) {
	if err := tree.CheckName(name); err != nil {
		return inode.Attr{}, err
	}
	if mode&syscall.S_IFMT != syscall.S_IFREG && v.Members.Plain() { // it has only ordinary messages
		return inode.Attr{}, syscall.EPERM
	}
	parent, err := v.Nodes.Dir(dir)
	if err != nil {
		return inode.Attr{}, err
	}
	return v.attrOf(v.Files.CreateStored(parent, name, mode, owner, content))
}
