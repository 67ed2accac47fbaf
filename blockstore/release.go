package blockstore

import "pgpfs/blockstore/internal/backing"

// revert drops the unsaved changes. It needs f.mu.
func (f *file) revert() {
	f.resetTo(f.stored)
	f.coldCache = true
	n, t := f.node, f.v.tree
	defer t.lock()()
	n.unsaved, n.attr.Size = false, f.content.Size()
	n.stamp, n.servedAs = backing.Stamp{}, unknownVersion
	if n.pending {
		t.displaceEverywhereLocked(n)
	}
}

func (f *file) unuse() {
	var unused bool
	f.v.tree.locked(func() {
		f.users--
		unused = f.users == 0
	})
	if unused {
		f.closeIfUnused()
	}
}

// closeIfUnused ends the state, unless it is in use or has changes to store.
func (f *file) closeIfUnused() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed || f.state != clean && !f.nameless() {
		return
	}
	n, t := f.node, f.v.tree
	t.mu.Lock()
	unused := f.users == 0
	if unused {
		n.file = nil
		delete(t.open, f)
		t.pruneLocked(n)
	}
	t.mu.Unlock()
	if unused {
		f.dropJournal()
		f.free()
	}
}

// shutDown stores the file and ends the state, whoever is using it.
func (f *file) shutDown() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed {
		return nil
	}
	err := f.save(saving{whole: true})
	if err == nil {
		f.v.tree.locked(func() { f.node.unsaved = false })
	}
	f.abandonJournal()
	f.free()
	return err
}

func (f *file) free() {
	f.v.autosaver.forget(f)
	f.dropStream()
	f.setBase(nil, 0)
	f.stored.close()
	f.stored, f.state = nil, closed
}
