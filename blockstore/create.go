package blockstore

import (
	"bytes"
	"errors"
	"os"
	"strings"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

// place finds the stored name for a new entry and has create make it, which
// must fail with EEXIST rather than replace anything. It needs the namespace locked.
func (v *Vault) place(parent *node, dir *backing.Dir, name string, isDir bool, create func(stored string) error) (string, error) {
	codec := v.lastView().codec
	if codec.Hidden() {
		codec = v.freshView().codec
	}
	attempt := func(s names.Stored, form names.Form) (string, error) {
		if err := v.writeSidecar(dir, s); err != nil {
			return "", err
		}
		if err := create(s.Name); err != nil {
			return "", err
		}
		v.indexOf(parent).add(entry{name: name, stored: s.Name, isDir: isDir, form: form})
		return s.Name, nil
	}
	canonical := codec.Encode(name, isDir)
	stored, err := "", error(syscall.EILSEQ)
	if !v.foldsCase || names.FitsWindows(canonical.Name) {
		stored, err = attempt(canonical, names.Canonical)
	}
	if !codec.Hidden() && (errors.Is(err, syscall.EEXIST) || errors.Is(err, syscall.EILSEQ) || errors.Is(err, syscall.EINVAL)) {
		// What is in the way may be the same name in another case, or another tool's file.
		if _, findErr := v.find(parent, dir, name); errors.Is(err, syscall.EEXIST) && !backing.Missing(findErr) {
			return "", err
		}
		stored, err = attempt(codec.Portable(name, isDir), names.Alternate)
	}
	if errors.Is(err, syscall.ENAMETOOLONG) { // as on EncFS and eCryptfs
		return attempt(codec.Short(name, isDir), names.Shortened)
	}
	return stored, err
}

// writeSidecar makes a long name durable before any entry depends on it.
func (v *Vault) writeSidecar(dir *backing.Dir, s names.Stored) error {
	if s.Sidecar == "" {
		return nil
	}
	if data, err := dir.ReadFile(s.Sidecar, maxSidecar); err == nil && bytes.Equal(data, s.SidecarData) {
		return nil
	}
	work, temp, err := v.work.createTemp()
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

func processOwner() Owner { return Owner{uint32(os.Geteuid()), uint32(os.Getegid())} }

// companionMeta lets whoever can list a directory read our files in it.
func companionMeta() backing.Meta {
	now, owner := time.Now(), processOwner()
	return backing.Meta{Perm: 0o644, UID: owner.UID, GID: owner.GID, Atime: now, Mtime: now}
}

// vacancy opens a directory in which name is free. It needs Vault.namespace.
func (v *Vault) vacancy(parent *node, name string) (*backing.Dir, error) {
	dir, err := v.openDir(parent)
	if err != nil {
		return nil, err
	}
	existing, _, err := v.lookupLocked(parent, dir, name)
	if errors.Is(err, syscall.ENOENT) {
		return dir, nil
	}
	if err == nil {
		v.release(existing)
		err = syscall.EEXIST
	}
	dir.Close()
	return nil, err
}

// createPending makes a node that is not yet stored, with a reference, and
// returns its state in use and locked.
func (v *Vault) createPending(dir NodeID, name string, mode uint32, owner Owner) (*file, error) {
	t := v.tree
	parent, err := t.directory(dir)
	if err != nil {
		return nil, err
	}
	if err := v.canWrite(parent); err != nil {
		return nil, err
	}
	f := newFile(v, nil, nil)
	f.mu.Lock()
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	if name != "" {
		dir, err := v.vacancy(parent, name)
		if err != nil {
			return nil, err
		}
		defer dir.Close()
		if err := v.canInstall(parent, dir, ""); err != nil {
			return nil, err
		}
		_ = dir.SetTimes(".", nil, new(time.Now())) // else it changes when the file is stored
	}

	t.mu.Lock()
	if parent.children[name] != nil {
		t.mu.Unlock()
		return nil, syscall.EEXIST
	}
	n := t.newNodeLocked(parent, name, mode&syscall.S_IFMT)
	n.refs, n.pending, n.file, f.node, t.open[f] = 1, true, f, n, struct{}{}
	n.attr.Mode, n.attr.Owner, n.attr.Atime = mode, inheritOwner(parent.attr, owner), time.Now()
	if name != "" {
		n.attr.Links = 1
		t.attachLocked(n, link{dir: parent, name: name})
	}
	t.mu.Unlock()
	f.changed(true)
	return f, nil
}

func inheritOwner(dir Attr, owner Owner) Owner {
	if dir.Mode&syscall.S_ISGID != 0 {
		owner.GID = dir.GID
	}
	return owner
}

// Mkdir makes a directory and takes a reference to it.
func (v *Vault) Mkdir(dir NodeID, name string, perm uint32, owner Owner) (Attr, error) {
	parent, err := v.tree.directory(dir)
	if err != nil {
		return Attr{}, err
	}
	n, err := v.mkdir(parent, name, perm&^syscall.S_IFMT, owner)
	if err != nil {
		return Attr{}, err
	}
	return v.tree.attr(n), nil
}

func (v *Vault) mkdir(parent *node, name string, perm uint32, owner Owner) (*node, error) {
	if err := v.writable(); err != nil {
		return nil, err
	}
	if err := v.room.Check(1); err != nil { // directories must not take the room that saves count on
		return nil, storageError(err)
	}
	unlock, err := v.lockToAdd()
	if err != nil {
		return nil, err
	}
	defer unlock()
	dir, err := v.vacancy(parent, name)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	stored, err := v.place(parent, dir, name, true, func(stored string) error { return dir.Mkdir(stored, perm) })
	if err != nil {
		return nil, err
	}
	s, err := finishDir(link{parent, name, stored}, dir, perm, inheritOwner(v.tree.attr(parent), owner))
	if err != nil {
		return nil, errors.Join(err, dir.Rmdir(stored))
	}
	n, err := v.bind(s)
	if err != nil {
		return nil, err
	}
	v.indexOf(n).renew(nil, v.lastView().codec, v.foldsCase, 0)
	return n, nil
}

// finishDir gives a new directory what our umask and our identity kept from it.
func finishDir(l link, dir *backing.Dir, perm uint32, owner Owner) (spot, error) {
	s, err := statSpot(l, dir)
	perm |= s.info.Perm() & syscall.S_ISGID
	sameOwner := owner == Owner{s.info.UID, s.info.GID}
	if err != nil || sameOwner && s.info.Perm() == perm {
		return s, err
	}
	if !sameOwner {
		if err := dir.Chown(l.stored, int(owner.UID), int(owner.GID)); err != nil && !errors.Is(err, syscall.EPERM) && !backing.Unsupported(err) {
			return s, err
		}
	}
	if err := dir.Chmod(l.stored, perm); err != nil {
		return s, err
	}
	return statSpot(l, dir)
}

// makeDirs returns the directory at path, with a reference, making what is missing of it.
func (v *Vault) makeDirs(path string) (*node, error) {
	dir := v.tree.root
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		next, err := v.lookup(dir, name)
		if errors.Is(err, syscall.ENOENT) {
			next, err = v.mkdir(dir, name, 0o700, processOwner())
		}
		v.release(dir)
		if err != nil {
			return nil, err
		}
		if dir = next; !dir.isDir() {
			v.release(dir)
			return nil, syscall.ENOTDIR
		}
	}
	return dir, nil
}
