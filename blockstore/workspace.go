package blockstore

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/hardlinks"
	"pgpfs/blockstore/internal/machine"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/keys"
)

const (
	controlDir = ".pgpfs"
	workDir    = controlDir + "/work"
	workPrefix = ".pgpfs-"
)

// A role is what a work file is for, and the ending of its name.
type role string

const (
	roleTemp    role = "tmp"
	roleJournal role = "journal"
	roleBase    role = "base"    // the version that a journal applies to, or an intent replaces
	roleIntent  role = "intent"  // a message that is to take over all names of a file
	roleDamaged role = "damaged" // a journal that could be replayed only in part
	roleRescue  role = "rescue"  // changes that must not replace the stored version
	roleEnding  role = "ending"  // the bytes that complete a stream
	roleStream  role = "stream"  // the message that a rescue or an ending builds on
)

// A workFile is named .pgpfs-MACHINE-PROCESS-TAG.ROLE, so that a crashed
// process's files can be told from those of a live one or of another machine.
type workFile struct {
	machine, process, tag string
	role                  role
	place                 workPlace
}

func (f workFile) name() string {
	return workPrefix + f.machine + "-" + f.process + "-" + f.tag + "." + string(f.role)
}

func (f workFile) as(r role) workFile {
	if f.role = r; r == roleStream { // it is on its way to becoming the stored file
		f.place = inVault
	}
	return f
}

func parseWorkFile(name string) (workFile, bool) {
	rest, isOurs := strings.CutPrefix(name, workPrefix)
	stem, ending, _ := strings.Cut(rest, ".")
	parts := strings.SplitN(stem, "-", 3)
	switch r := role(ending); r {
	case roleTemp, roleJournal, roleBase, roleIntent, roleDamaged, roleRescue, roleEnding, roleStream:
		if isOurs && len(parts) == 3 {
			return workFile{machine: parts[0], process: parts[1], tag: parts[2], role: r}, true
		}
	}
	return workFile{}, false
}

// A workspace is where this process keeps files that are not part of the tree.
type workspace struct {
	store *backing.Store
	home  *keys.Home
	path  string // of the work directory; a plain folder has none, and uses its top
	state stateFolder

	links  *hardlinks.Index
	known  atomic.Pointer[machine.Machine]
	self   *machine.Process // nil while read-only
	serial atomic.Uint64
}

func newWorkspace(store *backing.Store, access *keys.Access, roster *keys.Roster) *workspace {
	w := &workspace{store: store, home: access.Home(), path: workDir}
	w.state.name = stateFolderName(roster, access.Dir())
	w.links = hardlinks.New(store, w.workLinks)
	if roster.Plain {
		w.path = ""
	}
	return w
}

func (w *workspace) machine() (*machine.Machine, error) {
	if m := w.known.Load(); m != nil {
		return m, nil
	}
	dir, err := w.home.StateDir()
	if err != nil {
		return nil, err
	}
	m, err := machine.Open(dir)
	if err == nil {
		w.known.Store(m)
	}
	return m, err
}

// register marks this process as live, so that others leave its files alone.
func (w *workspace) register() error {
	m, err := w.machine()
	if err == nil {
		w.self, err = m.Register()
	}
	return err
}

func (w *workspace) close() {
	w.state.close()
	if w.self != nil {
		w.self.Close()
	}
}

func (w *workspace) newFile(tag string, r role) workFile {
	return workFile{machine: w.self.MachineID, process: w.self.ID, tag: tag, role: r}
}

func (w *workspace) uniqueTag() string { return strconv.FormatUint(w.serial.Add(1), 10) }

// open opens the work directory. It may be missing: git drops it when empty.
func (w *workspace) open() (*backing.Dir, error) {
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

// usable fails if createTemp is bound to.
func (w *workspace) usable() error {
	if w.store.Root().CanAdd(path.Join(w.path, ".")+"/") == nil {
		return nil
	}
	dir, err := w.open()
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.CanAdd(".")
}

// createTemp returns a new temporary file and its directory; close them in that order.
func (w *workspace) createTemp() (*backing.Dir, *backing.Temp, error) {
	dir, err := w.open()
	if err != nil {
		return nil, nil, err
	}
	temp, err := dir.CreateTemp(w.newFile(w.uniqueTag(), roleTemp).name())
	if err != nil {
		dir.Close()
		return nil, nil, err
	}
	return dir, temp, nil
}

// each calls visit with every work file, of any process.
func (w *workspace) each(visit func(dir *backing.Dir, f workFile)) error {
	dir, err := w.store.OpenDir(w.path)
	if backing.Missing(err) {
		return nil
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	entries, err := dir.Entries()
	for _, e := range entries {
		if f, ok := parseWorkFile(e.Name); ok && e.IsFile {
			visit(dir, f)
		}
	}
	return err
}

// workLinks counts a stored file's links in the work directory. After an error
// they are too few, which takes the others for a snapshot's: the safe mistake.
func (w *workspace) workLinks(stored backing.Info) (links uint32) {
	_ = w.each(func(dir *backing.Dir, f workFile) {
		if f.role != roleJournal {
			if info, err := dir.Stat(f.name()); err == nil && info.Inode == stored.Inode {
				links++
			}
		}
	})
	return links
}

// realLinks counts a stored file's names in the tree.
func (w *workspace) realLinks(stored backing.Info) uint32 { return w.links.Count(stored) }

// overlayScratch prefers the vault's disk, where the content must fit anyway.
func (w *workspace) overlayScratch() (overlay.ScratchFile, error) {
	file, err := w.store.Root().CreateScratch()
	if backing.Unsupported(err) {
		return w.localScratch()
	}
	if err != nil {
		return nil, err
	}
	return file, nil
}

// localScratch returns a file with no name in the user's state directory.
func (w *workspace) localScratch() (*os.File, error) {
	dir, err := w.home.StateDir()
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(dir+"/scratch-"+rand.Text(), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if err := os.Remove(file.Name()); err != nil {
		return nil, errors.Join(fmt.Errorf("unlink scratch file: %w", err), file.Close())
	}
	return file, nil
}
