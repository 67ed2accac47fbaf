package backing

import (
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

func openFolder(path string) (fd int, err error) {
	if err := retry(func() (err error) {
		fd, err = unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		return err
	}); err != nil {
		return -1, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return fd, nil
}

// IsAt reports whether path leads to the store's folder.
func (s *Store) IsAt(path string) bool { return isAt(s.root.fd, path) }

func isAt(fd int, path string) bool {
	var ours, there unix.Stat_t
	return retry(func() error { return unix.Stat(path, &there) }) == nil &&
		retry(func() error { return unix.Fstat(fd, &ours) }) == nil && ours.Dev == there.Dev && ours.Ino == there.Ino
}

// Reopen makes the folder at path the store's, if accept agrees. Files and
// subdirectories that are open stay in the old folder.
func (s *Store) Reopen(path string, accept func() error) error {
	fd, err := openFolder(path)
	if err != nil {
		return err
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	if err := accept(); err != nil {
		return err
	}
	if !isAt(fd, path) { // accept may have seen a third folder
		return &fs.PathError{Op: "open", Path: path, Err: unix.ESTALE}
	}
	// The descriptor keeps its number, so calls in progress need not be stopped.
	if err := replaceDescriptor(fd, s.root.fd); err != nil {
		return os.NewSyscallError("dup", err)
	}
	s.generation.Add(1)
	s.noAnonymous.Store(false)
	return nil
}

// Generation counts the times that the store was reopened.
func (s *Store) Generation() uint64 { return s.generation.Load() }

// Stale reports whether the store has moved to another folder since d was opened.
func (d *Dir) Stale() bool { return d != &d.store.root && d.generation != d.store.Generation() }

// Location says, for a message, where the store's folder is now.
func (s *Store) Location() string {
	if path, err := os.Readlink("/proc/self/fd/" + strconv.Itoa(s.root.fd)); err == nil {
		return path
	}
	return "an unknown place"
}
