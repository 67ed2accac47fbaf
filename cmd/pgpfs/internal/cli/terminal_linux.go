package cli

import "golang.org/x/sys/unix"

// The ioctl requests for a terminal.
const (
	getTermios   = unix.TCGETS
	setTermios   = unix.TCSETS
	inputPending = unix.TIOCINQ
)
