package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/cmd/pgpfs/internal/mounts"
)

// checkMountPoint says why the vault cannot be mounted on o.dir. It changes
// nothing. With mayCreate the directory need not exist yet.
func checkMountPoint(o mountOptions, mayCreate bool) error {
	refuse := func(format string, args ...any) error { return failf(exitMountPoint, format, args...) }
	dir := shellQuote(o.dir)
	table, err := mounts.Read()
	if err != nil {
		return err
	}
	if m, ok := table.At(o.dir); ok && m.Pgpfs {
		if m.Stale() {
			return refuse("%s is a stale mount: its daemon is gone\nclear it: pgpfs unmount %s", o.dir, dir)
		}
		return refuse("%s is already mounted, from %s\nuse it as it is, or first run: pgpfs unmount %s", o.dir, m.Source, dir)
	}
	vault, err := mounts.Resolve(o.vault)
	if err != nil {
		return err
	}
	if _, inside := mounts.Within(vault, o.dir); inside {
		return refuse("the mount point %s is inside the vault, where a sync tool would copy your plaintext\nchoose a directory outside %s", o.dir, o.vault)
	}
	if _, inside := mounts.Within(o.dir, vault); inside {
		return refuse("the mount point %s contains the vault, and would hide it\nchoose an empty directory beside %s", o.dir, o.vault)
	}

	first, err := firstEntry(o.dir)
	switch {
	case errors.Is(err, os.ErrNotExist) && mayCreate:
		if err := checkCreatable(o.dir); err != nil {
			return refuse("cannot make the mount point: %w", err)
		}
		return nil
	case errors.Is(err, os.ErrNotExist):
		return refuse("the mount point %s does not exist\nmake it: mkdir -p %s", o.dir, dir)
	case errors.Is(err, syscall.ENOTDIR):
		return refuse("the mount point %s is not a directory\nchoose an empty directory", o.dir)
	case errors.Is(err, syscall.ENOTCONN):
		return refuse("%s is a stale mount of another filesystem\nclear it: fusermount3 -u %s", o.dir, dir)
	case err != nil:
		return refuse("cannot use the mount point: %w\nchoose an empty directory that you own", err)
	case first == "":
	case isVault(o.dir):
		return refuse("the mount point %s is not empty: it is a vault\nthe vault comes first: pgpfs mount VAULT DIR", o.dir)
	default:
		return refuse("the mount point %s is not empty: it holds %q\nmove its files away, or choose an empty directory", o.dir, first)
	}
	if os.Geteuid() != 0 && unix.Access(o.dir, unix.W_OK) != nil {
		return refuse("you may not write to the mount point %s\nchoose an empty directory that you own", o.dir)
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

// isVault goes by looks alone; opening the vault is what checks it.
func isVault(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, ".pgpfs"))
	return err == nil
}

// checkCreatable reports whether the directory dir can be made, if need be,
// and written to.
func checkCreatable(dir string) error {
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

// lockMountPoint keeps two mounts that start together from both finding dir
// free. It is best effort: not every filesystem has locks.
func lockMountPoint(dir string) (unlock func()) {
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
