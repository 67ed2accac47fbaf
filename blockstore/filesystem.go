package blockstore

import (
	"context"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
)

// These are the operations of package vfs, in the exported types.

// Lookup finds a name in a directory and takes a reference to it. For another
// program's message it waits briefly for the size to be measured.
func (v *Vault) Lookup(dir NodeID, name string) (Attr, error) {
	return exportAttr(v.fs.Lookup(inode.NodeID(dir), name))
}

// Glance is [Vault.Lookup] for a listing: it never decrypts the entry, and so
// its result is more often provisional.
func (v *Vault) Glance(dir NodeID, name string) (Attr, error) {
	return exportAttr(v.fs.Glance(inode.NodeID(dir), name))
}

// Forget returns n references to a node.
func (v *Vault) Forget(id NodeID, n uint64) {
	v.fs.Forget(inode.NodeID(id), n)
}

// Attr describes a node as it is now.
func (v *Vault) Attr(id NodeID) (Attr, error) {
	return exportAttr(v.fs.Attr(inode.NodeID(id)))
}

// List returns the names in a directory, and the directory above it.
func (v *Vault) List(dir NodeID) (entries []string, parent NodeID, err error) {
	entries, above, err := v.fs.List(inode.NodeID(dir))
	return entries, NodeID(above), err
}

// Readlink returns the target of a symbolic link.
func (v *Vault) Readlink(ctx context.Context, id NodeID) (string, error) {
	return v.fs.Readlink(ctx, inode.NodeID(id))
}

// FollowLink is [Vault.Readlink] for the process pid, which may be 0, and a mount
// at mountPoint, an absolute path without symbolic links. It fails with EACCES if
// the link leads into the vault's own folder, where plaintext must never go.
func (v *Vault) FollowLink(ctx context.Context, id NodeID, mountPoint string, pid uint32) (string, error) {
	return v.fs.FollowLink(ctx, inode.NodeID(id), mountPoint, pid)
}

// OpenFile opens a regular file. Of flags, the access mode, [os.O_TRUNC] and
// [os.O_APPEND] count. It fails with EIO if the file cannot be authenticated, and with ESTALE
// if its name now leads to another file, and must be looked up again.
func (v *Vault) OpenFile(ctx context.Context, id NodeID, flags int) (*Handle, error) {
	h, err := v.fs.OpenFile(ctx, inode.NodeID(id), flags)
	return (*Handle)(h), err
}

// Create makes and opens a regular file, and takes a reference to it. It is
// stored by its first save. With an empty name it has none until [Vault.Link].
func (v *Vault) Create(dir NodeID, name string, perm uint32, owner Owner) (*Handle, Attr, error) {
	h, made, err := v.fs.Create(inode.NodeID(dir), name, perm, inode.Owner(owner))
	attr, err := exportAttr(made, err)
	return (*Handle)(h), attr, err
}

// Mkdir makes a directory and takes a reference to it.
func (v *Vault) Mkdir(dir NodeID, name string, perm uint32, owner Owner) (Attr, error) {
	return exportAttr(v.fs.Mkdir(inode.NodeID(dir), name, perm, inode.Owner(owner)))
}

// Symlink makes a symbolic link and takes a reference to it.
func (v *Vault) Symlink(dir NodeID, name, target string, owner Owner) (Attr, error) {
	return exportAttr(v.fs.Symlink(inode.NodeID(dir), name, target, inode.Owner(owner)))
}

// Mknod makes an empty file, FIFO, socket or device, and takes a reference to it.
func (v *Vault) Mknod(dir NodeID, name string, mode uint32, device uint64, owner Owner) (Attr, error) {
	return exportAttr(v.fs.Mknod(inode.NodeID(dir), name, mode, device, inode.Owner(owner)))
}

// Link gives a file another name and takes a reference to it.
func (v *Vault) Link(id, dir NodeID, name string) (Attr, error) {
	return exportAttr(v.fs.Link(inode.NodeID(id), inode.NodeID(dir), name))
}

// Unlink removes a name of anything but a directory.
func (v *Vault) Unlink(dir NodeID, name string) error {
	return v.fs.Unlink(inode.NodeID(dir), name)
}

// Rmdir removes an empty directory.
func (v *Vault) Rmdir(dir NodeID, name string) error {
	return v.fs.Rmdir(inode.NodeID(dir), name)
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
	return v.fs.Rename(inode.NodeID(fromDir), from, inode.NodeID(toDir), to, backing.RenameMode(mode))
}

// SyncDir makes a directory's entries survive a power cut.
func (v *Vault) SyncDir(id NodeID) error {
	return v.fs.SyncDir(inode.NodeID(id))
}

// SetAttr changes a node's attributes and returns the result.
func (v *Vault) SetAttr(ctx context.Context, id NodeID, c Change) (Attr, error) {
	return exportAttr(v.fs.SetAttr(ctx, inode.NodeID(id), inode.Change(c)))
}

// DropSetID is [Change.DropSetID] alone, and reports whether there was anything to clear.
func (v *Vault) DropSetID(id NodeID) (bool, error) {
	return v.fs.DropSetID(inode.NodeID(id))
}

// Xattrs returns the extended attributes of a node. They are part of its
// message, so they are encrypted and signed, and go wherever the vault goes.
func (v *Vault) Xattrs(ctx context.Context, id NodeID) (map[string][]byte, error) {
	return v.fs.Xattrs(ctx, inode.NodeID(id))
}

// EditXattrs has edit change the extended attributes of a regular file or a
// directory, and keeps the result unless edit fails. Together they may have
// about 8,000 bytes.
func (v *Vault) EditXattrs(ctx context.Context, id NodeID, edit func(attrs map[string][]byte) error) error {
	return v.fs.EditXattrs(ctx, inode.NodeID(id), edit)
}
