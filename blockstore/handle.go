package blockstore

import "syscall"

// A Handle is one opening of a regular file. All handles of a file see one
// content. It is safe for concurrent use, until Close.
type Handle struct {
	f        *file
	writable bool
	warm     bool // the version is the one that was last opened
	resized  bool // its size is not the one that was last reported
	rewrote  bool // a Flush has already rewritten the file; guarded by f.mu
}

// Warm reports whether the content and size that the caller has cached for
// this node are still right.
func (h *Handle) Warm() bool { return h.warm && !h.resized }

// ReadAt implements [io.ReaderAt]. Every byte has been authenticated.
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
	return h.write(p, off)
}

// Append writes at the end of the file.
func (h *Handle) Append(p []byte) (int, error) { return h.write(p, -1) }

func (h *Handle) write(p []byte, off int64) (int, error) {
	if !h.writable {
		return 0, syscall.EBADF
	}
	return h.f.writeAt(p, off)
}

// Allocate fails unless the vault has room for a file of the given size. If
// grow is set it also makes a shorter file that long.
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
	if err := f.v.checkRoom(size); err != nil || !grow {
		return err
	}
	return f.truncate(size)
}

// Flush is for each close of a descriptor: what has been written then survives
// a crash of this process.
//
// stillOpen, which may be nil, tells whether another descriptor of this handle
// is known to remain. It is only a hint, asked when that could save work.
func (h *Handle) Flush(stillOpen func() bool) error {
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if !h.writable || f.state == clean || f.state == closed {
		return nil
	}
	more := func() bool { return stillOpen != nil && stillOpen() }
	size := f.content.Size()
	// A shell's > closes a descriptor before the command has written. Storing
	// that would put an empty file in place of the last good version.
	if size == 0 && f.writers == 1 && f.writeErr == nil && more() {
		return nil
	}
	if size < f.v.journalFrom {
		return f.saveForCaller(saving{whole: true})
	}
	// One rewrite at most, in case the hint misses descriptors and many closes follow.
	last := f.writers == 1 && !h.rewrote && !more()
	h.rewrote = h.rewrote || last
	return f.saveForCaller(saving{whole: last})
}

// Sync makes what has been written survive a power cut.
func (h *Handle) Sync() error {
	h.f.mu.Lock()
	defer h.f.mu.Unlock()
	return h.f.saveForCaller(saving{durable: true})
}

// Close releases the handle, and stores the file if no other is writing to it.
// If that fails, it is tried again until the vault closes. The exception is a
// failure that Flush or Sync has already reported: those changes are dropped.
func (h *Handle) Close() (err error) {
	f := h.f
	defer f.unuse()
	if !h.writable {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.writers--; f.writers > 0 || f.state == closed {
		return nil
	}
	if err = f.saveErr; err != nil && f.state == dirty && f.journal == nil {
		f.revert()
		return err
	}
	if err = f.save(saving{whole: true}); err != nil {
		f.saveAfter(retryDelay)
	}
	return err
}
