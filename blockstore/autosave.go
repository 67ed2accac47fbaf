package blockstore

import (
	"sync"
	"time"
)

const (
	// autosaveDelay is how long changes to an open file stay in memory alone,
	// as with the kernel's own writeback.
	autosaveDelay = 30 * time.Second
	// retryDelay follows a failed save that nobody could be told of.
	retryDelay = 5 * time.Second
)

// autosaver makes the saves that nothing else causes. All files share its
// timer, because starting one for each would wake a thread for each.
type autosaver struct {
	mu      sync.Mutex
	due     map[*file]time.Time
	timer   *time.Timer
	firesAt time.Time // zero unless the timer runs
}

// saveAfter replaces the file's next such save.
func (f *file) saveAfter(delay time.Duration) {
	if f.v.noTimers {
		return
	}
	a, at := &f.v.autosaver, time.Now().Add(delay)
	a.mu.Lock()
	defer a.mu.Unlock()
	setEntry(&a.due, f, at)
	a.fireBy(at)
}

// fireBy needs a.mu.
func (a *autosaver) fireBy(at time.Time) {
	switch {
	case a.timer == nil:
		a.timer = time.AfterFunc(time.Until(at), a.fire)
	case a.firesAt.IsZero() || at.Before(a.firesAt):
		a.timer.Reset(time.Until(at))
	default:
		return
	}
	a.firesAt = at
}

func (a *autosaver) fire() {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	a.firesAt = time.Time{}
	for f, at := range a.due {
		if at.After(now) {
			a.fireBy(at)
		} else {
			delete(a.due, f)
			go f.saveUnasked()
		}
	}
}

func (a *autosaver) forget(f *file) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.due, f)
}

func (f *file) saveUnasked() {
	f.mu.Lock()
	switch {
	case f.state == clean || f.state == closed:
	case f.state == dirty && f.writers > 0 && (f.stream != nil || f.emptied || f.base != f.stored && f.base != nil):
		// A copy in progress is of no use to anybody, and must not replace a whole file.
	case f.save(saving{whole: f.state == journaled || f.writers == 0}) != nil:
		f.saveAfter(retryDelay)
	}
	f.mu.Unlock()
	f.closeIfUnused()
}
