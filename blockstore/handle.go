package blockstore

import "pgpfs/blockstore/internal/openfile"

// A Handle is one opening of a regular file. All handles of a file see one
// content. It is safe for concurrent use, until Close.
type Handle openfile.Handle

func (h *Handle) inner() *openfile.Handle { return (*openfile.Handle)(h) }

// Warm reports whether the content and size that the caller has cached for
// this node are still right.
func (h *Handle) Warm() bool { return h.inner().Warm() }

// ReadAt implements [io.ReaderAt]. Every byte has been authenticated.
func (h *Handle) ReadAt(p []byte, off int64) (int, error) { return h.inner().ReadAt(p, off) }

// WriteAt implements [io.WriterAt]. It fails if there is no room to store the result.
func (h *Handle) WriteAt(p []byte, off int64) (int, error) { return h.inner().WriteAt(p, off) }

// WriteBack is [Handle.WriteAt] for data that its writer already counts as
// written, such as a page of a memory mapping. It is kept even if there is no
// room for it yet, since nobody would learn of a refusal.
func (h *Handle) WriteBack(p []byte, off int64) (int, error) { return h.inner().WriteBack(p, off) }

// Append writes at the end of the file.
func (h *Handle) Append(p []byte) (int, error) { return h.inner().Append(p) }

// Allocate fails unless the vault has room for a file of the given size. If
// grow is set it also makes a shorter file that long.
func (h *Handle) Allocate(size int64, grow bool) error { return h.inner().Allocate(size, grow) }

// Emptied reports whether the file has been truncated to nothing while the vault
// still has its old content. A shell's > closes a descriptor at that point, before
// the command has written, so a caller of [Handle.Flush] who cannot tell whether
// another descriptor remains should then say that one does.
func (h *Handle) Emptied() bool { return h.inner().Emptied() }

// Flush is for each close of a descriptor: what has been written then survives
// a crash of this process.
//
// stillOpen, which may be nil, tells whether another descriptor of this handle
// remains. If so, an empty file is not stored before [Handle.Close], and a large
// one only in its journal.
func (h *Handle) Flush(stillOpen func() bool) error { return h.inner().Flush(stillOpen) }

// Sync makes what has been written survive a power cut.
func (h *Handle) Sync() error { return h.inner().Sync() }

// Close releases the handle, and stores the file if no other is writing to it.
// If that fails, the changes are kept, and it is tried again until the vault
// closes. The exception is a file that was being written anew when its last write
// failed: the stored version then stays.
func (h *Handle) Close() error { return h.inner().Close() }
