package backing

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// These checks foresee that storing a file would fail, at a time when the
// program that writes it can still be told.

func (d *Dir) access(name string, mode uint32) error {
	return d.store.call("access", d.fd, func() error { return unix.Faccessat(d.fd, name, mode, 0) })
}

// CanAdd fails if the directory at path below d, or "." for d itself, cannot be given entries.
func (d *Dir) CanAdd(path string) error {
	err := d.access(path, unix.W_OK|unix.X_OK)
	if errors.Is(err, unix.EACCES) {
		if info, statErr := d.Stat(path); statErr == nil && info.UID == d.store.uid && info.Perm()&0o300 != 0o300 {
			return nil // its owner's bits will be lent
		}
	}
	if Unsupported(err) {
		return nil
	}
	return err
}

// CanInstall fails if a Temp cannot be installed in d: over the entry called
// name, or with name empty as a new one.
func (d *Dir) CanInstall(name string) error {
	if err := d.CanAdd("."); err != nil {
		return err
	}
	dir, err := d.Stat(".")
	if err != nil {
		return err
	}
	if top, err := d.store.root.Stat("."); err == nil && top.Device != dir.Device && !d.Stale() {
		return fmt.Errorf("it is on another filesystem than the vault: %w", unix.EXDEV)
	}
	if name == "" {
		return nil
	}
	if isPinned(d.fd, name) {
		return fmt.Errorf("the stored file is immutable or append-only: %w", unix.EPERM)
	}
	if uid := d.store.uid; dir.Mode&unix.S_ISVTX != 0 && uid != 0 && uid != dir.UID {
		if old, err := d.Stat(name); err == nil && old.UID != uid {
			return fmt.Errorf("it is sticky, and the stored file is another user's: %w", unix.EPERM)
		}
	}
	return nil
}
