// Package prefetch authenticates small files on another core before they are opened.
//
// That public-key work is most of what reading one costs. Programs such as tar,
// grep -r and find go through a tree in the order listed, so a cursor (cursor.go)
// guesses the next files, and a queue holds them, verified. It is only for speed:
// a file is checked to be current when it is taken, and a vault works without it.
package prefetch

import (
	"context"
	"slices"
	"sync"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/openpgp"
)

const (
	// The queue doubles with each right guess up to quickGrowth files, and then
	// grows by one, so that no more work is wasted than was saved.
	quickGrowth = 32
	maxBytes    = 8 << 20
	maxFileSize = 1 << 20
	maxPause    = 256 // the most opens that are ignored after a wrong guess
	// queueLife is how long files are kept for a program that has stopped opening them.
	queueLife = 250 * time.Millisecond
)

// maxQueued is the longest that the queue may be. It is long so that it can
// fill while "find -exec" is between two commands. Each entry holds a descriptor,
// so it stays well below the process's limit.
var maxQueued = sync.OnceValue(func() int {
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // else it stays zero
	return max(quickGrowth, int(min(limit.Cur/16, 512)))
})

// A Prefetcher follows the opens of one vault. It is safe for concurrent use.
type Prefetcher struct {
	ctx     context.Context // ends when the vault closes
	tree    *tree.Tree
	workers sync.WaitGroup

	mu           sync.Mutex
	queue        []*fetch    // in the order in which they should be opened
	bytes        int64       // of the files in the queue
	window       int         // how long the queue should be
	from         *inode.Link // where the cursor must restart
	guessedWrong bool        // it restarts because its guesses were wrong, and not merely late
	working      bool        // a goroutine is filling the queue
	lastOpen     time.Time
	pause        int // how many more opens to ignore
	penalty      int // the pause after the next wrong guess
	expiry       *time.Timer

	cursorMu sync.Mutex // taken before mu
	cursor   cursor
}

// New returns a prefetcher that works until ctx ends.
func New(ctx context.Context, t *tree.Tree) *Prefetcher {
	return &Prefetcher{ctx: ctx, tree: t, cursor: cursor{tree: t}}
}

// Close releases all files, once the prefetcher's context has ended.
func (p *Prefetcher) Close() {
	p.workers.Wait()
	p.dropAll()
}

type fetch struct {
	node    *inode.Node // with a reference
	size    int64       // the memory that its content may take
	done    chan struct{}
	message *message.Stored // verified, or nil; set before done is closed
}

func (f *fetch) isDone() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}

// Take returns the verified, current message of n if the queue has it, and
// otherwise nil. Either way the open guides what is fetched next.
func (p *Prefetcher) Take(n *inode.Node) *message.Stored {
	found, passed := p.claim(n)
	discard(passed)
	if found == nil {
		return nil
	}
	for more := true; more && !found.isDone(); { // the worker is behind, so help it while waiting
		more = p.fetchNext()
	}
	<-found.done
	n.Release()
	if m := found.message; m != nil && p.tree.IsCurrent(n, m) {
		return m
	}
	found.message.Close()
	return nil
}

// claim takes n out of the queue, with the entries that the program has passed over.
func (p *Prefetcher) claim(n *inode.Node) (found *fetch, passed []*fetch) {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	inSeries := now.Sub(p.lastOpen) < queueLife
	p.lastOpen = now
	i := slices.IndexFunc(p.queue, func(f *fetch) bool { return f.node == n })
	switch {
	case i >= 0:
		passed = p.take(i + 1)
		found, passed = passed[i], passed[:i]
		p.window = max(min(2*p.window, quickGrowth), min(p.window+1, maxQueued()))
		if p.window >= quickGrowth { // a shorter series of hits may be chance, among programs that take turns
			p.penalty = 0
		}
	case p.pause > 0 || !inSeries:
		p.pause = max(0, p.pause-1)
		return nil, nil
	default:
		p.pause, p.penalty = p.penalty, min(2*p.penalty+1, maxPause)
		passed, p.window = p.take(len(p.queue)), 2
		p.guessedWrong = len(passed) > 0
		p.from = new(n.State().Link)
	}
	if !p.working && len(p.queue) <= p.window/2 && p.bytes <= maxBytes/2 {
		p.working = true
		p.workers.Go(p.fill)
	}
	return found, passed
}

// take removes the first n entries from the queue. The caller holds p.mu, as it does for full.
func (p *Prefetcher) take(n int) []*fetch {
	taken := slices.Clone(p.queue[:n])
	clear(p.queue[:n])
	p.queue = p.queue[n:]
	for _, f := range taken {
		p.bytes -= f.size
	}
	return taken
}

func (p *Prefetcher) full(length int) bool {
	return len(p.queue) >= length || p.bytes >= maxBytes
}

func (p *Prefetcher) fill() {
	for more := true; more; {
		more = p.ctx.Err() == nil && p.fetchNext()
		p.mu.Lock()
		more = more && !p.full(p.window) || p.from != nil && p.ctx.Err() == nil
		if p.working = more; !more && p.expiry == nil {
			p.expiry = time.AfterFunc(queueLife, p.expire)
		} else if !more {
			p.expiry.Reset(queueLife)
		}
		p.mu.Unlock()
	}
}

// fetchNext adds one file to the queue, and reports whether there was one.
func (p *Prefetcher) fetchNext() bool {
	f := &fetch{done: make(chan struct{})}
	p.cursorMu.Lock()
	p.mu.Lock()
	from, guessedWrong, full := p.from, p.guessedWrong, p.full(p.window)
	p.from = nil
	p.mu.Unlock()
	if from != nil {
		if guessedWrong {
			p.cursor.changeOrder(from.Dir)
		}
		p.cursor.moveTo(*from)
	}
	if !full {
		f.node = p.cursor.next()
	}
	if f.node != nil {
		if size := f.node.Attr().Size; size <= maxFileSize {
			f.size = size
		}
		p.mu.Lock()
		p.queue, p.bytes = append(p.queue, f), p.bytes+f.size
		p.mu.Unlock()
	}
	p.cursorMu.Unlock()
	if f.node == nil {
		return false
	}
	f.message = p.verify(f.node)
	close(f.done)
	return true
}

// verify opens and verifies a small file. It returns nil for one that is
// costly to open or has any fault, and leaves that to the real open to handle.
func (p *Prefetcher) verify(n *inode.Node) *message.Stored {
	if state := n.State(); state.Open || state.Provisional || state.Size > maxFileSize || state.Verified.IsOf(state.Stamp) {
		return nil
	}
	m, err := p.tree.OpenAsLastSeen(n)
	if err != nil {
		return nil
	}
	options := m.ReadOptions(message.NoPrompt)
	options.Keyring = softwareOnly{options.Keyring}
	if !m.Header.Stored || m.Info.Size > 2*maxFileSize || m.VerifyWith(p.ctx, openpgp.File, options) != nil {
		m.Close()
		return nil
	}
	return m
}

// softwareOnly is a keyring that never asks gpg-agent. A smartcard might ask for
// a touch for a file that nobody will open.
type softwareOnly struct{ openpgp.Keyring }

func (softwareOnly) Unwrap(context.Context, []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	return openpgp.SessionKey{}, openpgp.ErrNoKey
}

func discard(unwanted []*fetch) {
	for _, f := range unwanted {
		<-f.done
		f.message.Close()
		f.node.Release()
	}
}

// expire drops the queue unless it is still in use.
func (p *Prefetcher) expire() {
	p.mu.Lock()
	left := queueLife - time.Since(p.lastOpen)
	inUse := (p.working || left > 0) && p.ctx.Err() == nil
	if inUse && !p.working { // otherwise fill sets the timer when it ends
		p.expiry.Reset(left)
	}
	p.mu.Unlock()
	if !inUse {
		p.dropAll()
	}
}

func (p *Prefetcher) dropAll() {
	p.cursorMu.Lock()
	defer p.cursorMu.Unlock()
	p.cursor.reset(0)
	p.mu.Lock()
	unwanted := p.take(len(p.queue))
	p.mu.Unlock()
	discard(unwanted)
}
