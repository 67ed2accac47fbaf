package backing

import (
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/blockstore/internal/flock"
)

// A File is an open file of a Store. It is a bare descriptor, because os.File
// costs extra system calls for each of many small files.
type File struct {
	store *Store
	fd    int
}

// Close releases the file. A writer learns of errors from Sync or Temp.Finish.
func (f *File) Close() {
	if f.fd >= 0 {
		_ = unix.Close(f.fd)
		f.fd = -1
	}
}

// Dup returns another File for the same open file.
func (f *File) Dup() (*File, error) {
	fd, err := unix.FcntlInt(uintptr(f.fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	return &File{store: f.store, fd: fd}, nil
}

// ReadAt implements io.ReaderAt.
func (f *File) ReadAt(p []byte, off int64) (total int, err error) {
	for total < len(p) {
		var n int
		err := f.store.call("read", f.fd, func() (err error) {
			n, err = unix.Pread(f.fd, p[total:], off+int64(total))
			return err
		})
		if err != nil {
			return total, err
		}
		if n == 0 {
			return total, io.EOF
		}
		total += n
	}
	return total, nil
}

// WriteAt implements io.WriterAt.
func (f *File) WriteAt(p []byte, off int64) (total int, err error) {
	for total < len(p) {
		var n int
		err := f.store.call("write", f.fd, func() (err error) {
			n, err = unix.Pwrite(f.fd, p[total:], off+int64(total))
			return err
		})
		if err != nil {
			return total, err
		}
		if n == 0 {
			return total, io.ErrShortWrite
		}
		total += n
	}
	return total, nil
}

// CopyFrom makes the first size bytes of f those of src.
func (f *File) CopyFrom(src *File, size int64) error {
	buf := make([]byte, max(1, min(size, 1<<20)))
	n, err := io.CopyBuffer(io.NewOffsetWriter(f, 0), io.NewSectionReader(src, 0, size), buf)
	if err == nil && n < size {
		return io.ErrUnexpectedEOF
	}
	return err
}

// Stat describes the file.
func (f *File) Stat() (Info, error) {
	f.store.lending.RLock()
	defer f.store.lending.RUnlock()
	var st unix.Stat_t
	err := f.store.call("stat", f.fd, func() error { return unix.Fstat(f.fd, &st) })
	return infoOf(&st), err
}

// Sync makes the file durable, on a store that can.
func (f *File) Sync() error {
	err := f.store.call("sync", f.fd, func() error { return fsync(f.fd) })
	if Unsupported(err) {
		return nil
	}
	return err
}

// StartWriteback asks the disk to begin storing a range, so that a later Sync
// has less to wait for.
func (f *File) StartWriteback(off, length int64) { startWriteback(f.fd, off, length) }

// Truncate sets the file's length.
func (f *File) Truncate(size int64) error {
	return f.store.call("truncate", f.fd, func() error { return unix.Ftruncate(f.fd, size) })
}

// Reserve makes sure, on a store that can, that the file has room to grow to size.
func (f *File) Reserve(size int64) error {
	err := f.store.call("reserve", f.fd, func() error { return reserve(f.fd, size) })
	if Unsupported(err) {
		return nil
	}
	return err
}

// AwaitUnlocked gives a process that has the file's lock a moment to finish. The
// first release holds it while it overwrites a file with several names.
func (f *File) AwaitUnlocked() {
	m := flock.NewMutex(f.fd, func(flock.Holder) {})
	if m.SetPatience(2 * time.Second); m.Lock() {
		m.Unlock()
	}
}

// Meta is what a new version of a file takes over from the old one.
type Meta struct {
	Perm         uint32
	UID, GID     uint32
	Atime, Mtime time.Time
}

// Equal reports whether m and other are the same.
func (m Meta) Equal(other Meta) bool {
	return m.Perm == other.Perm && m.UID == other.UID && m.GID == other.GID && m.Atime.Equal(other.Atime) && m.Mtime.Equal(other.Mtime)
}

// SetMeta applies as much of m as the store and our privileges allow.
func (f *File) SetMeta(m Meta) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	try := func(op string, syscall func() error) {
		if e := f.store.call(op, f.fd, syscall); err == nil && !errors.Is(e, unix.EPERM) && !Unsupported(e) {
			err = e
		}
	}
	// The owner comes first, since chown clears setuid.
	if info.GID != m.GID {
		try("chown", func() error { return unix.Fchown(f.fd, -1, int(m.GID)) })
	}
	if info.UID != m.UID {
		try("chown", func() error { return unix.Fchown(f.fd, int(m.UID), -1) })
	}
	if info.Perm() != m.Perm || m.Perm&(unix.S_ISUID|unix.S_ISGID) != 0 {
		try("chmod", func() error { return unix.Fchmod(f.fd, m.Perm) })
	}
	times := timespecs(&m.Atime, &m.Mtime)
	try("utimens", func() error { return futimens(f.fd, &times) })
	return err
}
