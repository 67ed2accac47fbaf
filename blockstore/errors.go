package blockstore

import (
	"errors"
	"syscall"
)

var (
	// errChanged means that the stored entry is no longer the one that a new
	// version was meant to replace.
	errChanged = errors.New("the stored file was changed by something else")
	// errOutdated means that the membership or the vault's folder changed while a
	// message was being written.
	errOutdated = errors.New("the members changed during the save")
	// errNameless means that a file has no name to be stored under.
	errNameless = errors.New("the file has no name")
)

// errnoError is an error with the errno that a program should see for it.
type errnoError struct {
	errno syscall.Errno
	cause error
}

func withErrno(errno syscall.Errno, cause error) error { return &errnoError{errno, cause} }

func (e *errnoError) Error() string { return e.cause.Error() }

// Unwrap puts the errno first, so that errors.As finds it before any in the cause.
func (e *errnoError) Unwrap() []error { return []error{e.errno, e.cause} }

// storageError keeps the errno of err if it tells the caller of write or close
// something true about their file, and otherwise makes it EIO.
func storageError(err error) error {
	if err == nil {
		return nil
	}
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.EROFS, syscall.EACCES, syscall.EPERM, syscall.EMFILE, syscall.ENFILE,
		syscall.ENOLCK:
		return err
	default:
		return withErrno(syscall.EIO, err)
	}
}

// isSystemError reports whether a system call failed. That may pass, so it
// proves nothing about a file and must not be remembered.
func isSystemError(err error) bool {
	_, ok := errors.AsType[syscall.Errno](err)
	return ok
}
