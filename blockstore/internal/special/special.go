// Package special reads the entries that are neither files nor directories.
//
// A symlink, FIFO, socket or device is stored as a message like any file. Its
// content is the link's target, the device's number, or nothing. This package also
// tells whether a symlink leads into the vault's own folder, where a program that
// followed it would write plaintext.
package special

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"path"
	"syscall"

	"golang.org/x/sys/unix"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/symlinks"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/openpgp"
)

const (
	// MaxTarget is the length of the longest target of a symlink.
	MaxTarget  = 4095
	deviceSize = 8
)

// EncodeDevice returns the content of a device's message.
func EncodeDevice(device uint64) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, unix.Major(device)), unix.Minor(device))
}

// A Reader reads the special entries of one vault. It is safe for concurrent use.
type Reader struct {
	tree  *tree.Tree
	log   *report.Log
	vault string
}

// NewReader returns a reader for t, which is stored in the folder vault.
func NewReader(t *tree.Tree, log *report.Log, vault string) *Reader { return &Reader{t, log, vault} }

// Readlink returns the target of a symlink.
func (r *Reader) Readlink(ctx context.Context, n *inode.Node) (string, error) {
	if n.Format() != syscall.S_IFLNK {
		return "", syscall.EINVAL
	}
	target, err := r.read(ctx, n, message.MayPrompt)
	return string(target), err
}

// Device authenticates a special entry, and returns its device number, or 0 if it has none.
func (r *Reader) Device(ctx context.Context, n *inode.Node, policy message.PromptPolicy) (uint64, error) {
	content, err := r.read(ctx, n, policy)
	if err != nil || !n.IsDevice() || len(content) != deviceSize {
		return 0, err
	}
	return unix.Mkdev(binary.BigEndian.Uint32(content), binary.BigEndian.Uint32(content[4:])), nil
}

// read returns the content of n, which the node then keeps.
func (r *Reader) read(ctx context.Context, n *inode.Node, policy message.PromptPolicy) ([]byte, error) {
	m, err := r.tree.OpenMessage(n)
	if err != nil {
		return nil, err
	}
	defer m.Close()
	if inode.FormatOf(m.Header.Kind) != n.Format() {
		return nil, syscall.ESTALE
	}
	if err := tree.Verify(ctx, n, m, policy); err != nil {
		return nil, r.log.Refuse(n.Path(), err)
	}
	if m.Content != nil {
		return m.Content, nil
	}
	if m.Size > MaxTarget {
		return nil, r.log.Refuse(n.Path(), fmt.Errorf("%w: it is too long for its kind", openpgp.ErrCorrupt))
	}
	content, err := io.ReadAll(m.Plaintext())
	if err != nil {
		return nil, r.log.Refuse(n.Path(), err)
	}
	n.SetVerified(m.WithContent(content))
	return content, nil
}

// Follow is Readlink for the process pid, which may be 0, and a mount at mountPoint.
// It fails with EACCES if the link leads into the vault's own folder.
func (r *Reader) Follow(ctx context.Context, n *inode.Node, mountPoint string, pid uint32) (string, error) {
	target, err := r.Readlink(ctx, n)
	if err != nil {
		return "", err
	}
	resolver := r.resolver(ctx)
	resolver.MountPoint, resolver.PID = mountPoint, pid
	for _, l := range n.Links() { // the kernel does not say which of its names is meant
		dir := l.Dir.Path()
		enters, err := resolver.EntersVault(ctx, dir, target)
		if err != nil {
			return "", r.log.Refuse(n.Path(), err)
		}
		if enters {
			err := fmt.Errorf("it leads to %s, in the vault's own folder, where a write would not be encrypted; remove the link", target)
			r.log.Failure(path.Join(dir, l.Name), "symlink not followed", err)
			return "", report.WithErrno(syscall.EACCES, err)
		}
	}
	return target, nil
}

func (r *Reader) resolver(ctx context.Context) symlinks.Resolver {
	return symlinks.Resolver{Vault: r.vault, Readlink: func(at string) (target string) {
		if n, err := r.tree.Resolve(at); err == nil {
			target, _ = r.Readlink(ctx, n)
			n.Release()
		}
		return target
	}}
}

// LinkIntoVault returns a note if n, at the path at, is a symlink that may lead into the vault's folder.
func (r *Reader) LinkIntoVault(ctx context.Context, n *inode.Node, at string) (note report.Problem, found bool) {
	target, err := r.Readlink(ctx, n)
	if err != nil { // it is something else, or else the caller reports that
		return note, false
	}
	found, _ = r.resolver(ctx).MayEnterVault(ctx, path.Dir(at), target)
	return report.Problem{
		Path: at, Kind: report.KindSymlink,
		Detail: "a symlink to " + target + ", which can lead into the vault's own folder, where a write would not be encrypted; remove it",
	}, found
}
