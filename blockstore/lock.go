package blockstore

import (
	"errors"
	"syscall"
	"time"
)

const (
	// briefPatience is how long a call waits for the vault's lock after
	// FailWhenLocked. It may hold its file's state meanwhile, which readers need.
	briefPatience = 250 * time.Millisecond
	// longPatience is for opening and closing the vault, which nobody can interrupt.
	longPatience = 5 * time.Second
)

var errLocked = withErrno(syscall.ENOLCK, errors.New("another process holds the vault's lock"))

// FailWhenLocked ends the waiting for other processes, now and from now on.
//
// Each process of a machine locks the vault for the moment in which it changes
// a name, and one that is stopped just then keeps the lock. Reading does not
// need it, but a change waits for it without limit. After FailWhenLocked the
// change soon fails with ENOLCK instead, and can be tried again.
func (v *Vault) FailWhenLocked() { v.writers.SetPatience(briefPatience) }

// Locked reports whether another process holds the vault's lock, and whether
// that process is known to be stopped.
func (v *Vault) Locked() (locked, stopped bool) {
	v.observing.RLock()
	defer v.observing.RUnlock()
	if v.ctx.Err() != nil || !v.writers.Taken() {
		return false, false
	}
	return true, v.writers.Holder().Stopped
}

// lockToChange excludes every other use of stored names in this process, and
// every change to them by another process of this machine. Readers go on while
// it waits for such a process.
func (v *Vault) lockToChange() (unlock func(), err error) {
	if !v.closing.Load() { // then the old folder is better than none
		if err := v.folder.Check(); err != nil {
			return nil, withErrno(syscall.EROFS, err)
		}
	}
	if !v.writers.Lock() {
		return nil, errLocked
	}
	v.namespace.Lock()
	return v.unlockToChange, nil
}

func (v *Vault) unlockToChange() {
	v.namespace.Unlock()
	v.writers.Unlock()
}

// lockToAdd is lockToChange for a change that only adds a name. That destroys
// nothing, so when it is the last chance to store a file it does without the
// lock against other processes.
func (v *Vault) lockToAdd() (unlock func(), err error) {
	if unlock, err = v.lockToChange(); !errors.Is(err, errLocked) || !v.closing.Load() {
		return unlock, err
	}
	v.namespace.Lock()
	return v.namespace.Unlock, nil
}
