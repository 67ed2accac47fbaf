package fs

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A requestTracker knows which requests are using the vault, so that a shutdown
// can refuse new ones and wait for the rest before it closes the vault. It also
// knows how long the mount has been idle.
type requestTracker struct {
	ctx     context.Context // canceled when the shutdown begins
	cancel  context.CancelFunc
	started time.Time

	mu      sync.RWMutex // held for reading by every request in progress
	lastUse atomic.Int64 // a time.Duration since started
}

func newRequestTracker() *requestTracker {
	t := &requestTracker{started: time.Now()}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	return t
}

// begin reports whether a request may use the vault. If so, the request must
// later call end or endPassive.
func (t *requestTracker) begin() bool {
	t.mu.RLock()
	if t.ctx.Err() != nil {
		t.mu.RUnlock()
		return false
	}
	return true
}

// end ends a request and resets the idle time.
func (t *requestTracker) end() {
	t.lastUse.Store(int64(time.Since(t.started)))
	t.mu.RUnlock()
}

// endPassive ends a request without resetting the idle time. It is for requests
// that the kernel or a disk monitor makes while nobody is using the mount.
func (t *requestTracker) endPassive() { t.mu.RUnlock() }

// shutDown refuses new requests, and waits for those in progress.
func (t *requestTracker) shutDown() {
	t.cancel()
	t.mu.Lock()
	t.mu.Unlock() //nolint:staticcheck // the lock is taken only to wait
}

func (t *requestTracker) idle() time.Duration {
	return time.Since(t.started) - time.Duration(t.lastUse.Load())
}
