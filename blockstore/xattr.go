package blockstore

import (
	"bytes"
	"context"
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/xattrs"
	"pgpfs/openpgp"
)

// Xattrs returns the extended attributes of a node. They are part of its
// message, so they are encrypted and signed, and go wherever the vault goes.
func (v *Vault) Xattrs(ctx context.Context, id NodeID) (map[string][]byte, error) {
	n, err := v.tree.node(id)
	if err != nil {
		return nil, err
	}
	encoded, err := v.encodedXattrs(ctx, n)
	if err != nil {
		return nil, err
	}
	return xattrs.Decode(bytes.Clone(encoded))
}

func (v *Vault) encodedXattrs(ctx context.Context, n *node) (encoded []byte, err error) {
	var m *version
	if n.isDir() {
		if m, err = v.openDirAttrs(n); m == nil {
			return nil, err
		}
	} else {
		if open, _ := v.withFile(n, func(f *file) error { encoded = f.attrs; return nil }); open {
			return encoded, nil
		}
		var has bool
		if v.tree.locked(func() { has = n.hasAttrs }); !has {
			return nil, nil
		}
		if m, err = v.openVersion(n); err != nil {
			return nil, err
		}
	}
	defer m.close()
	if err := m.verifyFor(ctx, n, fully); err != nil {
		return nil, v.refuse(n, err)
	}
	return m.label.Attrs, nil
}

// EditXattrs has edit change the extended attributes of a regular file or a
// directory, and keeps the result unless edit fails. Together they may have
// about 8,000 bytes.
func (v *Vault) EditXattrs(ctx context.Context, id NodeID, edit func(attrs map[string][]byte) error) error {
	n, err := v.tree.node(id)
	switch {
	case err != nil:
		return err
	case v.lastView().roster.Plain:
		return syscall.ENOTSUP
	case n.isDir():
		return v.editDirAttrs(ctx, n, edit)
	case n.format != syscall.S_IFREG:
		return syscall.EPERM
	}
	return v.edit(ctx, n, false, func(f *file) error {
		encoded, err := editEncoded(f.attrs, edit)
		if err != nil || bytes.Equal(encoded, f.attrs) {
			return err
		}
		return f.setAttrs(encoded)
	})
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

// openDirAttrs opens the message with a directory's attributes, or returns nil if it has none.
func (v *Vault) openDirAttrs(n *node) (*version, error) {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	dir, err := v.openDir(n)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	m, err := v.openMessage(dir, names.DirAttrs)
	if backing.Missing(err) {
		return nil, nil
	}
	return m, err
}

func (v *Vault) editDirAttrs(ctx context.Context, n *node, edit func(map[string][]byte) error) (err error) {
	for range maxAttempts {
		if err = v.tryEditDirAttrs(ctx, n, edit); !errors.Is(err, errChanged) && !errors.Is(err, errOutdated) {
			break
		}
	}
	return err
}

func (v *Vault) tryEditDirAttrs(ctx context.Context, n *node, edit func(map[string][]byte) error) error {
	if err := v.writable(); err != nil {
		return err
	}
	to, err := v.audienceOf(n)
	if err != nil {
		return err
	}
	old, err := v.openDirAttrs(n)
	if err != nil {
		return err
	}
	defer old.close()
	b := v.blueprintFor(n, old, to)
	if old != nil {
		if err := old.verifyFor(ctx, n, fully); err != nil {
			return v.refuse(n, err)
		}
		if err := refuseWidening(n, old); err != nil {
			return err
		}
		b.label.Attrs = old.label.Attrs
	}
	if b.label.Attrs, err = editEncoded(b.label.Attrs, edit); err != nil {
		return err
	}
	next, err := v.compose(b, bytes.NewReader(nil))
	if err != nil {
		return storageError(err)
	}
	defer next.close()
	return storageError(v.installDirAttrs(n, old, next, false))
}

// installDirAttrs puts next in the place of old, which may be nil.
func (v *Vault) installDirAttrs(n *node, old, next *version, anyAudience bool) error {
	if err := errors.Join(next.file.SetMeta(companionMeta()), next.file.Sync()); err != nil {
		return err
	}
	unlock, err := v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	if !anyAudience && !v.isAudienceOf(n, next.draft.audience) {
		return errOutdated
	}
	dir, err := v.openDir(n)
	if err != nil {
		return err
	}
	defer dir.Close()
	current, err := v.openMessage(dir, names.DirAttrs)
	if err != nil && !backing.Missing(err) {
		return err
	}
	current.close()
	if (current == nil) != (old == nil) || old != nil && !old.sameMessage(current) {
		return errChanged
	}
	return keepingMtime(dir, func() error { return next.draft.temp.Install(dir, names.DirAttrs, backing.Replace) })
}
