package vfs

import (
	"context"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/openfile"
)

// Lookup finds a name in a directory and takes a reference to it.
func (v *FS) Lookup(dir inode.NodeID, name string) (inode.Attr, error) {
	n, err := v.lookup(dir, name)
	return v.attrOf(n, err)
}

// Glance is [FS.Lookup] for a listing: it never decrypts the entry, and so its result is more often provisional.
func (v *FS) Glance(dir inode.NodeID, name string) (inode.Attr, error) {
	n, err := v.lookup(dir, name)
	if err != nil {
		return inode.Attr{}, err
	}
	attr := n.Attr()
	attr.Provisional = attr.Provisional || n.IsDevice() || v.Journals.MayOutdate(n, attr)
	return attr, nil
}

func (v *FS) lookup(dir inode.NodeID, name string) (*inode.Node, error) {
	parent, err := v.Nodes.Dir(dir)
	if err != nil {
		return nil, err
	}
	v.Tree.NoticeLateEdits(parent)
	return v.Tree.Lookup(parent, name)
}

// Forget returns n references to a node.
func (v *FS) Forget(id inode.NodeID, n uint64) { v.Nodes.Forget(id, n) }

// Attr describes a node as it is now.
func (v *FS) Attr(id inode.NodeID) (inode.Attr, error) {
	n, err := v.Nodes.Get(id)
	if err == nil {
		err = v.Tree.Refresh(n)
	}
	return v.attrOf(n, err)
}

// attrOf returns the attributes of n with what only its content can tell, unless err is set.
func (v *FS) attrOf(n *inode.Node, err error) (inode.Attr, error) {
	if err != nil {
		return inode.Attr{}, err
	}
	attr := n.Attr()
	switch {
	case n.IsDevice():
		ctx, cancel := context.WithTimeout(v.Ctx, message.BriefWait)
		defer cancel()
		attr.Device, _ = v.Special.Device(ctx, n, message.NoPrompt) // one that is refused has the number 0
	case attr.Provisional:
		v.Sizer.Measure(n)
		attr = n.Attr()
	}
	return v.Journals.Correct(n, attr), nil
}

// List returns the names in a directory, and the directory above it.
func (v *FS) List(dir inode.NodeID) (entries []string, parent inode.NodeID, err error) {
	n, err := v.Nodes.Dir(dir)
	if err != nil {
		return nil, 0, err
	}
	v.Tree.NoticeLateEdits(n)
	if entries, err = v.Tree.Names(n); err != nil {
		return nil, 0, err
	}
	if state := n.State(); state.Named {
		return entries, state.Link.Dir.ID(), nil
	}
	return entries, inode.RootID, nil
}

// Readlink returns the target of a symbolic link.
func (v *FS) Readlink(ctx context.Context, id inode.NodeID) (string, error) {
	n, err := v.Nodes.Get(id)
	if err != nil {
		return "", err
	}
	return v.Special.Readlink(ctx, n)
}

// FollowLink is [FS.Readlink] for the process pid, which may be 0, and a mount
// at mountPoint, an absolute path without symbolic links. It fails with EACCES if
// the link leads into the vault's own folder, where plaintext must never go.
func (v *FS) FollowLink(ctx context.Context, id inode.NodeID, mountPoint string, pid uint32) (string, error) {
	n, err := v.Nodes.Get(id)
	if err != nil {
		return "", err
	}
	return v.Special.Follow(ctx, n, mountPoint, pid)
}

// OpenFile opens a regular file.
func (v *FS) OpenFile(ctx context.Context, id inode.NodeID, flags int) (*openfile.Handle, error) {
	n, err := v.Nodes.Get(id)
	if err != nil {
		return nil, err
	}
	return v.Files.Open(ctx, n, flags)
}
