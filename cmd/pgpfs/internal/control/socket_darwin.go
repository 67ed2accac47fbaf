package control

import (
	"path/filepath"

	"golang.org/x/sys/unix"
)

// address does not use TMPDIR, which differs between callers and can be long.
func address(name string) string { return "/var/tmp/" + name }

func addresses(prefix string) ([]string, error) {
	return filepath.Glob(address(prefix) + "*")
}

func peerUID(fd int) (int, error) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return 0, err
	}
	return int(cred.Uid), nil
}
