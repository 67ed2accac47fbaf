// Package report tells programs and people what went wrong.
//
// A program that uses a mount sees only an errno, which the functions in
// errors.go choose. The reason goes to a [Log], which writes it out and keeps the
// latest ones for pgpfs status. A command that works on many files collects a
// [Problem] for each instead, with the command line that mends it.
package report

import (
	"errors"
	"syscall"

	"pgpfs/openpgp"
)

// ErrForeign refuses to give more readers to a message that could have been
// meant for somewhere else. Whoever can write to the vault could otherwise have
// any message to one member encrypted to the others.
var ErrForeign = errors.New("no member's signature says that it belongs to this vault")

type errnoError struct {
	errno syscall.Errno
	cause error
}

// WithErrno returns cause with the errno that a program should see for it.
func WithErrno(errno syscall.Errno, cause error) error { return &errnoError{errno, cause} }

func (e *errnoError) Error() string { return e.cause.Error() }

// Unwrap puts the errno first, so that errors.As finds it before any in the cause.
func (e *errnoError) Unwrap() []error { return []error{e.errno, e.cause} }

// StorageError keeps the errno of err if it tells the caller of write or close
// something true about their file, and otherwise makes it EIO.
func StorageError(err error) error {
	if err == nil {
		return nil
	}
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EROFS, syscall.EACCES, syscall.EPERM, syscall.EMFILE, syscall.ENFILE,
		syscall.ENOLCK:
		return err
	default:
		return WithErrno(syscall.EIO, err)
	}
}

// IsSystemError reports whether a system call failed. Such a failure may pass,
// so it proves nothing about a file and must not be remembered.
func IsSystemError(err error) bool {
	_, ok := errors.AsType[syscall.Errno](err)
	return ok
}

// UnlessVanished returns err, unless it only says that an entry has gone.
func UnlessVanished(err error) error {
	if errno, _ := errors.AsType[syscall.Errno](err); errno == syscall.ENOENT || errno == syscall.ESTALE {
		return nil
	}
	return err
}

func lacksMemberSignature(err error) bool {
	return errors.Is(err, openpgp.ErrUnsigned) || errors.Is(err, openpgp.ErrUnknownSigner)
}
