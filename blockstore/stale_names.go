package blockstore

import (
	"context"
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

// Entries are renamed here by their stored names alone. The name that an entry
// shows may hold text from the storage host, and must not be encrypted; see
// [names.Codec.Reencrypt].

// A nameRekeyer encrypts hidden names under the current name key.
type nameRekeyer struct {
	v     *Vault
	codec *names.Codec
}

// rekeyNames renames the entries of dir whose names are under an older key.
func rekeyNames(ctx context.Context, v *Vault, dir *node) error {
	r := nameRekeyer{v, v.freshView().codec}
	if !r.codec.Hidden() {
		return nil
	}
	var settleErr error
	if r.codec.HasOldKeys() {
		settleErr = v.lateEdits.settle(dir)
	}
	entries, _, err := v.list(dir)
	errs := []error{settleErr, err}
	for _, e := range entries {
		if ctx.Err() == nil && e.stale {
			errs = append(errs, unlessVanished(r.move(dir, e, dir, 0)))
		}
	}
	return errors.Join(errs...)
}

// move puts the entry e of the directory from into the directory to, under the
// current key. If its name is taken there, two directories are merged, and
// anything else is kept as a conflict copy.
func (r nameRekeyer) move(from *node, e entry, to *node, depth int) error {
	taken, err := r.rename(from, e, to, false)
	if !errors.Is(err, syscall.EEXIST) {
		return err
	}
	// A sync tool brings a directory back under its old name when somebody
	// added a file to it before they had the new key.
	if e.isDir && depth < maxDepth {
		if err := r.merge(from, e, to, taken, depth); !errors.Is(err, syscall.ENOTDIR) {
			return err
		}
	}
	_, err = r.rename(from, e, to, true)
	return err
}

// rename returns the stored name that it gave the entry, or found taken.
func (r nameRekeyer) rename(from *node, e entry, to *node, asConflict bool) (names.Stored, error) {
	v := r.v
	unlock, err := v.lockToChange()
	if err != nil {
		return names.Stored{}, err
	}
	defer unlock()
	src, err := v.openDir(from)
	if err != nil {
		return names.Stored{}, err
	}
	defer src.Close()
	dst := src
	if to != from {
		if dst, err = v.openDir(to); err != nil {
			return names.Stored{}, err
		}
		defer dst.Close()
	}
	s, err := statSpot(link{from, e.name, e.stored}, src)
	if err != nil {
		return names.Stored{}, err
	}
	target, _ := r.codec.Reencrypt(e.stored, e.isDir, sidecarsOf(src))
	if asConflict {
		target = target.Beside(e.stored, e.isDir)
	}
	return target, keepingMtime(dst, func() error { return r.renameTo(s, to, dst, target) })
}

// renameTo gives the entry at s the stored name target in the directory to,
// which is open as dst. It needs the namespace locked.
func (r nameRekeyer) renameTo(s spot, to *node, dst *backing.Dir, target names.Stored) error {
	v := r.v
	if err := v.writeSidecar(dst, target); err != nil {
		return err
	}
	if err := s.in.Rename(s.stored, dst, target.Name, backing.NoReplace); err != nil {
		return err
	}
	renamed := entry{name: s.name, stored: target.Name, isDir: s.info.IsDir(), form: names.Alternate}
	if r.codec.Encode(s.name, renamed.isDir).Name == target.Name {
		renamed.form = names.Canonical
	}
	v.indexOf(to).add(renamed)
	v.forgetStoredName(s)
	return nil
}

// merge moves all that is in the directory e of from into the directory of to
// that is stored as target, and removes e. It fails with ENOTDIR if e must stay apart.
func (r nameRekeyer) merge(from *node, e entry, to *node, target names.Stored, depth int) error {
	v := r.v
	src, err := v.lookup(from, e.name)
	if err != nil {
		return err
	}
	defer v.release(src)
	name, _ := r.codec.Decode(target.Name, true, func(string) ([]byte, error) { return target.SidecarData, nil })
	dst, err := v.lookup(to, name)
	if err != nil {
		return syscall.ENOTDIR
	}
	defer v.release(dst)
	if !isStoredAs(v.tree, src, e.stored) || !isStoredAs(v.tree, dst, target.Name) || !src.isDir() || !dst.isDir() {
		return syscall.ENOTDIR
	}
	entries, _, err := v.list(src)
	if err != nil {
		return err
	}
	for _, child := range entries {
		if err := unlessVanished(r.move(src, child, dst, depth+1)); err != nil {
			return err
		}
	}
	if err = v.Rmdir(from.id, e.name); errors.Is(err, syscall.ENOTEMPTY) { // it holds another tool's files
		return syscall.ENOTDIR
	}
	return err
}

func isStoredAs(t *tree, n *node, stored string) bool {
	defer t.lock()()
	return n.someLink().stored == stored
}

// conceal gives the file n at s, which another program named, a hidden name with
// our ending. It needs the namespace locked.
func (r nameRekeyer) conceal(n *node, s spot) error {
	target := r.codec.Conceal(s.stored, false, sidecarsOf(s.in))
	err := r.renameTo(s, s.dir, s.in, target)
	if err == nil {
		r.v.tree.locked(func() { r.v.tree.attachLocked(n, link{s.dir, s.name, target.Name}) })
	}
	return err
}

func sidecarsOf(dir *backing.Dir) func(name string) ([]byte, error) {
	return (&sidecarReader{dir: dir}).read
}
