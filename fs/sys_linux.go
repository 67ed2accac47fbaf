package fs

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"pgpfs/fs/internal/device"
)

const (
	renameNoReplace = unix.RENAME_NOREPLACE
	renameExchange  = unix.RENAME_EXCHANGE
)

func addPlatformOptions(o *fuse.MountOptions) {
	// Without these, O_TRUNC would be a save of its own, and each write would
	// be preceded by a question about file capabilities.
	o.ExtraCapabilities = fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_HANDLE_KILLPRIV_V2
	o.DisabledCapabilities = fuse.CAP_PASSTHROUGH
}

// deviceAt returns the device of the filesystem at dir, without a request to it.
func deviceAt(dir string) uint64 {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &st) != nil {
		return 0
	}
	return unix.Mkdev(st.Dev_major, st.Dev_minor)
}

func unmount(dir string, lazy bool) error {
	flags, option := unix.UMOUNT_NOFOLLOW, "-u"
	if lazy {
		flags, option = flags|unix.MNT_DETACH, "-uz"
	}
	switch err := unix.Unmount(dir, flags); {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%s: %w", dir, ErrBusy)
	case err == nil:
		return nil
	case !errors.Is(err, unix.EPERM):
		return &os.PathError{Op: "unmount", Path: dir, Err: err}
	}
	output, err := device.Helper(option, "--", dir).CombinedOutput()
	switch {
	case err == nil:
		return nil
	case bytes.Contains(output, []byte("resource busy")):
		return fmt.Errorf("%s: %w", dir, ErrBusy)
	}
	return fmt.Errorf("unmount %s: %w: %s", dir, err, bytes.TrimSpace(output))
}
