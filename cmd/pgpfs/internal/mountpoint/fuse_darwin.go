package mountpoint

import (
	"os"

	"golang.org/x/sys/unix"

	"pgpfs/cmd/pgpfs/internal/exit"
)

// CheckFUSE says what this machine lacks for a mount.
func CheckFUSE(bool) error {
	if _, err := os.Stat("/Library/Filesystems/macfuse.fs"); err != nil {
		return exit.Errorf(exit.NoFUSE, "macFUSE is not installed\ninstall it; pgpfs cat, import and export work without it")
	}
	return nil
}

// Unmount unmounts dir without the help of its daemon.
func Unmount(dir string) error { return unix.Unmount(dir, 0) }
