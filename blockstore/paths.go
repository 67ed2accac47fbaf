package blockstore

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"
	"syscall"

	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
)

const maxSymlinks = 40

// Cat writes the content of a file to w, following symlinks that stay in the
// vault. If it meets damage, what it has written until then is authentic.
func (v *Vault) Cat(ctx context.Context, at string, w io.Writer) error {
	for range maxSymlinks {
		n, err := v.tree.ResolveAny(at)
		if err != nil {
			return err
		}
		defer n.Release()
		if n.Format() != syscall.S_IFLNK {
			if err := v.files.CopyOut(ctx, n, w); err != nil {
				return fmt.Errorf("%s: %w", at, err)
			}
			return nil
		}
		target, err := v.special.Readlink(ctx, n)
		if err != nil {
			return fmt.Errorf("%s: %w", at, err)
		}
		next := path.Join(path.Dir(n.Path()), target)
		if path.IsAbs(target) || next == ".." || strings.HasPrefix(next, "../") {
			return fmt.Errorf("%s is a symlink to %s, which is outside the vault", at, target)
		}
		at = next
	}
	return &fs.PathError{Op: "find", Path: at, Err: syscall.ELOOP}
}

// A Description says who wrote a file and who can read it.
type Description struct {
	Path, Stored string // Stored is relative to the vault
	Size         int64
	// Signer is the member whose signature it bears, if any. Author differs
	// from it if that member only vouches for the content, and is then no more
	// than their claim.
	Signer, Author string
	// Readers is empty for another program's message.
	Readers []string
	// Stale says that the readers are not exactly today's members.
	Stale bool
}

// Describe authenticates a file and describes it.
func (v *Vault) Describe(ctx context.Context, at string) (Description, error) {
	n, err := v.tree.ResolveAny(at)
	if err != nil {
		return Description{}, err
	}
	defer n.Release()
	if n.IsDir() {
		return Description{}, &fs.PathError{Op: "describe", Path: at, Err: syscall.EISDIR}
	}
	m, err := v.tree.OpenMessage(n)
	if err != nil {
		return Description{}, err
	}
	defer m.Close()
	if err := m.Verify(ctx, n.Kind(), message.MayPrompt); err != nil {
		return Description{}, fmt.Errorf("%s: %w", at, v.log.Refuse(n.Path(), err))
	}
	d := Description{Path: n.Path(), Size: m.Size, Readers: members.OwnersOf(m.Roster, m.Header.Recipients)}
	d.Stored = path.Join(n.StoredDir(), n.State().Link.Stored)
	if signer, ok := m.Signer(); ok {
		d.Signer, d.Author = signer.String(), members.NameOf(m.Roster, m.Author())
	}
	d.Stale = members.Staleness(m.Roster, n, m.Header) != ""
	return d, nil
}
