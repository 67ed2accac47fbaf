package safefile

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Transient reports whether err comes from a shortage or an outage, and so says
// nothing about the file. Such an error must not be remembered as a result.
func Transient(err error) bool {
	errno, _ := errors.AsType[unix.Errno](err)
	switch errno {
	case unix.EMFILE, unix.ENFILE, unix.ENOMEM, unix.EAGAIN, unix.EINTR, unix.ENOSPC, unix.EDQUOT,
		unix.EIO, unix.ETIMEDOUT, unix.ESTALE, unix.ENOTCONN:
		return true
	}
	return false
}
