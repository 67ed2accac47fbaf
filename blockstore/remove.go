package blockstore

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

// slowToFree is the size from which freeing a file's blocks takes noticeable time.
const slowToFree = 8 << 20

// Unlink removes a name of anything but a directory.
func (v *Vault) Unlink(dir NodeID, name string) error { return v.removeIn(dir, name, false) }

// Rmdir removes an empty directory.
func (v *Vault) Rmdir(dir NodeID, name string) error { return v.removeIn(dir, name, true) }

func (v *Vault) removeIn(dir NodeID, name string, isDir bool) error {
	parent, err := v.tree.directory(dir)
	if err != nil {
		return err
	}
	if err := v.writable(); err != nil {
		return err
	}
	var gone removed
	defer gone.finish(v)
	unlock, err := v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	in, err := v.openDir(parent)
	if err != nil {
		return err
	}
	defer in.Close()
	n, s, err := v.lookupLocked(parent, in, name)
	if err != nil {
		return err
	}
	defer v.release(n)
	if err := checkType(n, isDir); err != nil {
		return err
	}
	if s.info.Size >= slowToFree { // not under the lock, then
		gone.hold(v, s)
	}
	switch {
	case isDir:
		err = v.removeDir(n, s, func() error { return in.Rmdir(s.stored) })
	case s.stored != "":
		err = in.Remove(s.stored)
	}
	if err != nil {
		return err
	}
	v.forgetStoredName(s)
	gone.unlink(v, n, s)
	return nil
}

func checkType(n *node, wantDir bool) error {
	switch {
	case wantDir && !n.isDir():
		return syscall.ENOTDIR
	case !wantDir && n.isDir():
		return syscall.EISDIR
	}
	return nil
}

// removed is what remains to be done about a removed name after the namespace
// is unlocked.
type removed struct {
	held   *backing.File
	open   *node // if it has unsaved or journaled changes
	parent *node
	linked *node // if it is open and has other names
}

// hold keeps the stored file at s open while it loses its name.
func (r *removed) hold(v *Vault, s spot) {
	if s.info.IsFile() && v.store.Local() {
		r.held, _ = s.in.Open(s.stored)
	}
}

// unlink records in the tree that the user removed the name at s.
func (r *removed) unlink(v *Vault, n *node, s spot) {
	v.work.links.Changed(s.info, -1, -1)
	t := v.tree
	defer t.lock()()
	t.detachLocked(s.dir, s.name)
	if n.attr.Ctime = time.Now(); n.isDir() || n.attr.Links <= 1 {
		n.attr.Links = 0
		t.shareLocked(n, 0)
	} else {
		n.attr.Links--
	}
	if n.file != nil && n.inode != 0 {
		r.linked = n
	}
	if n.journaled || n.unsaved {
		r.open, r.parent = n, s.dir
	}
}

// finish drops the journal of a file that has lost its last name, so that a
// crash does not bring the file back.
func (r *removed) finish(v *Vault) {
	if r.held != nil {
		r.held.Close()
	}
	if r.linked != nil { // now, since a rekey would change the inode that it is known by
		v.findOtherName(r.linked)
	}
	if r.open == nil {
		return
	}
	_, _ = v.withFile(r.open, func(f *file) error { // else its close does
		if !f.nameless() {
			return nil
		}
		if f.claim.Release(); !f.hasWorkFiles() {
			return nil
		}
		err := v.syncDir(r.parent)
		if err == nil {
			f.dropWorkFiles()
		}
		return err
	})
}

// removeDir has remove dispose of the directory n, if it is empty.
func (v *Vault) removeDir(n *node, s spot, remove func() error) error {
	if len(v.tree.pendingIn(n)) > 0 {
		return syscall.ENOTEMPTY
	}
	err := remove()
	for attempt := 0; attempt < 10 && (errors.Is(err, syscall.ENOTEMPTY) || errors.Is(err, syscall.EEXIST)); attempt++ {
		if err := v.clearCompanions(n, s); err != nil {
			return err
		}
		time.Sleep(time.Duration(attempt) * 5 * time.Millisecond)
		err = remove()
	}
	return err
}

// clearCompanions removes our own files from a directory that has no others.
func (v *Vault) clearCompanions(n *node, s spot) error {
	dir, err := s.in.OpenDir(s.stored)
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
		if visible, _, err := v.scan(n, dir, v.lastView().codec); err == nil && len(visible) == 0 {
			v.report(v.tree.path(n), "cannot remove", errors.New("its stored directory holds "+entries[i].Name+", which is not pgpfs's to delete"))
		}
		return syscall.ENOTEMPTY
	}
	for _, e := range entries {
		if err := dir.Remove(e.Name); err != nil {
			return err
		}
	}
	return nil
}

func (t *tree) pendingIn(dir *node) (pending []*node) {
	defer t.lock()()
	for f := range t.open {
		if n := f.node; n.pending && len(n.links) > 0 && n.links[0].dir == dir {
			pending = append(pending, n)
		}
	}
	return pending
}

// forgetStoredName cleans up after the entry at s has gone.
func (v *Vault) forgetStoredName(s spot) {
	v.indexOf(s.dir).remove(s.name, s.stored)
	v.work.links.Changed(s.info, 0, 0)
	sidecar := names.SidecarOf(s.stored)
	if sidecar == "" {
		return
	}
	// It also serves a file or directory of the same name, and conflict copies.
	// One that is left behind goes with its directory.
	for _, stored := range names.UsersOf(sidecar) {
		if _, err := s.in.Stat(stored); !backing.Missing(err) {
			return
		}
	}
	x, codec := v.indexOf(s.dir), v.lastView().codec
	if _, recent := x.alias(s.name, codec); !recent {
		if _, _, err := v.scan(s.dir, s.in, codec); err != nil {
			return
		}
	}
	if !x.aliasNeeds(sidecar) {
		_ = s.in.Remove(sidecar)
	}
}
