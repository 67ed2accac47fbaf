package openfile

import (
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/report"
	"pgpfs/openpgp"
)

// A Handle is one opening of a regular file. All handles of a file see one
// content. It is safe for concurrent use, until Close.
type Handle struct {
	f        *File
	writable bool
	warm     bool // the version is the one that was last opened
	resized  bool // its size is not the one that was last reported

	// Guarded by f.mu.
	rewrote  bool // a Flush has already rewritten the file
	deferred bool // the last Flush left the save to Close
}

// Warm reports whether the content and size that the caller has cached for this node are still right.
func (h *Handle) Warm() bool { return h.warm && !h.resized }

// ReadAt implements [io.ReaderAt].
func (h *Handle) ReadAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	return h.f.readAt(p, off)
}

// WriteAt implements [io.WriterAt].
func (h *Handle) WriteAt(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	return h.write(p, off, true)
}

// WriteBack is [Handle.WriteAt] for data that its writer already counts as
// written, such as a page of a memory mapping. It is kept even if there is no
// room for it yet, since nobody would learn of a refusal.
func (h *Handle) WriteBack(p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	return h.write(p, off, false)
}

// Append writes at the end of the file.
func (h *Handle) Append(p []byte) (int, error) { return h.write(p, -1, true) }

func (h *Handle) write(p []byte, off int64, refusable bool) (int, error) {
	h.f.mu.Lock()
	defer h.f.mu.Unlock()
	if !h.writable || h.f.state == closed {
		return 0, syscall.EBADF
	}
	return h.f.writeAt(p, off, refusable)
}

// Allocate fails unless the vault has room for a file of the given size.
func (h *Handle) Allocate(size int64, grow bool) error {
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case !h.writable || f.state == closed:
		return syscall.EBADF
	case size <= f.content.Size():
		return nil
	}
	if err := f.cfg.Room.CheckCapacity(size); err != nil || !grow {
		return err
	}
	return f.truncate(size)
}

// Emptied reports whether the file has been truncated to nothing while the vault still has its old content.
func (h *Handle) Emptied() bool {
	f := h.f
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.state == dirty && f.content.Size() == 0 && f.replacesContent()
}

// Flush is for each close of a descriptor: what has been written then survives
// a crash of this process.
//
// stillOpen, which may be nil, tells whether another descriptor of this handle
// remains. If so, an empty file is not stored before [Handle.Close], and a large
// one only in its journal.
func (h *Handle) Flush(stillOpen func() bool) error {
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if !h.writable || f.state == clean || f.state == closed {
		return nil
	}
	if f.isIncomplete() && f.released == nil {
		f.released = make(chan struct{})
	}
	more := func() bool { return stillOpen != nil && stillOpen() }
	size := f.content.Size()
	if h.deferred = size == 0 && f.writeErr == nil && more(); h.deferred {
		return nil
	}
	if size < f.cfg.JournalFrom {
		return f.save(saveGoal{whole: true})
	}
	// One rewrite at most, in case the hint misses descriptors and many closes follow.
	last := f.writers == 1 && !h.rewrote && !more()
	h.rewrote = h.rewrote || last
	if err := f.save(saveGoal{whole: last}); err != nil || !last || !errors.Is(f.journal.foldErr, openpgp.ErrCorrupt) {
		return err
	}
	// The changes are in the journal, but the file is damaged, and no retry will mend that.
	return report.StorageError(f.journal.foldErr)
}

// Sync makes what has been written survive a power cut.
func (h *Handle) Sync() error {
	h.f.mu.Lock()
	defer h.f.mu.Unlock()
	return h.f.save(saveGoal{durable: true})
}

// Close releases the handle, and stores the file if no other is writing to it.
// If that fails, the changes are kept, and it is tried again until the vault
// closes. The exception is a file that was being written anew when its last write
// failed: the stored version then stays.
func (h *Handle) Close() error {
	f := h.f
	defer f.unuse()
	if !h.writable {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.writers--
	switch {
	case f.state == closed:
	case f.writers == 0:
		return f.finishWriting()
	case h.deferred:
		return f.save(saveGoal{})
	}
	return nil
}

// undo drops the unsaved changes if they are all this handle's. It is for a
// caller who reports a failed save as the failure of the change itself. It
// reports whether changes remain that will be saved later.
func (h *Handle) undo() (remain bool) {
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.soleWriter == h && f.state == dirty {
		f.revert()
	}
	return f.state == dirty && !f.isIncomplete()
}

// DisableAutosave keeps a crash from leaving part of the handle's file in the vault.
func DisableAutosave(h *Handle) {
	h.f.mu.Lock()
	defer h.f.mu.Unlock()
	h.f.noAutosave = true
}
