// Package mountpoint checks, before a mount, that the directory and this machine's
// FUSE are fit for it.
//
// Each error names the cause and the fix, which the kernel's own would not. The
// package also makes and locks the directory, and unmounts it when the daemon
// cannot.
package mountpoint

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/keys/quote"
)

// Check says why the vault cannot be mounted on the resolved path dir. It
// changes nothing. With mayCreate the directory need not exist yet.
func Check(vault, dir string, mayCreate bool) error {
	refuse := func(format string, args ...any) error { return exit.Errorf(exit.MountPoint, format, args...) }
	quoted := quote.Shell(dir)
	table, err := mounts.Read()
	if err != nil {
		return err
	}
	if m, ok := table.At(dir); ok && m.Pgpfs {
		if m.Stale() {
			return refuse("%s is a stale mount: its daemon is gone\nclear it: pgpfs unmount %s", dir, quoted)
		}
		return refuse("%s is already mounted, from %s\nuse it as it is, or first run: pgpfs unmount %s", dir, m.Source, quoted)
	}
	resolved, err := mounts.Resolve(vault)
	if err != nil {
		return err
	}
	if _, inside := mounts.Within(resolved, dir); inside {
		return refuse("the mount point %s is inside the vault, where a sync tool would copy your plaintext\nchoose a directory outside %s", dir, vault)
	}
	if _, inside := mounts.Within(dir, resolved); inside {
		return refuse("the mount point %s contains the vault, and would hide it\nchoose an empty directory beside %s", dir, vault)
	}

	first, err := firstEntry(dir)
	switch {
	case errors.Is(err, os.ErrNotExist) && mayCreate:
		if err := CheckCreatable(dir); err != nil {
			return refuse("cannot make the mount point: %w", err)
		}
		return nil
	case errors.Is(err, os.ErrNotExist):
		return refuse("the mount point %s does not exist\nmake it: mkdir -p %s", dir, quoted)
	case errors.Is(err, syscall.ENOTDIR):
		return refuse("the mount point %s is not a directory\nchoose an empty directory", dir)
	case errors.Is(err, syscall.ENOTCONN):
		return refuse("%s is a stale mount of another filesystem\nclear it: fusermount3 -u %s", dir, quoted)
	case err != nil:
		return refuse("cannot use the mount point: %w\nchoose an empty directory that you own", err)
	case first == "":
	case IsVault(dir):
		return refuse("the mount point %s is not empty: it is a vault\nthe vault comes first: pgpfs mount VAULT DIR", dir)
	default:
		return refuse("the mount point %s is not empty: it holds %q\nmove its files away, or choose an empty directory", dir, first)
	}
	if os.Geteuid() != 0 && unix.Access(dir, unix.W_OK) != nil {
		return refuse("you may not write to the mount point %s\nchoose an empty directory that you own", dir)
	}
	return nil
}

// firstEntry returns some name in dir, or "" if it is empty.
func firstEntry(dir string) (string, error) {
	f, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return "", err
	}
	defer f.Close()
	names, err := f.Readdirnames(1)
	if errors.Is(err, io.EOF) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	return names[0], nil
}

// IsVault reports whether dir has a .pgpfs entry. It does not check its contents.
func IsVault(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, ".pgpfs"))
	return err == nil
}

// CheckCreatable reports whether the directory dir can be made, if need be,
// and written to.
func CheckCreatable(dir string) error {
	for {
		err := unix.Access(dir+"/.", unix.W_OK|unix.X_OK)
		if err == nil {
			return nil
		}
		if !errors.Is(err, os.ErrNotExist) {
			return &os.PathError{Op: "write to", Path: dir, Err: err}
		}
		dir = filepath.Dir(dir)
	}
}

// Lock keeps two mounts that start together from both finding dir
// free. It is best effort: not every filesystem has locks.
func Lock(dir string) (unlock func()) {
	fd, err := unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return func() {}
	}
	for range 200 {
		if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return func() { _ = unix.Close(fd) }
}

// Make creates dir and its missing parents. Undo removes them again.
func Make(dir string) (undo func(), err error) {
	var missing []string
	for d := dir; ; d = filepath.Dir(d) {
		if _, err := os.Lstat(d); !errors.Is(err, os.ErrNotExist) {
			break
		}
		missing = append(missing, d)
	}
	return func() {
		for _, d := range missing {
			_ = syscall.Rmdir(d) // a directory that is no longer empty stays
		}
	}, os.MkdirAll(dir, 0o700)
}
