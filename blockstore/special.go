package blockstore

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"pgpfs/openpgp"
)

// Symlinks, FIFOs, sockets and devices are stored as messages like any file.

const (
	maxTarget  = 4095
	deviceSize = 8
)

// Symlink makes a symbolic link and takes a reference to it.
func (v *Vault) Symlink(dir NodeID, name, target string, owner Owner) (Attr, error) {
	if len(target) > maxTarget {
		return Attr{}, syscall.ENAMETOOLONG
	}
	return v.createStored(dir, name, syscall.S_IFLNK|0o777, owner, []byte(target))
}

// Mknod makes an empty file, FIFO, socket or device, and takes a reference to it.
func (v *Vault) Mknod(dir NodeID, name string, mode uint32, device uint64, owner Owner) (Attr, error) {
	var content []byte
	switch format := mode & syscall.S_IFMT; {
	case format == syscall.S_IFCHR || format == syscall.S_IFBLK:
		content = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, unix.Major(device)), unix.Minor(device))
	case format == syscall.S_IFLNK || !slices.Contains(formats[:], format):
		return Attr{}, syscall.EINVAL
	}
	return v.createStored(dir, name, mode, owner, content)
}

func (v *Vault) createStored(dir NodeID, name string, mode uint32, owner Owner, content []byte) (Attr, error) {
	if err := checkName(name); err != nil {
		return Attr{}, err
	}
	if mode&syscall.S_IFMT != syscall.S_IFREG && v.lastView().roster.Plain { // it has only ordinary messages
		return Attr{}, syscall.EPERM
	}
	f, err := v.createPending(dir, name, mode, owner)
	if err != nil {
		return Attr{}, err
	}
	if _, err = f.write(content, 0); err == nil {
		err = f.save(saving{whole: true})
	}
	if err != nil {
		f.revert()
		v.release(f.node)
	}
	f.mu.Unlock()
	f.unuse()
	if err != nil {
		return Attr{}, err
	}
	return v.completeAttr(f.node), nil
}

// Readlink returns the target of a symbolic link.
func (v *Vault) Readlink(ctx context.Context, id NodeID) (string, error) {
	n, err := v.tree.node(id)
	if err != nil {
		return "", err
	}
	if n.format != syscall.S_IFLNK {
		return "", syscall.EINVAL
	}
	target, err := v.readSmall(ctx, n, fully)
	return string(target), err
}

func (n *node) isDevice() bool { return n.format == syscall.S_IFCHR || n.format == syscall.S_IFBLK }

// deviceOf returns 0 for a device whose message is refused.
func (v *Vault) deviceOf(n *node) uint64 {
	ctx, cancel := context.WithTimeout(v.ctx, reconcileTimeout)
	defer cancel()
	content, err := v.readSmall(ctx, n, quietly)
	if err != nil || len(content) != deviceSize {
		return 0
	}
	return unix.Mkdev(binary.BigEndian.Uint32(content), binary.BigEndian.Uint32(content[4:]))
}

// readSmall returns the content of a symlink or device, which the node then keeps.
func (v *Vault) readSmall(ctx context.Context, n *node, how manner) ([]byte, error) {
	m, err := v.openVersion(n)
	if err != nil {
		return nil, err
	}
	defer m.close()
	if formatOf(m.header.Kind) != n.format {
		return nil, syscall.ESTALE
	}
	if err := m.verifyFor(ctx, n, how); err != nil {
		return nil, v.refuse(n, err)
	}
	if m.content != nil {
		return m.content, nil
	}
	if m.size > maxTarget {
		return nil, v.refuse(n, fmt.Errorf("%w: it is too long for its kind", openpgp.ErrCorrupt))
	}
	known := *m.verified
	if known.content, err = io.ReadAll(m.plaintext()); err != nil {
		return nil, v.refuse(n, err)
	}
	v.tree.locked(func() { n.verified = &known })
	return known.content, nil
}
