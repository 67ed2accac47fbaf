package safefile

import (
	"errors"
	"io/fs"
	"os"
	"path"
)

// maxDepth bounds a walk, which keeps one descriptor open for each level.
const maxDepth = 512

// Walk calls visit for every entry below root that is not a directory, with the
// open directory and its slash-separated path from root. It enters the
// directories for which enter holds, and stops when visit returns an error.
// [fs.SkipAll] stops it without one.
//
// A directory that cannot be read is passed over, unless the error is [Transient].
func Walk(root string, enter func(dir string) bool, visit func(d *Dir, dir, name string) error) error {
	d, err := Open(root)
	if err != nil {
		return err
	}
	var walk func(d *Dir, dir string, depth int) error
	walk = func(d *Dir, dir string, depth int) error {
		defer d.Close()
		names, err := d.NamesThat(func(string) bool { return true })
		if Transient(err) {
			return err
		}
		for _, name := range names {
			sub, err := d.Sub(name)
			switch {
			case errors.Is(err, ErrIrregular):
				err = visit(d, dir, name)
			case err == nil && depth < maxDepth && enter(path.Join(dir, name)):
				err = walk(sub, path.Join(dir, name), depth+1)
			case err == nil:
				sub.Close()
			case !Transient(err):
				err = nil
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	if err := walk(d, ".", 0); !errors.Is(err, fs.SkipAll) {
		return err
	}
	return nil
}

// HoldsUserFiles is false for the directories in which git and Syncthing keep
// old versions, and for a vault's own.
func HoldsUserFiles(dir string) bool {
	name := path.Base(dir)
	return name != ".git" && name != ".stversions" && name != ".pgpfs"
}

// WalkMessages opens up to limit of the .gpg and .pgp files below root, and
// shows each to visit.
func WalkMessages(root string, limit int, visit func(f *os.File, size int64) error) error {
	return Walk(root, HoldsUserFiles, func(d *Dir, _, name string) error {
		if ext := path.Ext(name); ext != ".gpg" && ext != ".pgp" {
			return nil
		}
		f, size, err := d.OpenFile(name)
		if Transient(err) {
			return err
		} else if err != nil {
			return nil
		}
		defer f.Close()
		if limit--; limit < 0 {
			return fs.SkipAll
		}
		return visit(f, size)
	})
}
