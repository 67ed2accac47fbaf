package mountpoint

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"pgpfs/cmd/pgpfs/internal/exit"
)

// CheckFUSE says what this machine lacks for a mount by this user.
func CheckFUSE(allowOther bool) error {
	if err := unix.Access("/dev/fuse", unix.R_OK|unix.W_OK); errors.Is(err, os.ErrNotExist) {
		return exit.Errorf(exit.NoFUSE, "/dev/fuse does not exist\nrun 'modprobe fuse' as root; start a container with --device /dev/fuse\n"+
			"pgpfs cat, import and export work without FUSE")
	} else if err != nil {
		return exit.Errorf(exit.NoFUSE, "cannot use /dev/fuse: %w\nas root, run: chmod 666 /dev/fuse", err)
	}
	if os.Geteuid() == 0 {
		return nil
	}
	if _, err := findFusermount(); err != nil {
		return err
	}
	if allowOther {
		conf, err := os.ReadFile("/etc/fuse.conf")
		// A file that only root may read is left for fusermount3 to judge.
		if !errors.Is(err, os.ErrPermission) && !regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#|$)`).Match(conf) {
			return exit.Errorf(exit.NoFUSE, "only root may use --allow-other on this machine\nas root, add the line user_allow_other to /etc/fuse.conf")
		}
	}
	return nil
}

// findFusermount searches the same places as package fs does when it mounts.
func findFusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", exit.Errorf(exit.NoFUSE, "fusermount3 is not installed\ninstall the package fuse3")
}

// Unmount unmounts dir without the help of its daemon.
func Unmount(dir string) error {
	if os.Geteuid() == 0 {
		return unix.Unmount(dir, unix.UMOUNT_NOFOLLOW)
	}
	fusermount, err := findFusermount()
	if err != nil {
		return err
	}
	output, err := exec.Command(fusermount, "-u", dir).CombinedOutput()
	if err == nil {
		return nil
	}
	text := strings.TrimSpace(string(output))
	if strings.HasSuffix(text, "busy") {
		return unix.EBUSY
	}
	return fmt.Errorf("%s (%w)", text, err)
}
