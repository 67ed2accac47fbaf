package tree

import (
	"bytes"
	"errors"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/workdir"
)

// This file gives entries their stored names and takes them away. All of it
// needs the gate locked for a change.

// addName finds the stored name for a new entry of parent, which is open as dir,
// and has create make it. create must fail with EEXIST rather than replace anything.
func (e *Editor) addName(parent *inode.Node, dir *backing.Dir, name string, isDir bool, create func(stored string) error) (inode.Link, error) {
	t := e.t
	codec := t.members.Last().Codec
	if codec.Hidden() {
		codec = t.members.Fresh().Codec
	}
	l := inode.Link{Dir: parent, Name: name}
	attempt := func(s names.Stored, form names.Form) error {
		if err := e.writeSidecar(dir, s); err != nil {
			return err
		}
		if err := create(s.Name); err != nil {
			return err
		}
		l.Stored = s.Name
		parent.Index().Add(listing.Entry{Name: name, Stored: s.Name, IsDir: isDir, Form: form})
		return nil
	}
	canonical := codec.Encode(name, isDir)
	err := error(syscall.EILSEQ)
	if !t.foldsCase || names.FitsWindows(canonical.Name) {
		err = attempt(canonical, names.Canonical)
	}
	if !codec.Hidden() && (errors.Is(err, syscall.EEXIST) || errors.Is(err, syscall.EILSEQ) || errors.Is(err, syscall.EINVAL)) {
		// What is in the way may be the same name in another case, or another tool's file.
		if _, findErr := t.find(parent, dir, name); errors.Is(err, syscall.EEXIST) && !backing.Missing(findErr) {
			return l, err
		}
		err = attempt(codec.Portable(name, isDir), names.Alternate)
	}
	if errors.Is(err, syscall.ENAMETOOLONG) { // as on EncFS and eCryptfs
		err = attempt(codec.Short(name, isDir), names.Shortened)
	}
	return l, err
}

// writeSidecar makes a long name durable before any entry depends on it.
func (e *Editor) writeSidecar(dir *backing.Dir, s names.Stored) error {
	if s.Sidecar == "" {
		return nil
	}
	if data, err := dir.ReadFile(s.Sidecar, listing.MaxSidecar); err == nil && bytes.Equal(data, s.SidecarData) {
		return nil
	}
	work, temp, err := e.t.work.CreateTemp(workdir.InVault)
	if err != nil {
		return err
	}
	defer work.Close()
	defer temp.Close()
	if _, err := temp.WriteAt(s.SidecarData, 0); err != nil {
		return err
	}
	if err := temp.Finish(); err != nil {
		return err
	}
	if err := errors.Join(temp.SetMeta(companionMeta()), temp.Sync()); err != nil {
		return err
	}
	if err := temp.Install(dir, s.Sidecar, backing.Replace); err != nil {
		return err
	}
	return dir.Sync()
}

// companionMeta lets whoever can list a directory read our own files in it.
func companionMeta() backing.Meta {
	now, owner := time.Now(), inode.ProcessOwner()
	return backing.Meta{Perm: 0o644, UID: owner.UID, GID: owner.GID, Atime: now, Mtime: now}
}

// moveStored gives the stored entry a the name of b, and returns its new link.
func (e *Editor) moveStored(a, b storedEntry) (inode.Link, error) {
	l, err := e.addName(b.Dir, b.in, b.Name, a.info.IsDir(), func(stored string) error {
		return a.in.Rename(a.Stored, b.in, stored, backing.NoReplace)
	})
	if err == nil {
		e.forgetStoredName(a)
	}
	return l, err
}

// forgetStoredName cleans up after the entry s has gone.
func (e *Editor) forgetStoredName(s storedEntry) {
	t, index := e.t, s.Dir.Index()
	index.Remove(s.Name, s.Stored)
	t.links.Changed(s.info, 0, 0)
	sidecar := names.SidecarOf(s.Stored)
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
	if codec := t.members.Last().Codec; !index.IsRecent(codec) {
		if _, err := t.scan(s.Dir, s.in, codec); err != nil {
			return
		}
	}
	if !index.AliasNeeds(sidecar) {
		_ = s.in.Remove(sidecar)
	}
}

// dropForeignName renames the entry s of n if another program named it, now that
// it holds our message. If that fails it is still found under the old name.
func (e *Editor) dropForeignName(n *inode.Node, s storedEntry) {
	switch now := e.t.members.Last(); {
	case s.info.IsDir() || now.Roster.Plain || !now.Codec.IsForeign(s.Stored, false):
	case now.Codec.Hidden():
		_ = nameRekeyer{e, now.Codec}.conceal(n, s)
	default:
		if l, err := e.moveStored(s, s); err == nil {
			e.t.nodes.Attach(n, l)
		}
	}
}

// keepingMtime hides from a directory's mtime a change that the user did not make to it.
func keepingMtime(dir *backing.Dir, change func() error) error {
	before, statErr := dir.Stat(".")
	err := change()
	if mtime := before.Mtime(); statErr == nil {
		_ = dir.SetTimes(".", nil, &mtime) // only its owner may
	}
	return err
}
