package blockstore

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"pgpfs/blockstore/internal/names"
	"pgpfs/keys"
)

const maxSymlinks = 40

// resolve returns the node at a slash-separated path, with a reference.
func (v *Vault) resolve(at string) (*node, error) { return v.resolveWith(at, v.lookup) }

func (v *Vault) resolveWith(at string, step func(dir *node, name string) (*node, error)) (*node, error) {
	n := v.tree.root
	for name := range strings.SplitSeq(path.Clean(at), "/") {
		if name == "" || name == "." {
			continue
		}
		next, err := (*node)(nil), error(syscall.ENOTDIR)
		if n.isDir() {
			next, err = step(n, name)
		}
		v.release(n)
		if err != nil {
			return nil, &fs.PathError{Op: "find", Path: at, Err: err}
		}
		n = next
	}
	return n, nil
}

// resolveAny is resolve for a path that the user typed, who may have had only
// the stored one at hand.
func (v *Vault) resolveAny(at string) (*node, error) {
	n, err := v.resolve(at)
	if errors.Is(err, syscall.ENOENT) {
		if n, storedErr := v.resolveWith(at, v.lookupStored); storedErr == nil {
			return n, nil
		}
	}
	return n, err
}

func (v *Vault) lookupStored(dir *node, stored string) (*node, error) {
	entries, _, err := v.list(dir)
	i := slices.IndexFunc(entries, func(e entry) bool { return e.stored == stored })
	if i < 0 {
		return nil, cmp.Or(err, error(syscall.ENOENT))
	}
	return v.lookup(dir, entries[i].name)
}

// Cat writes the content of a file to w, following symlinks that stay in the
// vault. If it meets damage, what it has written until then is authentic.
func (v *Vault) Cat(ctx context.Context, at string, w io.Writer) error {
	for range maxSymlinks {
		n, err := v.resolveAny(at)
		if err != nil {
			return err
		}
		defer v.release(n)
		if n.format != syscall.S_IFLNK {
			if err := v.copyOut(ctx, n, w); err != nil {
				return fmt.Errorf("%s: %w", at, err)
			}
			return nil
		}
		target, err := v.Readlink(ctx, n.id)
		if err != nil {
			return fmt.Errorf("%s: %w", at, err)
		}
		next := path.Join(path.Dir(v.tree.path(n)), target)
		if path.IsAbs(target) || next == ".." || strings.HasPrefix(next, "../") {
			return fmt.Errorf("%s is a symlink to %s, which is outside the vault", at, target)
		}
		at = next
	}
	return &fs.PathError{Op: "find", Path: at, Err: syscall.ELOOP}
}

func (v *Vault) copyOut(ctx context.Context, n *node, w io.Writer) error {
	if n.isDir() {
		return syscall.EISDIR
	}
	if n.format != syscall.S_IFREG {
		return errors.New("not a regular file")
	}
	h, err := v.OpenFile(ctx, n.id, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer h.Close()
	size := v.tree.attr(n).Size
	_, err = copySized(w, io.NewSectionReader(h, 0, size), size)
	return err
}

// copySized copies in large steps without costing a small file a large buffer.
func copySized(w io.Writer, r io.Reader, size int64) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, make([]byte, min(size+512, 512<<10)))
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
	n, err := v.resolveAny(at)
	if err != nil {
		return Description{}, err
	}
	defer v.release(n)
	if n.isDir() {
		return Description{}, &fs.PathError{Op: "describe", Path: at, Err: syscall.EISDIR}
	}
	m, err := v.openVersion(n)
	if err != nil {
		return Description{}, err
	}
	defer m.close()
	if err := m.verify(ctx, n.kind(), fully); err != nil {
		return Description{}, fmt.Errorf("%s: %w", at, v.refuse(n, err))
	}
	d := Description{Path: v.tree.path(n), Size: m.size, Readers: namesOf(m.roster, m.header.Recipients)}
	v.tree.locked(func() { d.Stored = n.someLink().stored })
	d.Stored = path.Join(v.tree.directoryPath(n), d.Stored)
	if signer, ok := m.signer(); ok {
		d.Signer, d.Author = signer.String(), nameOf(m.roster, m.authorFingerprint())
	}
	d.Stale = v.staleness(n, m) != ""
	return d, nil
}

// staleness says how the recipients of our message differ from today's, or is empty.
func (v *Vault) staleness(n *node, m *version) string {
	want, err := m.roster.Recipients(v.tree.directoryPath(n))
	if err != nil || !m.header.Stored {
		return ""
	}
	var faults []string
	missing, surplus := compareRecipients(m.header, want)
	if len(missing) > 0 {
		faults = append(faults, "not encrypted to the current key of "+strings.Join(namesOf(m.roster, missing), ", "))
	}
	if len(surplus) > 0 {
		faults = append(faults, "still encrypted to a key that is no longer in use, of "+strings.Join(namesOf(m.roster, surplus), ", "))
	}
	return strings.Join(faults, "; ")
}

func namesOf(roster *keys.Roster, keyIDs []uint64) (people []string) {
	for _, id := range keyIDs {
		name := fmt.Sprintf("unknown key %016X", id)
		if member, ok := roster.Owner(id); ok {
			name = member.String()
		}
		if !slices.Contains(people, name) {
			people = append(people, name)
		}
	}
	return people
}

func nameOf(roster *keys.Roster, fingerprint []byte) string {
	wanted := strings.ToUpper(hex.EncodeToString(fingerprint))
	for _, member := range slices.Concat(roster.Members, roster.Former) {
		if member.Fingerprint == wanted {
			return member.String()
		}
	}
	return wanted
}

// Conflicts returns the paths of all conflict copies, ours and sync tools'.
func (v *Vault) Conflicts(ctx context.Context) (paths []string, err error) {
	v.observing.RLock()
	defer v.observing.RUnlock()
	if v.ctx.Err() != nil {
		return nil, fs.ErrClosed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(v.ctx, cancel)()
	j := v.newJob(ctx, nil)
	j.walk(v.tree.root, "", visitor{listed: func(dir string, entries []entry, _ []string) {
		for _, e := range entries {
			if names.IsConflict(e.name) {
				paths = append(paths, path.Join(dir, e.name))
			}
		}
	}})
	return paths, ctx.Err()
}
