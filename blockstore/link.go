package blockstore

import (
	"errors"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
)

// Link gives a file another name and takes a reference to it.
func (v *Vault) Link(id, dir NodeID, name string) (Attr, error) {
	n, err := v.tree.node(id)
	if err != nil {
		return Attr{}, err
	}
	parent, err := v.tree.directory(dir)
	if err != nil {
		return Attr{}, err
	}
	if n.isDir() {
		return Attr{}, syscall.EPERM
	}
	if err := errors.Join(v.writable(), v.checkSameAudience(n, parent)); err != nil {
		return Attr{}, err
	}
	named := false
	if _, err = v.withFile(n, func(f *file) error {
		if named = f.stored == nil && f.nameless(); named {
			return f.giveFirstName(parent, name)
		}
		return f.saveIfPending()
	}); err == nil && !named {
		err = v.link(n, parent, name)
	}
	if err != nil {
		return Attr{}, err
	}
	v.tree.locked(func() { n.refs++ })
	return v.completeAttr(n), nil
}

// giveFirstName stores a file that was created without one.
func (f *file) giveFirstName(parent *node, name string) error {
	v, n := f.v, f.node
	v.namespace.RLock()
	dir, err := v.vacancy(parent, name)
	if err == nil {
		dir.Close()
		v.tree.locked(func() {
			n.attr.Links = 1
			v.tree.attachLocked(n, link{dir: parent, name: name})
		})
	}
	v.namespace.RUnlock()
	if err != nil {
		return err
	}
	// An fsync while it had no name could store nothing, so this makes up for it.
	if err = f.save(saving{whole: true, durable: true}); err != nil && f.stored == nil {
		v.tree.locked(func() {
			n.attr.Links = 0
			v.tree.detachLocked(parent, name)
		})
	}
	return err
}

func (f *file) saveIfPending() error {
	if f.stored != nil {
		return nil
	}
	return f.save(saving{whole: true})
}

func (v *Vault) link(n, parent *node, name string) error {
	unlock, err := v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	s, err := v.locateValid(n)
	if errors.Is(err, syscall.ESTALE) {
		return syscall.ENOENT
	}
	if err != nil {
		return err
	}
	defer s.in.Close()
	dir, err := v.vacancy(parent, name)
	if err != nil {
		return err
	}
	defer dir.Close()
	stored, err := v.place(parent, dir, name, false, func(stored string) error { return s.in.Link(s.stored, dir, stored) })
	if backing.Unsupported(err) {
		return syscall.EPERM
	}
	if err != nil {
		return err
	}
	v.work.links.Changed(s.info, 1, 1)
	defer v.tree.lock()()
	v.tree.attachLocked(n, link{parent, name, stored})
	v.tree.shareLocked(n, s.info.Inode)
	n.attr.Links++
	n.changes++
	n.attr.Ctime, n.nameSynced = time.Now(), false
	return nil
}

// checkSameAudience refuses to move a message of a plain folder to where other
// recipients apply. EXDEV makes mv copy it, which encrypts it anew.
func (v *Vault) checkSameAudience(from, to *node) error {
	roster := v.lastView().roster
	if !roster.Plain {
		return nil
	}
	a, errA := roster.Recipients(v.tree.directoryPath(from))
	b, errB := roster.Recipients(v.tree.directoryPath(to))
	if errA != nil || errB != nil || !sameRecipients(a, b) {
		return syscall.EXDEV
	}
	return nil
}
