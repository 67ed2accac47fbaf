package report

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	maxKept = 50
	// repeatInterval keeps a program that retries from flooding the log.
	repeatInterval = 10 * time.Second
)

// A Refusal is the reason behind an error that a program saw.
type Refusal struct {
	Time         time.Time
	Path, Reason string
}

// A Log records the failures and conflicts of one open vault. It is safe for concurrent use.
type Log struct {
	*slog.Logger
	vault string

	mu        sync.Mutex
	conflicts []string
	refusals  []Refusal
	warned    map[string]bool
}

// NewLog returns the log of the vault in the folder vault. out may be nil.
func NewLog(out *slog.Logger, vault string) *Log {
	if out == nil {
		out = slog.New(slog.DiscardHandler)
	}
	return &Log{Logger: out, vault: vault, warned: map[string]bool{}}
}

// Latest returns the latest conflict copies and refusals, oldest first.
func (l *Log) Latest() (conflicts []string, refusals []Refusal) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.conflicts), slices.Clone(l.refusals)
}

func keepLatest[T any](list []T, item T) []T {
	return append(list[max(0, len(list)+1-maxKept):], item)
}

// Failure records why something could not be done to the file at path.
func (l *Log) Failure(path, what string, err error) {
	r := Refusal{time.Now(), path, what + ": " + err.Error()}
	l.mu.Lock()
	defer l.mu.Unlock()
	if i := slices.IndexFunc(l.refusals, func(o Refusal) bool { return o.Path == r.Path && o.Reason == r.Reason }); i >= 0 {
		if r.Time.Sub(l.refusals[i].Time) < repeatInterval {
			return
		}
		l.refusals = slices.Delete(l.refusals, i, i+1)
	}
	l.refusals = keepLatest(l.refusals, r)
	l.Error(what, "path", path, "reason", err.Error())
}

// Conflict records that our version of the file at path was stored under another name.
func (l *Log) Conflict(path, keptAs string) {
	l.Warn("conflict: the file was changed both here and elsewhere; kept both versions", "path", path, "ours", keptAs)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.conflicts = keepLatest(l.conflicts, keptAs)
}

// WarnOnce logs a warning unless it has been logged before.
func (l *Log) WarnOnce(warning string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.warned[warning] {
		l.warned[warning] = true
		l.Warn(warning)
	}
}

// Refuse records why the file at path cannot be read, and returns the error for
// the program. Every reason is EIO, so that whoever changes the ciphertext learns
// nothing from how a read fails.
func (l *Log) Refuse(path string, err error) error {
	if errors.Is(err, context.Canceled) {
		return WithErrno(syscall.EINTR, err)
	}
	if lacksMemberSignature(err) {
		err = fmt.Errorf("%w; if you trust it, run `%s`, or pass --allow-unsigned", err, l.Command("adopt", path))
	}
	l.Failure(path, "refused", err)
	return WithErrno(syscall.EIO, err)
}

// RefuseWidening records that the file at path must be adopted before it is
// changed, and returns the error for the program.
func (l *Log) RefuseWidening(path string) error {
	err := fmt.Errorf("%w, and a change would encrypt it to all members; if they may read it, run `%s`", ErrForeign, l.Command("adopt", path))
	l.Failure(path, "cannot change", err)
	return WithErrno(syscall.EACCES, err)
}
