// Package flock waits for the locks that pgpfs processes take against each
// other. The holder of one may be stopped for hours, by Ctrl-Z for example, and
// a blocking flock(2) can be neither abandoned nor explained. So waiting is
// done by polling.
package flock

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	minPause = 50 * time.Microsecond
	maxPause = 5 * time.Millisecond
	// longWait is how long a wait lasts before it is announced.
	longWait = time.Second
)

// Try takes the lock on fd, unless another open file has it. A filesystem
// without locks is used without them.
func Try(fd int) bool {
	for {
		if err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EINTR) {
			return !errors.Is(err, unix.EWOULDBLOCK)
		}
	}
}

func unlock(fd int) {
	for errors.Is(unix.Flock(fd, unix.LOCK_UN), unix.EINTR) {
	}
}

// Await takes the lock on fd and returns true, unless its holder is stopped.
func Await(fd int) (Holder, bool) {
	asked := time.Now()
	for pause := minPause; !Try(fd); pause = min(2*pause, maxPause) {
		if time.Sleep(pause); time.Since(asked) > longWait {
			if holder := HolderOf(fd); holder.Stopped {
				return holder, false
			}
			asked = time.Now()
		}
	}
	return Holder{}, true
}

// A Mutex excludes both other goroutines and other processes.
type Mutex struct {
	fd       int
	announce func(Holder)
	patience atomic.Int64

	mu           sync.Mutex // held with the lock, and while trying for it
	since, tried time.Time  // the first and the last of the present run of failed tries
	announced    bool
}

// NewMutex returns a Mutex on the open file fd. It calls announce once for each long wait.
func NewMutex(fd int, announce func(Holder)) *Mutex { return &Mutex{fd: fd, announce: announce} }

// SetPatience says how long another process may keep the lock before Lock gives
// up, also in calls that are already waiting. Zero, the default, is for ever.
func (m *Mutex) SetPatience(d time.Duration) { m.patience.Store(int64(d)) }

// Lock reports whether it took the lock.
func (m *Mutex) Lock() bool {
	m.mu.Lock()
	for pause := minPause; !m.try(); pause = min(2*pause, maxPause) {
		if patience := time.Duration(m.patience.Load()); patience > 0 && time.Since(m.since) > patience {
			if !m.announced { // the caller may not wait for a holder that is stopped
				if holder := m.Holder(); holder.Stopped {
					m.announced = true
					m.announce(holder)
				}
			}
			m.mu.Unlock()
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// Unlock undoes a successful Lock.
func (m *Mutex) Unlock() {
	unlock(m.fd)
	m.mu.Unlock()
}

// Taken reports whether another process has the lock.
func (m *Mutex) Taken() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.try() {
		return true
	}
	unlock(m.fd)
	return false
}

// Holder returns the process that has the lock.
func (m *Mutex) Holder() Holder { return HolderOf(m.fd) }

// try needs m.mu.
func (m *Mutex) try() bool {
	if Try(m.fd) {
		m.tried, m.announced = time.Time{}, false
		return true
	}
	now := time.Now()
	if now.Sub(m.tried) > longWait { // it may have been free in between
		m.since = now
	}
	if m.tried = now; !m.announced && now.Sub(m.since) > longWait {
		m.announced = true
		m.announce(m.Holder())
	}
	return false
}
