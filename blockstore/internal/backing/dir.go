package backing

import (
	"errors"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A Dir is an open directory of a Store. In its methods the name "." means
// the directory itself.
type Dir struct {
	store      *Store
	fd         int
	generation uint64 // of the store, when it was opened
}

// Close releases the directory.
func (d *Dir) Close() {
	if d != &d.store.root {
		_ = unix.Close(d.fd)
	}
}

// Stat describes an entry.
func (d *Dir) Stat(name string) (Info, error) {
	var st unix.Stat_t
	stat := func() error {
		if name == "." {
			return unix.Fstat(d.fd, &st)
		}
		return unix.Fstatat(d.fd, name, &st, unix.AT_SYMLINK_NOFOLLOW)
	}
	err := d.steadily("stat", stat)
	return infoOf(&st), err
}

// OpenDir opens a subdirectory.
func (d *Dir) OpenDir(name string) (*Dir, error) {
	generation := d.generation
	if d == &d.store.root {
		generation = d.store.Generation()
	}
	fd, err := d.open(name, openHandle|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	return &Dir{store: d.store, fd: fd, generation: generation}, nil
}

// Open opens a file for reading.
func (d *Dir) Open(name string) (*File, error) { return d.openFile(name, unix.O_RDONLY|noAtime) }

// Create makes a new, private file.
func (d *Dir) Create(name string) (*File, error) {
	return d.openFile(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
}

func (d *Dir) openFile(name string, flags int) (*File, error) {
	// O_NONBLOCK: the host may have put a FIFO here.
	fd, err := d.open(name, flags|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	return &File{store: d.store, fd: fd}, nil
}

func (d *Dir) open(name string, flags int, perm uint32) (fd int, err error) {
	flags |= unix.O_NOFOLLOW | unix.O_CLOEXEC
	err = d.asOwner("open", func() (err error) {
		fd, err = unix.Openat(d.fd, name, flags, perm)
		if errors.Is(err, unix.EPERM) { // only the owner may ask for O_NOATIME
			fd, err = unix.Openat(d.fd, name, flags&^noAtime, perm)
		}
		return err
	}, loan{d, name})
	return fd, err
}

// ReadFile returns at most limit bytes from the start of a file.
func (d *Dir) ReadFile(name string, limit int) ([]byte, error) {
	f, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	buf := make([]byte, limit)
	n, err := f.ReadAt(buf, 0)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}

// Entry is one name in a directory.
type Entry struct {
	Name          string
	IsDir, IsFile bool
}

// Entries lists the directory.
func (d *Dir) Entries() ([]Entry, error) {
	fd, err := d.open(".", unix.O_RDONLY|unix.O_DIRECTORY|noAtime, 0)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), ".")
	defer f.Close()
	listed, err := f.ReadDir(-1)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, len(listed))
	for i, e := range listed {
		entries[i] = Entry{e.Name(), e.IsDir(), e.Type().IsRegular()}
	}
	return entries, nil
}

// Mkdir makes a subdirectory. The process's umask applies.
func (d *Dir) Mkdir(name string, perm uint32) error {
	return d.asOwner("mkdir", func() error { return unix.Mkdirat(d.fd, name, perm) })
}

// Remove unlinks a file.
func (d *Dir) Remove(name string) error {
	return d.asOwner("unlink", func() error { return unix.Unlinkat(d.fd, name, 0) })
}

// Rmdir removes an empty subdirectory.
func (d *Dir) Rmdir(name string) error {
	return d.asOwner("rmdir", func() error { return unix.Unlinkat(d.fd, name, unix.AT_REMOVEDIR) })
}

// Link gives a file another name.
func (d *Dir) Link(name string, to *Dir, toName string) error {
	return d.asOwner("link", func() error { return unix.Linkat(d.fd, name, to.fd, toName, 0) }, loan{to, "."})
}

// RenameMode says what a rename does with an entry at the new name.
type RenameMode uint8

// The modes of Rename.
const (
	Replace RenameMode = iota
	NoReplace
	Exchange
)

// Rename moves an entry.
func (d *Dir) Rename(name string, to *Dir, toName string, mode RenameMode) error {
	// Some FUSE stores ignore the flag, and would destroy the other entry.
	if mode == Exchange && !d.store.local {
		return unix.EINVAL
	}
	err := d.asOwner("rename", func() error { return rename(d.fd, name, to.fd, toName, mode) }, loan{to, "."}, loan{d, name})
	if mode != NoReplace || !Unsupported(err) {
		return err
	}
	switch _, err := to.Stat(toName); {
	case err == nil:
		return os.NewSyscallError("rename", unix.EEXIST)
	case !Missing(err):
		return err
	}
	return d.Rename(name, to, toName, Replace)
}

// Chmod sets an entry's permission bits, if the store has them.
func (d *Dir) Chmod(name string, perm uint32) error {
	err := d.steadily("chmod", func() error { return chmodAt(d.fd, name, perm) })
	return d.unlessFixed(name, err)
}

// Chown sets an entry's owner and group; -1 keeps either.
func (d *Dir) Chown(name string, uid, gid int) error {
	return d.asOwner("chown", func() error { return unix.Fchownat(d.fd, name, uid, gid, unix.AT_SYMLINK_NOFOLLOW) })
}

// SetTimes sets an entry's times; nil keeps either.
func (d *Dir) SetTimes(name string, atime, mtime *time.Time) error {
	times := timespecs(atime, mtime)
	return d.asOwner("utimens", func() error { return unix.UtimesNanoAt(d.fd, name, times[:], unix.AT_SYMLINK_NOFOLLOW) })
}

// unlessFixed drops the error of a store whose modes are fixed, such as exFAT,
// so that programs which set modes still work there.
func (d *Dir) unlessFixed(name string, err error) error {
	if errors.Is(err, unix.EPERM) {
		if info, statErr := d.Stat(name); statErr == nil && info.UID == d.store.uid {
			return nil
		}
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// Sync makes the directory's entries durable.
func (d *Dir) Sync() error {
	f, err := d.openFile(".", unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}
