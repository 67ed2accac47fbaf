package blockstore

import (
	"context"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
)

// Lookup finds a name in a directory and takes a reference to it. For another
// program's message it waits briefly for the size to be measured.
func (v *Vault) Lookup(dir NodeID, name string) (Attr, error) {
	n, err := v.lookup(dir, name)
	return v.attrOf(n, err)
}

// Glance is [Vault.Lookup] for a listing: it never decrypts the entry, and so
// its result is more often provisional.
func (v *Vault) Glance(dir NodeID, name string) (Attr, error) {
	n, err := v.lookup(dir, name)
	if err != nil {
		return Attr{}, err
	}
	attr := n.Attr()
	attr.Provisional = attr.Provisional || n.IsDevice() || v.journals.MayOutdate(n, attr)
	return attr, nil
}

func (v *Vault) lookup(dir NodeID, name string) (*inode.Node, error) {
	parent, err := v.nodes.Dir(dir)
	if err != nil {
		return nil, err
	}
	v.tree.NoticeLateEdits(parent)
	return v.tree.Lookup(parent, name)
}

// Forget returns n references to a node.
func (v *Vault) Forget(id NodeID, n uint64) { v.nodes.Forget(id, n) }

// Attr describes a node as it is now.
func (v *Vault) Attr(id NodeID) (Attr, error) {
	n, err := v.nodes.Get(id)
	if err == nil {
		err = v.tree.Refresh(n)
	}
	return v.attrOf(n, err)
}

// attrOf returns the attributes of n with what only its content can tell, unless err is set.
func (v *Vault) attrOf(n *inode.Node, err error) (Attr, error) {
	if err != nil {
		return Attr{}, err
	}
	attr := n.Attr()
	switch {
	case n.IsDevice():
		ctx, cancel := context.WithTimeout(v.ctx, message.BriefWait)
		defer cancel()
		attr.Device, _ = v.special.Device(ctx, n, message.NoPrompt) // one that is refused has the number 0
	case attr.Provisional:
		v.sizer.Measure(n)
		attr = n.Attr()
	}
	return v.journals.Correct(n, attr), nil
}

// List returns the names in a directory, and the directory above it.
func (v *Vault) List(dir NodeID) (entries []string, parent NodeID, err error) {
	n, err := v.nodes.Dir(dir)
	if err != nil {
		return nil, 0, err
	}
	v.tree.NoticeLateEdits(n)
	if entries, err = v.tree.Names(n); err != nil {
		return nil, 0, err
	}
	if state := n.State(); state.Named {
		return entries, state.Link.Dir.ID(), nil
	}
	return entries, Root, nil
}

// Readlink returns the target of a symbolic link.
func (v *Vault) Readlink(ctx context.Context, id NodeID) (string, error) {
	n, err := v.nodes.Get(id)
	if err != nil {
		return "", err
	}
	return v.special.Readlink(ctx, n)
}

// FollowLink is [Vault.Readlink] for the process pid, which may be 0, and a mount
// at mountPoint, an absolute path without symbolic links. It fails with EACCES if
// the link leads into the vault's own folder, where plaintext must never go.
func (v *Vault) FollowLink(ctx context.Context, id NodeID, mountPoint string, pid uint32) (string, error) {
	n, err := v.nodes.Get(id)
	if err != nil {
		return "", err
	}
	return v.special.Follow(ctx, n, mountPoint, pid)
}

// OpenFile opens a regular file. Of flags, the access mode, [os.O_TRUNC] and
// [os.O_APPEND] count. It fails with EIO if the file cannot be authenticated, and with ESTALE
// if its name now leads to another file, and must be looked up again.
func (v *Vault) OpenFile(ctx context.Context, id NodeID, flags int) (*Handle, error) {
	n, err := v.nodes.Get(id)
	if err != nil {
		return nil, err
	}
	return v.files.Open(ctx, n, flags)
}
