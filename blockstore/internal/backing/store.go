// Package backing is the only way in which blockstore touches the folder that
// holds a vault. It never follows a symbolic link, since the storage host can
// plant one; it has no limit on path length; and it hides what differs between
// stores, such as missing rename flags or anonymous files.
package backing

import (
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"pgpfs/blockstore/internal/flock"
)

// A Hook sees each call before it is made, with the descriptor that it acts
// on, and can fail it. Tests inject faults and model power cuts with it.
type Hook func(op string, fd int) error

// A Store is an open vault folder. It is safe for concurrent use.
type Store struct {
	root  Dir
	hook  Hook
	uid   uint32
	local bool

	// lending is held exclusively while an entry has more permissions than its
	// owner gave it, and shared by whatever reads or sets permissions.
	lending sync.RWMutex

	noAnonymous atomic.Bool // the store cannot make files without a name
	generation  atomic.Uint64
}

// Open opens the folder at path. hook may be nil.
func Open(path string, hook Hook) (*Store, error) {
	fd, err := openFolder(path)
	if err != nil {
		return nil, err
	}
	s := &Store{hook: hook, uid: uint32(os.Geteuid()), local: !isFUSE(fd)}
	s.root = Dir{store: s, fd: fd}
	return s, nil
}

// Close releases the folder.
func (s *Store) Close() error { return unix.Close(s.root.fd) }

// Root returns the top directory. Closing it does nothing.
func (s *Store) Root() *Dir { return &s.root }

// OpenDir opens a directory by its slash-separated path; "" is the top.
func (s *Store) OpenDir(path string) (*Dir, error) {
	if path == "" {
		return s.Root(), nil
	}
	var fd int
	generation := s.Generation()
	err := s.call("opendir", s.root.fd, func() (err error) {
		fd, err = openBeneath(s.root.fd, path)
		return err
	})
	switch {
	case err == nil:
		return &Dir{store: s, fd: fd, generation: generation}, nil
	case !errors.Is(err, unix.EACCES) && !errors.Is(err, unix.ENAMETOOLONG) && !errors.Is(err, unix.EPERM) && !Unsupported(err):
		return nil, err
	}
	dir := s.Root()
	for name := range strings.SplitSeq(path, "/") {
		next, err := dir.OpenDir(name)
		dir.Close()
		if err != nil {
			return nil, err
		}
		dir = next
	}
	return dir, nil
}

// OpenParent opens the directory that holds the entry at path, and returns the entry's name.
func (s *Store) OpenParent(path string) (*Dir, string, error) {
	i := strings.LastIndexByte(path, '/')
	dir, err := s.OpenDir(path[:max(i, 0)])
	return dir, path[i+1:], err
}

// NewMutex returns the lock against the other processes of this machine that
// change the vault. A store must have only one.
func (s *Store) NewMutex(announce func(flock.Holder)) *flock.Mutex {
	return flock.NewMutex(s.root.fd, announce)
}

// Local reports whether the store is not itself a FUSE filesystem. Those
// cannot all keep a removed file open, or swap two names.
func (s *Store) Local() bool { return s.local }

// ReadOnly reports whether the folder is on read-only media.
func (s *Store) ReadOnly() bool {
	return errors.Is(unix.Faccessat(s.root.fd, ".", unix.W_OK, 0), unix.EROFS)
}

// Forbids reports whether this user may not write to an entry at the top.
func (s *Store) Forbids(name string) bool {
	return errors.Is(unix.Faccessat(s.root.fd, name, unix.W_OK, 0), unix.EACCES)
}

// Sync makes everything in the store durable.
func (s *Store) Sync() error {
	return s.call("syncfs", s.root.fd, func() error { return syncAll(s.root.fd) })
}

// Space is the capacity of the disk that holds a store.
type Space struct {
	BlockSize               uint32
	Blocks, Free, Available uint64
	Files, FreeFiles        uint64
}

// Space measures the disk.
func (s *Store) Space() (Space, error) {
	var st unix.Statfs_t
	err := s.call("statfs", s.root.fd, func() error { return unix.Fstatfs(s.root.fd, &st) })
	return Space{uint32(st.Bsize), st.Blocks, st.Bfree, st.Bavail, st.Files, st.Ffree}, err
}

// UsableSpace is Space without the figures that cannot be trusted: FUSE stores
// such as rclone's report that they have no free inodes.
func (s *Store) UsableSpace() (Space, error) {
	space, err := s.Space()
	if !s.Local() {
		space.Files, space.FreeFiles = 0, 0
	}
	return space, err
}

// call makes one system call. Stores that are themselves FUSE filesystems
// return EINTR whenever the Go runtime preempts a thread.
func (s *Store) call(op string, fd int, syscall func() error) error {
	if s.hook != nil {
		if err := s.hook(op, fd); err != nil {
			return os.NewSyscallError(op, err)
		}
	}
	return os.NewSyscallError(op, retry(syscall))
}

func retry(syscall func() error) error {
	for {
		if err := syscall(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

// Exhausted reports whether err means that this process or the machine is short
// of something for now, which says nothing about the entry that was asked for.
func Exhausted(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) || errors.Is(err, unix.ENOMEM) || errors.Is(err, unix.EAGAIN)
}

// Unsupported reports whether err means that the store lacks a feature.
func Unsupported(err error) bool {
	return errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EINVAL)
}

// Missing reports whether err means that no usable entry is at a path.
func Missing(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP)
}

// BadName reports whether err means that the store cannot hold a name.
func BadName(err error) bool {
	return errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EILSEQ) || errors.Is(err, unix.ENAMETOOLONG)
}
