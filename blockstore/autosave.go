package blockstore

import (
	"errors"
	"sync"
	"time"

	"pgpfs/openpgp"
)

const (
	// autosaveDelay is how long changes to an open file stay in memory alone. It
	// leaves the save itself some of the 30 seconds that are promised.
	autosaveDelay = 20 * time.Second
	// A failed save is tried again after retryDelay, or after saveRetryThrift times
	// as long as it took, if that is longer.
	retryDelay      = 2 * time.Second
	saveRetryThrift = 10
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

// saveUnasked makes a save that is due although no program has asked for it.
func (f *file) saveUnasked() {
	f.mu.Lock()
	switch {
	case f.state == clean || f.state == closed:
	case f.state == dirty && f.writers > 0 && f.noAutosave:
	case f.state == dirty && f.writers > 0 && f.isInProgress() && !f.nameless():
		if f.keepProgress() != nil {
			f.saveAfter(retryDelay)
		}
	case f.save(saving{whole: f.state == journaled || f.writers == 0, unasked: true}) != nil && f.state == dirty:
		_ = f.failure("keep the changes outside the vault", f.writeRescue(inStateDir))
	}
	f.mu.Unlock()
	f.closeIfUnused()
}

func (f *file) disableAutosave() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.noAutosave = true
}

// isInProgress reports whether an ordinary save now would do harm: put part of
// a file in place of a whole one, end a stream, or rewrite a large file each time.
func (f *file) isInProgress() bool {
	return f.stream != nil || f.replacesContent() || f.v.lastView().roster.Plain && f.content.Size() >= f.v.journalFrom
}

// retryAfter sets the next try of a save that failed with err after the given time.
func (f *file) retryAfter(err error, took time.Duration) {
	delay := min(max(retryDelay, saveRetryThrift*took), autosaveDelay)
	if f.state == journaled && errors.Is(err, openpgp.ErrCorrupt) {
		delay = longIdle
	}
	f.saveAfter(delay)
}
