package tree

import (
	"errors"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/report"
)

// An Editor changes the entries of one vault. It is safe for concurrent use.
type Editor struct{ t *Tree }

// NewEditor returns the editor of t.
func NewEditor(t *Tree) *Editor { return &Editor{t} }

// Few programs look at what close returns, so whatever is bound to make a save
// fail must fail the open. CheckSavable and CheckReplaceable look for that.

// CheckSavable fails if no message for n, or in the directory n, could be written.
func (e *Editor) CheckSavable(n *inode.Node) error {
	if err := e.t.gate.CheckWritable(); err != nil {
		return err
	}
	_, err := e.t.members.AudienceOf(n)
	return err
}

// CheckReplaceable fails if a new version of the stored file of n could not be installed.
func (e *Editor) CheckReplaceable(n *inode.Node) error {
	if err := e.CheckSavable(n); err != nil {
		return err
	}
	defer e.t.gate.share()()
	s, err := e.t.locate(n)
	if err != nil {
		return nil //nolint:nilerr // it is new or removed, or else opening it reports this
	}
	defer s.in.Close()
	return e.checkInstallable(s.Dir, s.in, s.Stored)
}

// checkInstallable fails if no message could be stored in the directory parent, which
// is open as dir: in place of the entry stored, or if that is empty as a new one.
func (e *Editor) checkInstallable(parent *inode.Node, dir *backing.Dir, stored string) error {
	t := e.t
	what, err := "its stored directory", dir.CanInstall(stored)
	if err == nil {
		what, err = filepath.Join(t.gate.dir, t.work.RelativePath()), t.work.CheckUsable()
	}
	if err == nil {
		return nil
	}
	t.log.Failure(filepath.Join(".", parent.Path()), "cannot write to "+what, err)
	return report.StorageError(err)
}

// openForNew opens a directory in which name is free. It needs the gate's lock.
func (e *Editor) openForNew(parent *inode.Node, name string) (*backing.Dir, error) {
	dir, err := e.t.openDir(parent)
	if err != nil {
		return nil, err
	}
	existing, _, err := e.t.lookupIn(parent, dir, name)
	if errors.Is(err, syscall.ENOENT) {
		return dir, nil
	}
	if err == nil {
		existing.Release()
		err = syscall.EEXIST
	}
	dir.Close()
	return nil, err
}

// CreatePending makes a node that exists only in memory until a message is installed
// for it. It has a reference, and the open file that open returns. With an empty
// name it is in no directory.
func (e *Editor) CreatePending(parent *inode.Node, name string, mode uint32, owner inode.Owner, open func(*inode.Node) inode.OpenFile) (*inode.Node, error) {
	if err := e.CheckSavable(parent); err != nil {
		return nil, err
	}
	defer e.t.gate.share()()
	if name != "" {
		dir, err := e.openForNew(parent, name)
		if err != nil {
			return nil, err
		}
		defer dir.Close()
		if err := e.checkInstallable(parent, dir, ""); err != nil {
			return nil, err
		}
		_ = dir.SetTimes(".", nil, new(time.Now())) // else it changes when the file is stored
	}
	return e.t.nodes.Create(parent, name, mode, owner, open)
}

// NamePending gives a name to a pending node that was created without one.
func (e *Editor) NamePending(n, parent *inode.Node, name string) error {
	defer e.t.gate.share()()
	dir, err := e.openForNew(parent, name)
	if err != nil {
		return err
	}
	dir.Close()
	e.t.nodes.MakePending(n, inode.Link{Dir: parent, Name: name}, false)
	return nil
}

// Mkdir makes a directory, and returns it with a reference.
func (e *Editor) Mkdir(parent *inode.Node, name string, perm uint32, owner inode.Owner) (*inode.Node, error) {
	t := e.t
	if err := t.gate.CheckPermitted(); err != nil {
		return nil, err
	}
	unlock, err := t.gate.lockToAdd()
	if err != nil {
		return nil, err
	}
	defer unlock()
	dir, err := e.openForNew(parent, name)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	l, err := e.addName(parent, dir, name, true, func(stored string) error { return dir.Mkdir(stored, perm) })
	if err != nil {
		return nil, err
	}
	s, err := finishDir(l, dir, perm, inode.InheritOwner(parent.Attr(), owner))
	if err != nil {
		return nil, errors.Join(err, dir.Rmdir(l.Stored))
	}
	n, err := t.bind(s)
	if err != nil {
		return nil, err
	}
	n.Index().Renew(listing.Listing{}, t.members.Last().Codec, t.foldsCase, 0)
	return n, nil
}

// finishDir gives a new directory what our umask and our identity kept from it.
func finishDir(l inode.Link, dir *backing.Dir, perm uint32, owner inode.Owner) (storedEntry, error) {
	s, err := statEntry(l, dir)
	perm |= s.info.Perm() & syscall.S_ISGID
	sameOwner := owner == ownerOf(s.info)
	if err != nil || sameOwner && s.info.Perm() == perm {
		return s, err
	}
	if !sameOwner {
		if err := dir.Chown(l.Stored, int(owner.UID), int(owner.GID)); err != nil && !errors.Is(err, syscall.EPERM) && !backing.Unsupported(err) {
			return s, err
		}
	}
	if err := dir.Chmod(l.Stored, perm); err != nil {
		return s, err
	}
	return statEntry(l, dir)
}

func ownerOf(info backing.Info) inode.Owner { return inode.Owner{UID: info.UID, GID: info.GID} }

// MakeDirs returns the directory at path, with a reference, making what is missing of it.
func (e *Editor) MakeDirs(path string) (*inode.Node, error) {
	dir := e.t.Root()
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		next, err := e.t.Lookup(dir, name)
		if errors.Is(err, syscall.ENOENT) {
			next, err = e.Mkdir(dir, name, 0o700, inode.ProcessOwner())
		}
		dir.Release()
		if err != nil {
			return nil, err
		}
		if dir = next; !dir.IsDir() {
			dir.Release()
			return nil, syscall.ENOTDIR
		}
	}
	return dir, nil
}

// Link gives the stored file of n another name.
func (e *Editor) Link(n, parent *inode.Node, name string) error {
	t := e.t
	unlock, err := t.gate.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	s, err := t.locateValid(n)
	if errors.Is(err, syscall.ESTALE) {
		return syscall.ENOENT
	}
	if err != nil {
		return err
	}
	defer s.in.Close()
	dir, err := e.openForNew(parent, name)
	if err != nil {
		return err
	}
	defer dir.Close()
	l, err := e.addName(parent, dir, name, false, func(stored string) error { return s.in.Link(s.Stored, dir, stored) })
	if backing.Unsupported(err) {
		return syscall.EPERM
	}
	if err != nil {
		return err
	}
	t.links.Changed(s.info, 1, 1)
	t.nodes.AddLink(n, l, s.info.Inode)
	return nil
}
