package cli

import "golang.org/x/sys/unix"

// The ioctl requests for a terminal.
const (
	getTermios   = unix.TIOCGETA
	setTermios   = unix.TIOCSETA
	inputPending = 0x4004667f // FIONREAD, which x/sys lacks
)
