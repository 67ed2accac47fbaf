package blockstore

import (
	"errors"
	"fmt"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
)

// finishWriting stores the file when its last writer has gone. It needs f.mu.
func (f *file) finishWriting() error {
	defer f.signalRelease()
	if !f.isIncomplete() {
		return f.save(saving{whole: true})
	}
	err := f.incompleteError()
	if f.rescue == nil {
		f.revert()
		return err
	}
	// It has been written to for some time, as a log is, so both versions matter.
	f.abandonJournal()
	f.superseded, f.position, f.emptied, f.writeErr = nil, journal.Position{}, false, nil
	f.v.tree.locked(func() { f.v.tree.displaceEverywhereLocked(f.node) })
	return errors.Join(err, f.save(saving{whole: true}))
}

func (f *file) signalRelease() {
	if f.released != nil {
		close(f.released)
		f.released = nil
	}
}

// revert drops the changes that are neither stored nor journaled. It needs f.mu.
func (f *file) revert() {
	f.dropRescue()
	f.abandonJournal()
	f.resetTo(f.stored)
	f.superseded, f.coldCache = nil, true
	if err := f.replayJournal(f.v.ctx); err != nil {
		f.v.report(f.path(), "cannot read its journal", err)
		f.resetTo(nil)
		f.stored.close()
		f.stored = nil // the next open starts afresh
	}
	n, t := f.node, f.v.tree
	t.locked(func() {
		n.unsaved, n.attr.Size = false, f.content.Size()
		n.stamp, n.servedAs = backing.Stamp{}, unknownVersion
		if n.pending {
			t.displaceEverywhereLocked(n)
		}
	})
	f.adoptIfAbandoned()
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
		if f.state != clean {
			f.dropWorkFiles()
		}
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
	err := f.finishWriting()
	switch {
	case f.nameless():
	case f.state == dirty:
		err = f.keepForNextMount(err)
	case f.state == journaled:
		f.v.log.Warn("the latest changes are only in the file's journal, which pgpfs reads and gpg does not; once the cause is gone, run `"+
			f.v.command("fsck --repair")+"`", "path", f.path(), "cause", f.foldErr)
	}
	if err == nil {
		f.v.tree.locked(func() { f.node.unsaved = false })
	}
	f.abandonJournal()
	f.abandonRescue()
	f.free()
	return err
}

// keepForNextMount adds to the error of the last save what became of the changes.
func (f *file) keepForNextMount(saveErr error) error {
	if err := f.writeRescue(inStateDir); err != nil {
		return fmt.Errorf("%w; its changes could not be kept elsewhere either: %w", saveErr, err)
	}
	return fmt.Errorf("%w; its changes are kept, encrypted, in your state directory, and the next mount here recovers them", saveErr)
}

func (f *file) free() {
	f.v.autosaver.forget(f)
	f.claim.Release()
	f.dropStream()
	f.setBase(nil, 0)
	f.stored.close()
	f.stored, f.state = nil, closed
}
