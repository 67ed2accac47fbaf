package fs

import (
	"errors"
	"fmt"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	renameNoReplace = unix.RENAME_EXCL
	renameExchange  = unix.RENAME_SWAP
)

func addPlatformOptions(*fuse.MountOptions) {}

func deviceAt(string) uint64 { return 0 }

func unmount(dir string, lazy bool) error {
	flags := 0
	if lazy {
		flags = unix.MNT_FORCE
	}
	err := unix.Unmount(dir, flags)
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%s: %w", dir, ErrBusy)
	}
	return os.NewSyscallError("unmount", err)
}
