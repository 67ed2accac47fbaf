// Package plaintree reads and writes the ordinary folder at the other end of
// an import or export. Nothing it does leaves that folder or overwrites a file.
package plaintree

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Tree is an open folder. Paths are relative to it, and "" is the folder itself.
type Tree struct{ root *os.Root }

// Meta is what is copied besides content.
type Meta struct {
	Mode         uint32 // type and permission bits
	UID, GID     uint32
	Atime, Mtime time.Time
	Xattrs       map[string][]byte
}

// An Entry is what Stat finds.
type Entry struct {
	Meta
	Size   int64
	Links  uint64
	Device uint64 // of a device node
	File   FileID
}

// A FileID is shared by all names of one file.
type FileID struct{ Device, Inode uint64 }

// Open opens a folder.
func Open(dir string) (*Tree, error) {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	return &Tree{root}, nil
}

// Close releases the folder.
func (t *Tree) Close() { _ = t.root.Close() }

// inParent calls op with the directory that holds at, and the name in it.
func (t *Tree) inParent(at string, op func(dir int, name string) error) error {
	dir, err := t.root.Open(path.Dir(at))
	if err != nil {
		return err
	}
	return errors.Join(op(int(dir.Fd()), path.Base(at)), dir.Close())
}

// Stat describes an entry, without its extended attributes.
//
//nolint:unconvert // the field types differ between platforms
func (t *Tree) Stat(at string) (Entry, error) {
	var st unix.Stat_t
	err := t.inParent(at, func(dir int, name string) error { return unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW) })
	return Entry{
		Meta: Meta{Mode: uint32(st.Mode), UID: st.Uid, GID: st.Gid, Atime: time.Unix(st.Atim.Unix()), Mtime: time.Unix(st.Mtim.Unix())},
		Size: st.Size, Links: uint64(st.Nlink), Device: uint64(st.Rdev), File: FileID{uint64(st.Dev), st.Ino},
	}, err
}

// OpenFile opens a file or directory for reading.
func (t *Tree) OpenFile(at string) (*os.File, error) {
	return t.root.OpenFile(path.Clean(at), os.O_RDONLY|syscall.O_NONBLOCK, 0)
}

// Readlink returns a symlink's target.
func (t *Tree) Readlink(at string) (string, error) { return t.root.Readlink(at) }

// Xattrs returns the user attributes of an open file.
func Xattrs(f *os.File) (map[string][]byte, error) {
	size, err := unix.Flistxattr(int(f.Fd()), nil)
	if size <= 0 || errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	buf := make([]byte, 64<<10) // the kernel's limit on a list and on a value
	if size, err = unix.Flistxattr(int(f.Fd()), buf); err != nil {
		return nil, err
	}
	attrs := map[string][]byte{}
	for name := range strings.SplitSeq(string(buf[:size]), "\x00") {
		if strings.HasPrefix(name, "user.") {
			if size, err = unix.Fgetxattr(int(f.Fd()), name, buf); err != nil {
				return nil, err
			}
			attrs[name] = append([]byte{}, buf[:size]...)
		}
	}
	return attrs, nil
}

// Mkdir makes a private directory unless one is there, and describes it.
func (t *Tree) Mkdir(at string) (info fs.FileInfo, made bool, err error) {
	at = path.Clean(at)
	if err = t.root.Mkdir(at, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, false, err
	}
	made = err == nil
	if info, err = t.root.Lstat(at); err == nil && !info.IsDir() {
		return nil, false, syscall.EEXIST
	}
	return info, made, err
}

// WriteFile makes a private file and has fill write it. If that fails no part of it stays.
func (t *Tree) WriteFile(at string, fill func(*os.File) error) error {
	f, err := t.root.OpenFile(at, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(fill(f), f.Close()); err != nil {
		return errors.Join(err, t.root.Remove(at))
	}
	return nil
}

// Symlink makes a symbolic link.
func (t *Tree) Symlink(target, at string) error { return t.root.Symlink(target, at) }

// Link makes a hard link.
func (t *Tree) Link(existing, at string) error { return t.root.Link(existing, at) }

// Mknod makes a FIFO, socket or device.
func (t *Tree) Mknod(at string, mode uint32, device uint64) error {
	return t.inParent(at, func(dir int, name string) error { return mknodat(dir, name, mode, device) })
}

// SetMeta applies m to an entry that this process made. Only root sets owners.
func (t *Tree) SetMeta(at string, m Meta) error {
	var errs []error
	if len(m.Xattrs) > 0 {
		f, err := t.OpenFile(at)
		if err != nil {
			return err
		}
		for name, value := range m.Xattrs {
			errs = append(errs, os.NewSyscallError("setxattr", unix.Fsetxattr(int(f.Fd()), name, value, 0)))
		}
		errs = append(errs, f.Close())
	}
	return errors.Join(append(errs, t.inParent(at, func(dir int, name string) error {
		if os.Geteuid() == 0 {
			_ = unix.Fchownat(dir, name, int(m.UID), int(m.GID), unix.AT_SYMLINK_NOFOLLOW) // not every disk has owners
		}
		atime, _ := unix.TimeToTimespec(m.Atime)
		mtime, _ := unix.TimeToTimespec(m.Mtime)
		if err := unix.UtimesNanoAt(dir, name, []unix.Timespec{atime, mtime}, unix.AT_SYMLINK_NOFOLLOW); err != nil || m.Mode&unix.S_IFMT == unix.S_IFLNK {
			return os.NewSyscallError("utimens", err)
		}
		return os.NewSyscallError("chmod", unix.Fchmodat(dir, name, m.Mode&^unix.S_IFMT, 0))
	}))...)
}
