package openfile

import (
	"errors"
	"sync"
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/openpgp"
)

const (
	// autosaveDelay is how long changes to an open file stay in memory alone. It
	// leaves the save itself some of the 30 seconds that are promised.
	autosaveDelay = 20 * time.Second
	// A failed save is tried again after retryDelay, or after retryFactor times
	// as long as it took, if that is longer.
	retryDelay  = 2 * time.Second
	retryFactor = 10
)

// autosaver makes the saves that nothing else causes. All files share its
// timer, because starting one for each would wake a thread for each.
type autosaver struct {
	mu      sync.Mutex
	due     map[*File]time.Time
	timer   *time.Timer
	firesAt time.Time // zero unless the timer runs
}

// saveAfter replaces the file's next such save.
func (f *File) saveAfter(delay time.Duration) {
	if f.cfg.NoTimers {
		return
	}
	a, at := &f.table.autosaver, time.Now().Add(delay)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.due == nil {
		a.due = map[*File]time.Time{}
	}
	a.due[f] = at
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
			go f.table.Autosave(f.node)
		}
	}
}

func (a *autosaver) forget(f *File) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.due, f)
}

// Autosave makes the save that the timer of n calls for, if n is open.
func (t *Table) Autosave(n *inode.Node) {
	_, _ = with(n, func(f *File) error {
		f.saveUnasked()
		return nil
	})
}

func (f *File) saveUnasked() {
	switch {
	case f.state == clean || f.state == closed:
	case f.state == dirty && f.writers > 0 && f.noAutosave:
	case f.state == dirty && f.writers > 0 && f.isInProgress() && !f.node.Nameless():
		if f.rescue.keepProgress() != nil {
			f.saveAfter(retryDelay)
		}
	case f.save(saveGoal{whole: f.state == journaled || f.writers == 0, unasked: true}) != nil && f.state == dirty:
		_ = f.failure("keep the changes outside the vault", f.rescue.write(workdir.InStateDir))
	}
}

// isInProgress reports whether an ordinary save now would do harm: put part of
// a file in place of a whole one, end a stream, or rewrite a large file each time.
func (f *File) isInProgress() bool {
	return f.content.stream != nil || f.replacesContent() || f.cfg.Members.Plain() && f.content.Size() >= f.cfg.JournalFrom
}

// retryAfter sets the next try of a save that failed with err after the given time.
func (f *File) retryAfter(err error, took time.Duration) {
	delay := min(max(retryDelay, retryFactor*took), autosaveDelay)
	if f.state == journaled && errors.Is(err, openpgp.ErrCorrupt) {
		delay = longIdle
	}
	f.saveAfter(delay)
}
