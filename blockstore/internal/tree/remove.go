package tree

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/names"
)

// slowToFree is the size from which freeing a file's blocks takes noticeable time.
const slowToFree = 8 << 20

// Remove takes a name away: of an empty directory if isDir is set, and otherwise of
// anything else. If that was the name of an open file it returns its node, for
// the caller to tell the file.
func (e *Editor) Remove(parent *inode.Node, name string, isDir bool) (open *inode.Node, err error) {
	if err := e.t.gate.CheckPermitted(); err != nil {
		return nil, err
	}
	var gone removal
	err = e.remove(parent, name, isDir, &gone)
	return gone.finish(e.t), err
}

func (e *Editor) remove(parent *inode.Node, name string, isDir bool, gone *removal) error {
	t := e.t
	unlock, err := t.gate.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	in, err := t.openDir(parent)
	if err != nil {
		return err
	}
	defer in.Close()
	n, s, err := t.lookupIn(parent, in, name)
	if err != nil {
		return err
	}
	defer n.Release()
	if err := checkType(n, isDir); err != nil {
		return err
	}
	if s.info.Size >= slowToFree { // so that it is freed after the lock is released
		gone.hold(t, s)
	}
	switch {
	case isDir:
		err = e.removeDir(n, s, func() error { return in.Rmdir(s.Stored) })
	case s.Stored != "":
		err = in.Remove(s.Stored)
	}
	if err != nil {
		return err
	}
	e.forgetStoredName(s)
	gone.record(t, n, s)
	return nil
}

func checkType(n *inode.Node, wantDir bool) error {
	switch {
	case wantDir && !n.IsDir():
		return syscall.ENOTDIR
	case !wantDir && n.IsDir():
		return syscall.EISDIR
	}
	return nil
}

// A removal is what remains to be done about a removed name once the gate is unlocked.
type removal struct {
	held *backing.File
	open *inode.Node
}

// hold keeps the stored file s open while it loses its name.
func (r *removal) hold(t *Tree, s storedEntry) {
	if s.info.IsFile() && t.store.Local() {
		r.held, _ = s.in.Open(s.Stored)
	}
}

// record notes that the user has removed the name s of n.
func (r *removal) record(t *Tree, n *inode.Node, s storedEntry) {
	t.links.Changed(s.info, -1, -1)
	t.nodes.Unlink(n, s.Link)
	if n.State().Open {
		r.open = n
	}
}

func (r *removal) finish(t *Tree) (open *inode.Node) {
	if r.held != nil {
		r.held.Close()
	}
	if r.open != nil { // now, since a rekey would change the inode that it is known by
		t.findOtherName(r.open)
	}
	return r.open
}

// removeDir has remove dispose of the directory n, if it is empty.
func (e *Editor) removeDir(n *inode.Node, s storedEntry, remove func() error) error {
	if len(n.PendingChildren()) > 0 {
		return syscall.ENOTEMPTY
	}
	err := remove()
	for attempt := 0; attempt < 10 && (errors.Is(err, syscall.ENOTEMPTY) || errors.Is(err, syscall.EEXIST)); attempt++ {
		if err := e.clearCompanions(n, s); err != nil {
			return err
		}
		time.Sleep(time.Duration(attempt) * 5 * time.Millisecond)
		err = remove()
	}
	return err
}

// clearCompanions removes our own files from a directory that has no others.
func (e *Editor) clearCompanions(n *inode.Node, s storedEntry) error {
	t := e.t
	dir, err := s.in.OpenDir(s.Stored)
	if err != nil {
		return err
	}
	defer dir.Close()
	entries, err := dir.Entries()
	if err != nil {
		return err
	}
	// A FUSE store keeps a removed file under such a name until it has seen the close.
	entries = slices.DeleteFunc(entries, func(e backing.Entry) bool { return strings.HasPrefix(e.Name, ".fuse_hidden") })
	if i := slices.IndexFunc(entries, func(e backing.Entry) bool { return !names.IsCompanion(e.Name) }); i >= 0 {
		if l, err := t.scan(n, dir, t.members.Last().Codec); err == nil && len(l.Entries) == 0 {
			t.log.Failure(n.Path(), "cannot remove", errors.New("its stored directory holds "+entries[i].Name+", which is not pgpfs's to delete"))
		}
		return syscall.ENOTEMPTY
	}
	for _, entry := range entries {
		if err := dir.Remove(entry.Name); err != nil {
			return err
		}
	}
	return nil
}
