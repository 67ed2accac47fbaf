package vfs

import (
	"bytes"
	"context"
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/xattrs"
	"pgpfs/openpgp"
)

// SetAttr changes a node's attributes and returns the result.
func (v *FS) SetAttr(ctx context.Context, id inode.NodeID, c inode.Change) (inode.Attr, error) {
	n, err := v.Nodes.Get(id)
	if err != nil {
		return inode.Attr{}, err
	}
	if err := v.Gate.CheckPermitted(); err != nil {
		return inode.Attr{}, err
	}
	if c.Size != nil {
		if err := v.Files.Truncate(ctx, n, *c.Size); err != nil {
			return inode.Attr{}, err
		}
	}
	if c.DropSetID && c.Perm == nil {
		c.Perm = inode.WithoutSetID(n.Attr().Mode)
	}
	if c.Perm != nil || c.UID != nil || c.GID != nil || c.Atime != nil || c.Mtime != nil {
		err = v.Files.SetMeta(n, c)
	}
	return v.attrOf(n, err)
}

// DropSetID is [inode.Change.DropSetID] alone, and reports whether there was anything to clear.
func (v *FS) DropSetID(id inode.NodeID) (bool, error) {
	n, err := v.Nodes.Get(id)
	if err != nil || inode.WithoutSetID(n.Attr().Mode) == nil {
		return false, err
	}
	_, err = v.SetAttr(v.Ctx, id, inode.Change{DropSetID: true})
	return true, err
}

// Xattrs returns the extended attributes of a node.
func (v *FS) Xattrs(ctx context.Context, id inode.NodeID) (map[string][]byte, error) {
	n, err := v.Nodes.Get(id)
	if err != nil {
		return nil, err
	}
	encoded, open := v.Files.Attrs(n)
	if !open && (n.IsDir() || n.State().HasAttrs) {
		m, err := v.openVerified(ctx, n)
		if err != nil {
			return nil, err
		}
		if m != nil {
			defer m.Close()
			encoded = m.Label.Attrs
		}
	}
	return xattrs.Decode(bytes.Clone(encoded))
}

// openVerified returns nil for a directory that has no attributes.
func (v *FS) openVerified(ctx context.Context, n *inode.Node) (*message.Stored, error) {
	m, err := v.Tree.OpenMessage(n)
	if m == nil {
		return nil, err
	}
	if err := tree.Verify(ctx, n, m, message.MayPrompt); err != nil {
		m.Close()
		return nil, v.Log.Refuse(n.Path(), err)
	}
	return m, nil
}

// EditXattrs has edit change the extended attributes of a regular file or a
// directory, and keeps the result unless edit fails. Together they may have
// about 8,000 bytes.
func (v *FS) EditXattrs(ctx context.Context, id inode.NodeID, edit func(attrs map[string][]byte) error) error {
	n, err := v.Nodes.Get(id)
	switch {
	case err != nil:
		return err
	case v.Members.Plain():
		return syscall.ENOTSUP
	case n.IsRegular():
		return v.Files.EditAttrs(ctx, n, func(encoded []byte) ([]byte, error) { return editEncoded(encoded, edit) })
	case !n.IsDir():
		return syscall.EPERM
	}
	for range tree.MaxAttempts {
		if err = v.editDirAttrs(ctx, n, edit); !errors.Is(err, tree.ErrChanged) && !errors.Is(err, tree.ErrOutdated) {
			break
		}
	}
	return err
}

func editEncoded(encoded []byte, edit func(map[string][]byte) error) ([]byte, error) {
	attrs, err := xattrs.Decode(bytes.Clone(encoded))
	if err != nil {
		return nil, err
	}
	if err := edit(attrs); err != nil {
		return nil, err
	}
	for name := range attrs {
		if len(name) > names.Max {
			return nil, syscall.ERANGE
		}
	}
	if encoded = xattrs.Encode(attrs); len(encoded) > openpgp.MaxAttrs {
		return nil, syscall.ENOSPC
	}
	return encoded, nil
}

func (v *FS) editDirAttrs(ctx context.Context, n *inode.Node, edit func(map[string][]byte) error) error {
	if err := v.Gate.CheckWritable(); err != nil {
		return err
	}
	to, err := v.Members.AudienceOf(n)
	if err != nil {
		return err
	}
	old, err := v.openVerified(ctx, n)
	if err != nil {
		return err
	}
	defer old.Close()
	if old.WouldWiden() {
		return v.Log.RefuseWidening(n.Path())
	}
	spec := v.Editor.SpecFor(n, old, to)
	if old != nil {
		spec.Label.Attrs = old.Label.Attrs
	}
	if spec.Label.Attrs, err = editEncoded(spec.Label.Attrs, edit); err != nil {
		return err
	}
	next, err := v.Messages.Compose(spec, bytes.NewReader(nil))
	if err != nil {
		return report.StorageError(err)
	}
	defer next.Close()
	return report.StorageError(v.Editor.Reinstall(n, old, next, false))
}
