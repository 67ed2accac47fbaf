package prefetch

import (
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/tree"
)

// The tests are outside the package because they fill a vault through blockstore.
const (
	QuickGrowth    = quickGrowth
	MaxBytes       = maxBytes
	MaxFileSize    = maxFileSize
	QueueLife      = queueLife
	FindSortsAbove = findSortsAbove
)

// Queued waits for the worker, and measures the queue.
func (p *Prefetcher) Queued() (files int, bytes int64) {
	p.workers.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.queue), p.bytes
}

// FillAfter queues the files that follow a name at the top, for a program that stays busy.
func (p *Prefetcher) FillAfter(name string) {
	p.from, p.window, p.working = &inode.Link{Dir: p.tree.Root(), Name: name}, quickGrowth, true
	p.lastOpen = time.Now().Add(time.Hour)
	p.fill()
}

// Expire runs the timer as if the last open had been at the given time.
func (p *Prefetcher) Expire(lastOpen time.Time) {
	p.mu.Lock()
	p.lastOpen = lastOpen
	p.mu.Unlock()
	p.expire()
}

// NewGuesser returns a function that makes a wrong guess at the top of t, and then
// gives the names that follow one, and a function that ends it.
func NewGuesser(t *tree.Tree) (guess func(after string, count int) []string, done func()) {
	c := &cursor{tree: t}
	return func(after string, count int) (names []string) {
		c.changeOrder(t.Root())
		c.moveTo(inode.Link{Dir: t.Root(), Name: after})
		for range count {
			n := c.next()
			names = append(names, n.Path())
			n.Release()
		}
		return names
	}, func() { c.reset(0) }
}
