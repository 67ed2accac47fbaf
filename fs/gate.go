package fs

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A gate lets requests use the vault until it is shut.
type gate struct {
	ctx    context.Context // ends when the gate shuts
	cancel context.CancelFunc
	opened time.Time

	mu      sync.RWMutex // shared by every request in progress
	lastUse atomic.Int64 // since opened
}

func newGate() *gate {
	g := &gate{opened: time.Now()}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	return g
}

// enter reports whether the request may go on; if so it must leave.
func (g *gate) enter() bool {
	g.mu.RLock()
	if g.ctx.Err() != nil {
		g.mu.RUnlock()
		return false
	}
	return true
}

// leave ends a request that counts as use of the mount.
func (g *gate) leave() {
	g.lastUse.Store(int64(time.Since(g.opened)))
	g.mu.RUnlock()
}

// leaveIdle ends a request that the kernel or a monitor makes unasked.
func (g *gate) leaveIdle() { g.mu.RUnlock() }

// shut returns when no request is in progress or can begin.
func (g *gate) shut() {
	g.cancel()
	g.mu.Lock()
	g.mu.Unlock() //nolint:staticcheck // it only waits
}

func (g *gate) idle() time.Duration { return time.Since(g.opened) - time.Duration(g.lastUse.Load()) }
