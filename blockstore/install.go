package blockstore

import (
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
)

// A replacement is a finished message that is to become a node's stored file.
type replacement struct {
	node *node
	next *version
	sync bool // next must be on the disk before it has the name
	// stillThere fails with errChanged unless the stored entry is the version
	// that next follows. It is asked under the namespace lock, if there is any doubt.
	stillThere  func(spot) error
	alwaysAsk   bool
	placeholder bool     // next is empty, and the file's content is still unsaved
	anyAudience bool     // next is meant for another membership than today's
	ownBase     workFile // unused

}

// install carries out r, or fails with errChanged, errOutdated or errNameless. After any
// failure the vault still has a whole version.
func (v *Vault) install(r replacement) error {
	n, t := r.node, v.tree
	v.findOtherName(n)
	var meta backing.Meta
	t.locked(func() { meta = n.meta() })
	if err := r.next.file.SetMeta(meta); err != nil {
		return err
	}
	if r.sync {
		if err := r.next.file.Sync(); err != nil {
			return err
		}
	}
	return v.swap(r, meta)
}

// swap puts the message into place.
func (v *Vault) swap(r replacement, applied backing.Meta) error {
	unlock, err := v.lockToInstall(r.node)
	if err != nil {
		return err
	}
	defer unlock()
	n, t := r.node, v.tree
	t.mu.Lock()
	l, pending, named, stamp := n.someLink(), n.pending, len(n.links) > 0, n.stamp
	t.mu.Unlock()
	switch {
	case l.dir == nil:
		return errNameless
	case !named:
		return errChanged
	case r.next.draft.work.Stale():
		return errOutdated
	case !r.anyAudience && !v.isAudienceOf(n, r.next.draft.audience):
		// Asked under the lock, so that a rekey cannot miss the message.
		return errOutdated
	case pending:
		return v.installNew(r, l)
	}

	s, err := v.locate(n)
	if backing.Missing(err) {
		return errChanged
	}
	if err != nil {
		return err
	}
	defer s.in.Close()
	if r.alwaysAsk || s.info.Stamp != stamp {
		if err := r.stillThere(s); err != nil {
			return err
		}
	}
	var meta backing.Meta
	t.locked(func() {
		n.updateMeta(s.info)
		meta = n.meta()
	})
	if !meta.Equal(applied) {
		if err := r.next.file.SetMeta(meta); err != nil {
			return err
		}
	}
	if err := v.supersede(n, s, r.next.draft.work, r.next.draft.temp); err != nil {
		return err
	}
	if s.info, err = r.next.file.Stat(); err == nil && v.lastView().codec.IsForeign(s.stored, false) {
		_ = keepingMtime(s.in, func() error {
			v.dropForeignName(n, s)
			return nil
		})
	}
	v.installed(r, r.next.file)
	return nil
}

// lockToInstall has a file that cannot be replaced before the vault closes
// stored beside its old version, as in a conflict.
func (v *Vault) lockToInstall(n *node) (unlock func(), err error) {
	var pending bool
	if v.tree.locked(func() { pending = n.pending }); pending {
		return v.lockToAdd()
	}
	if unlock, err = v.lockToChange(); errors.Is(err, errLocked) && v.closing.Load() {
		return nil, errChanged
	}
	return unlock, err
}

func (v *Vault) installNew(r replacement, l link) error {
	dir, err := v.openDir(l.dir)
	if backing.Missing(err) {
		return errChanged
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	l.stored, err = v.place(l.dir, dir, l.name, false, func(stored string) error {
		return r.next.draft.temp.Install(dir, stored, backing.NoReplace)
	})
	if errors.Is(err, syscall.EEXIST) {
		return errChanged
	}
	if err != nil {
		return err
	}
	v.tree.locked(func() {
		r.node.pending = false
		v.tree.attachLocked(r.node, l)
	})
	v.installed(r, r.next.file)
	return nil
}

// installed records that stored, the node's file in the vault, now holds r.next.
func (v *Vault) installed(r replacement, stored *backing.File) {
	n, next := r.node, r.next
	info, err := stored.Stat()
	if err == nil { // else the next lookup sees a change, and recognises the message
		next.info, next.stamp = info, info.Stamp
	}
	seen := next.sighting()
	defer v.tree.lock()()
	n.saves++
	n.changes++
	if r.placeholder {
		if n.servedAs, n.entrySynced = next.stamp, r.sync; err == nil {
			v.tree.updateLocked(n, seen)
		}
		return
	}
	n.unsaved, n.verified, n.servedAs = false, next.verified, next.stamp
	if err == nil {
		v.tree.updateLocked(n, seen)
	}
	n.attr.Size, n.attr.Provisional = next.size, false
	n.nameSynced, n.entrySynced = false, r.sync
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

// dropForeignName renames an entry that another program named, now that it
// holds our message. If that fails it is still found under the old name.
func (v *Vault) dropForeignName(n *node, s spot) {
	switch view := v.lastView(); {
	case s.info.IsDir() || view.roster.Plain || !view.codec.IsForeign(s.stored, false):
	case view.codec.Hidden():
		_ = nameRekeyer{v, view.codec}.conceal(n, s)
	default:
		_ = v.restore(n, s)
	}
}
