package blockstore

import (
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/names"
)

// isStale reports whether an entry's name is encrypted, but not as it would be today.
func (e entry) isStale(codec *names.Codec) bool {
	return codec.Hidden() && e.form == names.Alternate && !codec.IsForeign(e.stored, e.isDir)
}

// renameStale encrypts the names in a directory under the current name key.
func (j *job) renameStale(dir *node) error {
	v := j.v
	codec := v.freshView().codec
	if !codec.Hidden() {
		return nil
	}
	entries, _, err := v.list(dir)
	errs := []error{err}
	for _, e := range entries {
		if j.ctx.Err() == nil && e.isStale(codec) {
			errs = append(errs, unlessVanished(v.renameEntry(dir, e)))
		}
	}
	return errors.Join(errs...)
}

func (v *Vault) renameEntry(dir *node, e entry) error {
	// A sync tool brings a directory back under its old name when somebody
	// added a file to it before they had the new key.
	if e.wanted != "" && e.isDir {
		if err := v.merge(dir, e.name, dir, e.wanted); !errors.Is(err, syscall.ENOTDIR) {
			return err
		}
	}
	defer v.lockNamespace()()
	end, err := v.openEnd(link{dir: dir, name: e.name})
	if err != nil {
		return err
	}
	defer v.closeEnd(end)
	if end.stored != e.stored {
		return nil
	}
	return keepingMtime(end.in, func() error { return v.restore(end.node, end.spot) })
}

// merge moves the entries of one directory into another, and removes it. It
// fails with ENOTDIR unless both are directories.
func (v *Vault) merge(fromDir *node, from string, toDir *node, to string) error {
	src, err := v.lookup(fromDir, from)
	if err != nil {
		return err
	}
	defer v.release(src)
	dst, err := v.lookup(toDir, to)
	if err != nil {
		return err
	}
	defer v.release(dst)
	if !src.isDir() || !dst.isDir() || src == dst {
		return syscall.ENOTDIR
	}
	entries, _, err := v.list(src)
	if err != nil {
		return err
	}
	for _, e := range entries {
		err := v.Rename(src.id, e.name, dst.id, e.name, NoReplace)
		if errors.Is(err, syscall.EEXIST) {
			if err = v.merge(src, e.name, dst, e.name); errors.Is(err, syscall.ENOTDIR) {
				err = v.Rename(src.id, e.name, dst.id, names.Shadowed(e.name, e.stored), NoReplace)
			}
		}
		if err != nil {
			return err
		}
	}
	if err := v.Rmdir(fromDir.id, from); errors.Is(err, syscall.ENOTEMPTY) { // it holds another tool's files
		return syscall.ENOTDIR
	} else if err != nil {
		return err
	}
	return nil
}
