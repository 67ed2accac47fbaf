// Package safefile reads and writes small files in directories that an
// untrusted host controls. It follows no symbolic link, waits on no named pipe,
// reads nothing of unbounded size, and needs no chmod, hard link or exclusive
// rename, which exFAT and cloud mounts lack.
package safefile

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// ErrIrregular means that a name is a link, of the wrong type, or too large.
var ErrIrregular = errors.New("not an ordinary file or directory of a sensible size")

const maxNames = 1 << 16

// Dir is an open directory.
type Dir struct {
	fd   int
	path string
}

// Open opens the directory path, which is trusted, and then descends through
// names, which are not.
func Open(path string, names ...string) (*Dir, error) {
	fd, err := openat(unix.AT_FDCWD, path, unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	d := &Dir{fd, path}
	for _, name := range names {
		sub, err := d.Sub(name)
		d.Close()
		if err != nil {
			return nil, err
		}
		d = sub
	}
	return d, nil
}

func openat(dir int, name string, flags int, perm uint32) (int, error) {
	for {
		fd, err := unix.Openat(dir, name, flags|unix.O_CLOEXEC|unix.O_NONBLOCK|unix.O_NOCTTY, perm)
		if !errors.Is(err, unix.EINTR) {
			return fd, err
		}
	}
}

// Close releases the directory.
func (d *Dir) Close() { _ = unix.Close(d.fd) }

func (d *Dir) wrap(op, name string, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, unix.ELOOP) || errors.Is(err, unix.ENOTDIR) {
		err = ErrIrregular
	}
	return &fs.PathError{Op: op, Path: filepath.Join(d.path, name), Err: err}
}

// Sub opens a subdirectory.
func (d *Dir) Sub(name string) (*Dir, error) {
	fd, err := openat(d.fd, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, d.wrap("open", name, err)
	}
	return &Dir{fd, filepath.Join(d.path, name)}, nil
}

// Mkdir durably makes a subdirectory. It fails if the name is taken.
func (d *Dir) Mkdir(name string) error {
	if err := unix.Mkdirat(d.fd, name, 0o777); err != nil {
		return d.wrap("mkdir", name, err)
	}
	return d.wrap("sync", "", sync(d.fd))
}

// Names lists the directory in order. It refuses one of more than 65,536 entries.
func (d *Dir) Names() ([]string, error) {
	return d.names(maxNames, func(string) bool { return true })
}

// NamesThat lists in order the entries that keep selects, however many they are.
func (d *Dir) NamesThat(keep func(string) bool) ([]string, error) { return d.names(math.MaxInt, keep) }

func (d *Dir) names(limit int, keep func(string) bool) ([]string, error) {
	fd, err := openat(d.fd, ".", unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, d.wrap("list", "", err)
	}
	defer unix.Close(fd) //nolint:errcheck // only read
	var names []string
	var buf [8192]byte
	for len(names) <= limit {
		n, err := unix.ReadDirent(fd, buf[:])
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return nil, d.wrap("list", "", err)
		case n == 0:
			slices.Sort(names)
			return names, nil
		default:
			_, _, batch := unix.ParseDirent(buf[:n], -1, nil)
			names = append(names, slices.DeleteFunc(batch, func(name string) bool { return !keep(name) })...)
		}
	}
	return nil, d.wrap("list", "", ErrIrregular)
}

// Stamp differs between two states of a file, as far as its filesystem tells.
type Stamp struct {
	inode             uint64
	size              int64
	modified, changed unix.Timespec
}

func stampOf(st *unix.Stat_t) Stamp { return Stamp{st.Ino, st.Size, st.Mtim, st.Ctim} }

// Stamp describes whatever is called name, without following it.
func (d *Dir) Stamp(name string) (Stamp, error) {
	var st unix.Stat_t
	err := unix.Fstatat(d.fd, name, &st, unix.AT_SYMLINK_NOFOLLOW)
	return stampOf(&st), d.wrap("stat", name, err)
}

// OpenFile opens a regular file for reading and returns its size.
func (d *Dir) OpenFile(name string) (*os.File, int64, error) {
	// Look first, because merely opening a device can have effects; and again
	// after, because the name may have been swapped.
	var st unix.Stat_t
	regular := func(err error) error {
		if err == nil && st.Mode&unix.S_IFMT != unix.S_IFREG {
			err = ErrIrregular
		}
		return d.wrap("open", name, err)
	}
	if err := regular(unix.Fstatat(d.fd, name, &st, unix.AT_SYMLINK_NOFOLLOW)); err != nil {
		return nil, 0, err
	}
	fd, err := openat(d.fd, name, unix.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, 0, d.wrap("open", name, err)
	}
	if err := regular(unix.Fstat(fd, &st)); err != nil {
		_ = unix.Close(fd)
		return nil, 0, err
	}
	return os.NewFile(uintptr(fd), filepath.Join(d.path, name)), st.Size, nil
}

// Read returns a regular file of at most limit bytes.
func (d *Dir) Read(name string, limit int64) ([]byte, error) {
	f, size, err := d.OpenFile(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if size > limit {
		return nil, d.wrap("read", name, ErrIrregular)
	}
	return io.ReadAll(io.LimitReader(f, limit))
}

// Write atomically and durably replaces or creates a file.
func (d *Dir) Write(name string, data []byte) error {
	temp, err := d.writeTemp(data)
	if err != nil {
		return err
	}
	if err := d.Rename(temp, name); err != nil {
		_ = d.Remove(temp)
		return err
	}
	return nil
}

// CheckWritable finds out whether Write can work, by trying.
func (d *Dir) CheckWritable() error {
	temp, err := d.writeTemp(nil)
	if err != nil {
		return err
	}
	return d.Remove(temp)
}

func (d *Dir) writeTemp(data []byte) (name string, err error) {
	name = ".tmp-" + rand.Text()
	fd, err := openat(d.fd, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_NOFOLLOW, 0o666)
	if err != nil {
		return "", d.wrap("write in", "", err)
	}
	f := os.NewFile(uintptr(fd), filepath.Join(d.path, name))
	if _, err = f.Write(data); err == nil {
		err = d.wrap("sync", name, sync(fd))
	}
	if err = errors.Join(err, f.Close()); err != nil {
		_ = d.Remove(name)
	}
	return name, err
}

// Rename durably renames an entry, replacing any file called to.
func (d *Dir) Rename(from, to string) error {
	if err := unix.Renameat(d.fd, from, d.fd, to); err != nil {
		return d.wrap("rename to", to, err)
	}
	return d.wrap("sync", "", sync(d.fd))
}

// Remove deletes a file or an empty directory.
func (d *Dir) Remove(name string) error {
	err := unix.Unlinkat(d.fd, name, 0)
	if err != nil && unix.Unlinkat(d.fd, name, unix.AT_REMOVEDIR) == nil {
		return nil
	}
	return d.wrap("remove", name, err)
}

// sync is fsync, for the filesystems that have it.
func sync(fd int) error {
	for {
		switch err := unix.Fsync(fd); {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EINVAL), errors.Is(err, errors.ErrUnsupported):
			return nil
		default:
			return err
		}
	}
}
