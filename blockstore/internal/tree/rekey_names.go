package tree

import (
	"context"
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/report"
)

// Entries are renamed here by their stored names alone. The name that an entry
// shows may hold text from the storage host, and must not be encrypted; see
// [names.Codec.Reencrypt].

// A nameRekeyer encrypts hidden names under the current name key.
type nameRekeyer struct {
	e     *Editor
	codec *names.Codec
}

// RekeyNames renames the entries of dir whose names are under an older key.
func (e *Editor) RekeyNames(ctx context.Context, dir *inode.Node) error {
	t := e.t
	r := nameRekeyer{e, t.members.Fresh().Codec}
	if !r.codec.Hidden() {
		return nil
	}
	var resolveErr error
	if r.codec.HasOldKeys() {
		resolveErr = t.lateEdits.resolve(dir)
	}
	l, err := t.List(dir)
	errs := []error{resolveErr, err}
	for _, entry := range l.Entries {
		if ctx.Err() == nil && entry.Stale {
			errs = append(errs, report.UnlessVanished(r.move(dir, entry, dir, 0)))
		}
	}
	return errors.Join(errs...)
}

// move puts an entry of the directory from into the directory to, under the
// current key. If its name is taken there, two directories are merged, and
// anything else is kept as a conflict copy.
func (r nameRekeyer) move(from *inode.Node, entry listing.Entry, to *inode.Node, depth int) error {
	taken, err := r.rename(from, entry, to, false)
	if !errors.Is(err, syscall.EEXIST) {
		return err
	}
	// A sync tool brings a directory back under its old name when somebody
	// added a file to it before they had the new key.
	if entry.IsDir && depth < MaxDepth {
		if err := r.merge(from, entry, to, taken, depth); !errors.Is(err, syscall.ENOTDIR) {
			return err
		}
	}
	_, err = r.rename(from, entry, to, true)
	return err
}

// rename returns the stored name that it gave the entry, or found taken.
func (r nameRekeyer) rename(from *inode.Node, entry listing.Entry, to *inode.Node, asConflict bool) (names.Stored, error) {
	t := r.e.t
	unlock, err := t.gate.lockToChange()
	if err != nil {
		return names.Stored{}, err
	}
	defer unlock()
	src, err := t.openDir(from)
	if err != nil {
		return names.Stored{}, err
	}
	defer src.Close()
	dst := src
	if to != from {
		if dst, err = t.openDir(to); err != nil {
			return names.Stored{}, err
		}
		defer dst.Close()
	}
	s, err := statEntry(inode.Link{Dir: from, Name: entry.Name, Stored: entry.Stored}, src)
	if err != nil {
		return names.Stored{}, err
	}
	target, _ := r.codec.Reencrypt(entry.Stored, entry.IsDir, listing.SidecarsOf(src))
	if asConflict {
		target = target.Beside(entry.Stored, entry.IsDir)
	}
	return target, keepingMtime(dst, func() error { return r.renameTo(s, to, dst, target) })
}

// renameTo gives the entry s the stored name target in the directory to, which is
// open as dst. It needs the gate locked for a change.
func (r nameRekeyer) renameTo(s storedEntry, to *inode.Node, dst *backing.Dir, target names.Stored) error {
	if err := r.e.writeSidecar(dst, target); err != nil {
		return err
	}
	if err := s.in.Rename(s.Stored, dst, target.Name, backing.NoReplace); err != nil {
		return err
	}
	renamed := listing.Entry{Name: s.Name, Stored: target.Name, IsDir: s.info.IsDir(), Form: names.Alternate}
	if r.codec.Encode(s.Name, renamed.IsDir).Name == target.Name {
		renamed.Form = names.Canonical
	}
	to.Index().Add(renamed)
	r.e.forgetStoredName(s)
	return nil
}

// merge moves all that is in the directory entry of from into the directory of to that
// is stored as target, and removes the former. It fails with ENOTDIR if they must stay apart.
func (r nameRekeyer) merge(from *inode.Node, entry listing.Entry, to *inode.Node, target names.Stored, depth int) error {
	t := r.e.t
	src, err := t.Lookup(from, entry.Name)
	if err != nil {
		return err
	}
	defer src.Release()
	name, _ := r.codec.Decode(target.Name, true, func(string) ([]byte, error) { return target.SidecarData, nil })
	dst, err := t.Lookup(to, name)
	if err != nil {
		return syscall.ENOTDIR
	}
	defer dst.Release()
	if src.State().Link.Stored != entry.Stored || dst.State().Link.Stored != target.Name || !src.IsDir() || !dst.IsDir() {
		return syscall.ENOTDIR
	}
	l, err := t.List(src)
	if err != nil {
		return err
	}
	for _, child := range l.Entries {
		if err := report.UnlessVanished(r.move(src, child, dst, depth+1)); err != nil {
			return err
		}
	}
	if _, err = r.e.Remove(from, entry.Name, true); errors.Is(err, syscall.ENOTEMPTY) { // it holds another tool's files
		return syscall.ENOTDIR
	}
	return err
}

// conceal gives the file n at s, which another program named, a hidden name with
// our ending. It needs the gate locked for a change.
func (r nameRekeyer) conceal(n *inode.Node, s storedEntry) error {
	target := r.codec.Conceal(s.Stored, false, listing.SidecarsOf(s.in))
	err := r.renameTo(s, s.Dir, s.in, target)
	if err == nil {
		r.e.t.nodes.Attach(n, inode.Link{Dir: s.Dir, Name: s.Name, Stored: target.Name})
	}
	return err
}
