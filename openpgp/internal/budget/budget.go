// Package budget lends buffers from pools of bounded size, so that memory does
// not grow with the number of open messages. A pool counts the buffers that are
// out. At its limit it never blocks: the caller gets nothing, or a small buffer
// from the heap, and must work more slowly with that.
package budget

import (
	"sync"
	"sync/atomic"
)

// Pool lends a limited number of buffers of one size. Idle ones are left to
// the garbage collector. It is safe for concurrent use.
type Pool struct {
	size  int
	limit int64
	lent  atomic.Int64
	idle  sync.Pool
}

// Buffer is borrowed memory. It holds whatever its last borrower left.
type Buffer struct {
	B    []byte
	pool *Pool
}

// NewPool returns a pool of at most limit buffers of size bytes.
func NewPool(size, limit int) *Pool { return &Pool{size: size, limit: int64(limit)} }

// TryGet returns a buffer, or nil if all are lent.
func (p *Pool) TryGet() *Buffer {
	if p.lent.Add(1) > p.limit {
		p.lent.Add(-1)
		return nil
	}
	if b, ok := p.idle.Get().(*Buffer); ok {
		return b
	}
	return &Buffer{B: make([]byte, p.size), pool: p}
}

// Get returns a buffer. If all are lent it allocates one of the fallback size:
// the least that the caller can work with.
func (p *Pool) Get(fallback int) *Buffer {
	if b := p.TryGet(); b != nil {
		return b
	}
	return &Buffer{B: make([]byte, fallback)}
}

// Pooled reports whether b counts against a pool's limit.
func (b *Buffer) Pooled() bool { return b.pool != nil }

// Release gives b back. It does nothing if b is nil.
func (b *Buffer) Release() {
	if b == nil || b.pool == nil {
		return
	}
	pool := b.pool
	pool.idle.Put(b)
	pool.lent.Add(-1)
}
