package control

import (
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// address is in the abstract namespace: it vanishes with the daemon, and no
// long home directory can push it past the limit of 108 bytes.
func address(name string) string { return "@" + name }

func addresses(prefix string) ([]string, error) {
	sockets, err := os.ReadFile("/proc/net/unix")
	var found []string
	for field := range strings.FieldsSeq(string(sockets)) {
		if strings.HasPrefix(field, address(prefix)) && !slices.Contains(found, field) {
			found = append(found, field)
		}
	}
	return found, err
}

func peerUID(fd int) (int, error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return int(cred.Uid), nil
}
