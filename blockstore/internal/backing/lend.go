package backing

import (
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

// A stored entry has the mode that the user chose, which may shut out a daemon
// that is not root: it must read a write-only file to append to it, and rename
// in a read-only directory to save a file there. Whether the caller may do so
// has been checked already, so the owner's bits are lent for the one call.

// A loan names an entry that a call needs access to.
type loan struct {
	dir  *Dir
	name string
}

// asOwner makes a call in d, lending permissions on d and on others if it is refused.
func (d *Dir) asOwner(op string, syscall func() error, others ...loan) error {
	err := d.store.call(op, d.fd, syscall)
	if !errors.Is(err, unix.EACCES) {
		return err
	}
	return d.withLoans(op, syscall, others)
}

// steadily is asOwner for a call that must not overlap another's loan.
func (d *Dir) steadily(op string, syscall func() error) error {
	d.store.lending.RLock()
	err := d.store.call(op, d.fd, syscall)
	d.store.lending.RUnlock()
	if !errors.Is(err, unix.EACCES) {
		return err
	}
	return d.withLoans(op, syscall, nil)
}

func (d *Dir) withLoans(op string, syscall func() error, others []loan) error {
	d.store.lending.Lock()
	defer d.store.lending.Unlock()
	for _, l := range slices.Concat([]loan{{d, "."}}, others) {
		defer l.take()()
	}
	return d.store.call(op, d.fd, syscall)
}

// take widens the entry's mode and returns the function that restores it.
// A failure here shows as the refusal of the call itself.
func (l loan) take() (restore func()) {
	fd, release := l.dir.fd, func() {}
	if l.name != "." {
		var err error
		if fd, err = unix.Openat(fd, l.name, openHandle|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0); err != nil {
			return release
		}
		release = func() { _ = unix.Close(fd) }
	}
	var st unix.Stat_t
	if unix.Fstat(fd, &st) != nil {
		return release
	}
	info, needed := infoOf(&st), uint32(0o600)
	if info.IsDir() {
		needed = 0o700
	}
	if !info.IsDir() && !info.IsFile() || info.Perm()&needed == needed || chmodHandle(fd, info.Perm()|needed) != nil {
		return release
	}
	return func() {
		_ = chmodHandle(fd, info.Perm())
		release()
	}
}
