package openfile

import (
	"errors"
	"fmt"
	"time"

	"pgpfs/blockstore/internal/workdir"
)

// releaseTimeout bounds the wait for a handle that is expected to be released.
const releaseTimeout = time.Second

// finishWriting stores the file when its last writer has gone.
func (f *File) finishWriting() error {
	defer f.signalRelease()
	if !f.isIncomplete() {
		return f.save(saveGoal{whole: true})
	}
	err := f.incompleteError()
	if f.rescue.current == nil {
		f.revert()
		return err
	}
	// It has been written to for some time, as a log is, so both versions matter.
	f.journal.abandon()
	f.journal.forgetPosition()
	f.emptied, f.writeErr = false, nil
	f.cfg.Nodes.DisplaceAll(f.node)
	return errors.Join(err, f.save(saveGoal{whole: true}))
}

// awaitRelease lets a failed overwrite end before the file is opened again. The
// kernel releases a handle only after close has returned, and then the stored
// version comes back. It unlocks the file while it waits.
func (f *File) awaitRelease() {
	released := f.released
	if released == nil {
		return
	}
	f.mu.Unlock()
	select {
	case <-released:
	case <-time.After(releaseTimeout): // the program has another descriptor
	}
	f.mu.Lock()
	if f.released == released {
		f.signalRelease()
	}
}

func (f *File) signalRelease() {
	if f.released != nil {
		close(f.released)
		f.released = nil
	}
}

// revert drops the changes that are neither stored nor journaled.
func (f *File) revert() {
	f.rescue.drop()
	f.journal.abandon()
	f.resetTo(f.stored)
	f.coldCache = true
	if err := f.journal.replay(f.table.ctx); err != nil {
		f.cfg.Log.Failure(f.node.Path(), "cannot read its journal", err)
		f.resetTo(nil)
		f.stored.Close()
		f.stored = nil // the next open starts afresh
	}
	f.node.Reverted(f.content.Size())
	f.journal.adoptIfAbandoned()
}

// unuse ends one use of the file. The last closes it, unless it has changes to
// store. It takes the lock itself.
func (f *File) unuse() {
	if !f.node.Unuse() {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.state == closed || f.state != clean && !f.node.Nameless() || !f.node.CloseIfUnused() {
		return
	}
	f.dropWorkFiles()
	f.free()
}

// shutDown stores and closes the file, whoever is using it.
func (f *File) shutDown() error {
	if f.state == closed {
		return nil
	}
	err := f.finishWriting()
	switch log := f.cfg.Log; {
	case f.node.Nameless():
	case f.state == dirty:
		if keepErr := f.rescue.write(workdir.InStateDir); keepErr != nil {
			err = fmt.Errorf("%w; its changes could not be kept elsewhere either: %w", err, keepErr)
		} else {
			err = fmt.Errorf("%w; its changes are kept, encrypted, and the next mount on this machine recovers them", err)
		}
	case f.state == journaled:
		log.Warn("the latest changes are only in the file's journal, which pgpfs reads and gpg does not; once the cause is gone, run `"+
			log.Command("fsck --repair")+"`", "path", f.node.Path(), "cause", f.journal.foldErr)
	}
	f.journal.abandon()
	f.rescue.abandon()
	f.free()
	return err
}

func (f *File) free() {
	f.table.autosaver.forget(f)
	f.room.Release()
	f.content.reset(nil, false)
	f.stored.Close()
	f.stored, f.state = nil, closed
}
