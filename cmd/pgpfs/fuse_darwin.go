package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// checkFUSE says what this machine lacks for a mount.
func checkFUSE(bool) error {
	if _, err := os.Stat("/Library/Filesystems/macfuse.fs"); err != nil {
		return failf(exitNoFUSE, "macFUSE is not installed\ninstall it; pgpfs cat, import and export work without it")
	}
	return nil
}

// unmountFromOutside unmounts dir without the help of its daemon.
func unmountFromOutside(dir string) error { return unix.Unmount(dir, 0) }
