// Package workdir manages the files that are not part of a vault's tree:
// temporary files, journals, rescue files and intents.
//
// They live in .pgpfs/work, or at the top of a plain folder. Each one's name says
// which machine and process made it (file.go), so that after a crash a process
// recovers only what its own machine's dead processes left (owner.go). What the
// vault cannot take goes to the user's state directory (state.go). This package
// knows nothing of what is in the files.
package workdir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/machine"
	"pgpfs/keys"
)

const (
	// ControlDir is the folder at the top of a vault that holds all but its tree.
	ControlDir = ".pgpfs"
	// Path is where a vault's work directory is.
	Path = ControlDir + "/work"
)

// A Dir is one process's access to the work files of a vault. It is safe for concurrent use.
type Dir struct {
	store *backing.Store
	home  *keys.Home
	path  string // of the work directory; a plain folder has none, and uses its top
	state stateFolder

	known  atomic.Pointer[machine.Machine]
	self   *machine.Process // nil while read-only
	serial atomic.Uint64
}

// New returns the work directory of the vault that access unlocks and store holds.
func New(store *backing.Store, access *keys.Access, roster *keys.Roster) *Dir {
	w := &Dir{store: store, home: access.Home(), path: Path}
	w.state.name = stateFolderName(roster, access.Dir())
	if roster.Plain {
		w.path = ""
	}
	return w
}

// Close makes this process's files leftovers.
func (w *Dir) Close() {
	w.state.close()
	if w.self != nil {
		w.self.Close()
	}
}

// NewFile names a work file of this process, which must have called Register.
func (w *Dir) NewFile(tag string, r Role) File {
	return File{Machine: w.self.MachineID, Process: w.self.ID, Tag: tag, Role: r}
}

// UniqueTag returns a tag that this process has not used.
func (w *Dir) UniqueTag() string { return strconv.FormatUint(w.serial.Add(1), 10) }

// TempName returns a new name for a temporary file.
func (w *Dir) TempName() string { return w.NewFile(w.UniqueTag(), Temp).Name() }

// Open opens a work directory, and makes it if it is missing, as git leaves it when empty.
func (w *Dir) Open(place Place) (*backing.Dir, error) {
	if place == InStateDir {
		return w.openState(true)
	}
	dir, err := w.store.OpenDir(w.path)
	if !errors.Is(err, syscall.ENOENT) {
		return dir, err
	}
	dir = w.store.Root()
	for name := range strings.SplitSeq(w.path, "/") {
		parent := dir
		if err = parent.Mkdir(name, 0o777); err == nil || errors.Is(err, syscall.EEXIST) {
			err = parent.Sync()
		}
		if err == nil {
			dir, err = parent.OpenDir(name)
		}
		parent.Close()
		if err != nil {
			return nil, err
		}
	}
	return dir, nil
}

func (w *Dir) openExisting(place Place) (*backing.Dir, error) {
	if place == InStateDir {
		return w.openState(false)
	}
	return w.store.OpenDir(w.path)
}

// CheckUsable fails if CreateTemp is bound to.
func (w *Dir) CheckUsable() error {
	if w.store.Root().CanAdd(path.Join(w.path, ".")+"/") == nil {
		return nil
	}
	dir, err := w.Open(InVault)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.CanAdd(".")
}

// CreateTemp returns a new temporary file and its directory. Close them in that order.
func (w *Dir) CreateTemp(place Place) (*backing.Dir, *backing.Temp, error) {
	dir, err := w.Open(place)
	if err != nil {
		return nil, nil, err
	}
	temp, err := dir.CreateTemp(w.TempName())
	if err != nil {
		dir.Close()
		return nil, nil, err
	}
	return dir, temp, nil
}

// CopyOf returns a durable copy of a file that info describes, as CreateTemp does an empty one.
func (w *Dir) CopyOf(file *backing.File, info backing.Info) (*backing.Dir, *backing.Temp, error) {
	dir, temp, err := w.CreateTemp(InVault)
	if err != nil {
		return nil, nil, err
	}
	if err = temp.CopyFrom(file, info.Size); err == nil {
		err = temp.Finish()
	}
	if err == nil {
		err = errors.Join(temp.SetMeta(backing.Meta{Perm: info.Perm(), UID: info.UID, GID: info.GID, Atime: info.Atime, Mtime: info.Mtime()}), temp.Sync())
	}
	if err != nil {
		temp.Close()
		dir.Close()
		return nil, nil, err
	}
	return dir, temp, nil
}

// CopyIn makes the work file to a durable copy of a file that info describes.
func (w *Dir) CopyIn(file *backing.File, info backing.Info, to File) error {
	dir, temp, err := w.CopyOf(file, info)
	if err != nil {
		return err
	}
	defer dir.Close()
	defer temp.Close()
	return temp.Install(dir, to.Name(), backing.Replace)
}

// each calls visit with every work file in one place, of any process.
func (w *Dir) each(place Place, visit func(dir *backing.Dir, f File)) error {
	dir, err := w.openExisting(place)
	if backing.Missing(err) {
		return nil
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	entries, err := dir.Entries()
	for _, e := range entries {
		if f, ok := Parse(e.Name); ok && e.IsFile {
			f.Place = place
			visit(dir, f)
		}
	}
	return err
}

// List returns the work files of all processes, in both places.
func (w *Dir) List() (files []File, err error) {
	add := func(_ *backing.Dir, f File) { files = append(files, f) }
	err = errors.Join(w.each(InVault, add), w.each(InStateDir, add))
	return files, err
}

// LinksTo counts a stored file's links in the work directory. After an error
// they are too few, so the others are taken for a snapshot's, which is safe.
func (w *Dir) LinksTo(stored backing.Info) (links uint32) {
	_ = w.each(InVault, func(dir *backing.Dir, f File) {
		if f.Role != Journal {
			if info, err := dir.Stat(f.Name()); err == nil && info.Inode == stored.Inode {
				links++
			}
		}
	})
	return links
}

// OpenFile opens a work file for reading.
func (w *Dir) OpenFile(f File) (*backing.File, error) {
	dir, err := w.openExisting(f.Place)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Open(f.Name())
}

// Remove removes a work file, if it is there.
func (w *Dir) Remove(f File) error {
	dir, err := w.openExisting(f.Place)
	if err == nil {
		defer dir.Close()
		err = dir.Remove(f.Name())
	}
	if backing.Missing(err) {
		return nil
	}
	return err
}

// RemoveWithCompanion removes a file that holds changes, and then the message
// that goes with it. A crash between the two leaves only something unneeded.
func (w *Dir) RemoveWithCompanion(f File) error {
	if err := w.Remove(f); err != nil {
		return err
	}
	return w.Remove(f.Companion())
}

// RelativePath is where the work directory is in the vault's folder.
func (w *Dir) RelativePath() string { return w.path }

// PathOf tells a person where a work file is.
func (w *Dir) PathOf(f File) string {
	if dir, err := w.home.StateDir(); f.Place == InStateDir && err == nil {
		return filepath.Join(dir, w.state.name, f.Name())
	}
	return filepath.Join(w.path, f.Name())
}

// ClearPath renames whatever is in the place of the work directory, without which
// no message can be written. It returns the new name, or "" if nothing was there.
func (w *Dir) ClearPath() (movedTo string, err error) {
	control, err := w.store.OpenDir(ControlDir)
	if err != nil {
		return "", nil //nolint:nilerr // writing the first file reports it
	}
	defer control.Close()
	name := path.Base(Path)
	if info, err := control.Stat(name); err != nil || info.IsDir() {
		return "", nil //nolint:nilerr // as above
	}
	movedTo = name + ".stray-" + rand.Text()[:8]
	if err := control.Rename(name, control, movedTo, backing.NoReplace); err != nil {
		return "", fmt.Errorf("%s is not a directory; remove it: %w", Path, err)
	}
	return movedTo, nil
}
