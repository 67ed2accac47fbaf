package blockstore

import (
	"context"
	"slices"
	"sync"
	"syscall"
	"time"

	"pgpfs/openpgp"
)

const (
	// The queue doubles with each right guess up to quickPrefetch files, and then
	// grows by one, so that no more work is wasted than was saved.
	quickPrefetch    = 32
	maxPrefetchBytes = 8 << 20
	maxPrefetchSize  = 1 << 20
	maxPrefetchPause = 256 // the most opens that are ignored after a wrong guess
	// prefetchLife is how long files are kept for a program that has stopped opening them.
	prefetchLife = 250 * time.Millisecond
)

// maxPrefetched is the longest that the queue may be. It is long so that it can
// fill while "find -exec" is between two commands. Each entry holds a descriptor,
// so it stays well below the process's limit.
var maxPrefetched = sync.OnceValue(func() int {
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // else it stays zero
	return max(quickPrefetch, int(min(limit.Cur/16, 512)))
})

// prefetcher authenticates small files on another core before they are opened.
// That public-key work is most of what reading one costs. It follows programs
// such as tar, grep -r and find, which go through a tree in the order listed.
type prefetcher struct {
	mu           sync.Mutex
	queue        []*prefetch // in the order in which they should be opened
	bytes        int64       // of the files in the queue
	window       int         // how long the queue should be
	from         *link       // where the cursor must restart
	guessedWrong bool        // it restarts because its guesses were wrong, and not merely late
	working      bool        // a goroutine is filling the queue
	lastOpen     time.Time
	pause        int // how many more opens to ignore
	penalty      int // the pause after the next wrong guess
	expiry       *time.Timer

	cursorMu sync.Mutex // taken before mu
	cursor   cursor
}

type prefetch struct {
	node    *node // with a reference
	size    int64 // the memory that its content may take
	done    chan struct{}
	version *version // verified, or nil; set before done is closed
}

func (f *prefetch) isDone() bool {
	select {
	case <-f.done:
		return true
	default:
		return false
	}
}

// prefetched returns the verified, current version of n if the queue has it, and
// otherwise nil. Either way the open guides what is fetched next.
func (v *Vault) prefetched(n *node) *version {
	if !v.store.Local() { // on a network filesystem, a wrong guess would cost a download
		return nil
	}
	found, passed := v.claimPrefetch(n)
	v.discard(passed)
	if found == nil {
		return nil
	}
	for more := true; more && !found.isDone(); { // the worker is behind, so help it while waiting
		more = v.prefetchNext()
	}
	<-found.done
	v.release(n)
	if m := found.version; m != nil && v.isCurrent(n, m) {
		return m
	}
	found.version.close()
	return nil
}

func (v *Vault) isCurrent(n *node, m *version) bool {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	s, err := v.locate(n)
	if err != nil {
		return false
	}
	s.in.Close()
	return s.info.Stamp == m.info.Stamp && v.freshView().roster == m.roster
}

// claimPrefetch takes n out of the queue, with the entries that the program has passed over.
func (v *Vault) claimPrefetch(n *node) (found *prefetch, passed []*prefetch) {
	p, now := &v.prefetcher, time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	inSeries := now.Sub(p.lastOpen) < prefetchLife
	p.lastOpen = now
	i := slices.IndexFunc(p.queue, func(f *prefetch) bool { return f.node == n })
	switch {
	case i >= 0:
		passed = p.take(i + 1)
		found, passed = passed[i], passed[:i]
		p.window = max(min(2*p.window, quickPrefetch), min(p.window+1, maxPrefetched()))
		if p.window >= quickPrefetch { // a shorter series of hits may be chance, among programs that take turns
			p.penalty = 0
		}
	case p.pause > 0 || !inSeries:
		p.pause = max(0, p.pause-1)
		return nil, nil
	default:
		p.pause, p.penalty = p.penalty, min(2*p.penalty+1, maxPrefetchPause)
		passed, p.window = p.take(len(p.queue)), 2
		p.guessedWrong = len(passed) > 0
		v.tree.locked(func() { p.from = new(n.someLink()) })
	}
	if !p.working && len(p.queue) <= p.window/2 && p.bytes <= maxPrefetchBytes/2 {
		p.working = true
		v.background.Go(v.fillPrefetchQueue)
	}
	return found, passed
}

// take removes the first n entries from the queue. The caller holds p.mu, as it does for full.
func (p *prefetcher) take(n int) []*prefetch {
	taken := slices.Clone(p.queue[:n])
	clear(p.queue[:n])
	p.queue = p.queue[n:]
	for _, f := range taken {
		p.bytes -= f.size
	}
	return taken
}

func (p *prefetcher) full(length int) bool {
	return len(p.queue) >= length || p.bytes >= maxPrefetchBytes
}

func (v *Vault) fillPrefetchQueue() {
	p := &v.prefetcher
	for more := true; more; {
		more = v.ctx.Err() == nil && v.prefetchNext()
		p.mu.Lock()
		more = more && !p.full(p.window) || p.from != nil && v.ctx.Err() == nil
		if p.working = more; !more && p.expiry == nil {
			p.expiry = time.AfterFunc(prefetchLife, v.expirePrefetched)
		} else if !more {
			p.expiry.Reset(prefetchLife)
		}
		p.mu.Unlock()
	}
}

// prefetchNext adds one file to the queue, and reports whether there was one.
func (v *Vault) prefetchNext() bool {
	p := &v.prefetcher
	f := &prefetch{done: make(chan struct{})}
	p.cursorMu.Lock()
	p.mu.Lock()
	from, guessedWrong, full := p.from, p.guessedWrong, p.full(p.window)
	p.from = nil
	p.mu.Unlock()
	if from != nil {
		if guessedWrong {
			p.cursor.changeOrder(from.dir)
		}
		p.cursor.moveTo(v, *from)
	}
	if !full {
		f.node = p.cursor.next(v)
	}
	if f.node != nil {
		if size := v.tree.attr(f.node).Size; size <= maxPrefetchSize {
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
	f.version = v.verifyAhead(f.node)
	close(f.done)
	return true
}

// verifyAhead opens and verifies a small file. It returns nil for one that is
// costly to open or has any fault, and leaves that to the real open to handle.
func (v *Vault) verifyAhead(n *node) *version {
	var wanted bool
	v.tree.locked(func() {
		wanted = n.file == nil && !n.attr.Provisional && n.attr.Size <= maxPrefetchSize && (n.verified == nil || n.verified.stamp != n.stamp)
	})
	if !wanted {
		return nil
	}
	m, err := v.openAsLastSeen(n)
	if err != nil {
		return nil
	}
	options := v.readOptions(m.roster, quietly)
	options.Keyring = softwareOnly{options.Keyring}
	if !m.header.Stored || m.info.Size > 2*maxPrefetchSize || m.verifyWith(v.ctx, openpgp.File, options) != nil {
		m.close()
		return nil
	}
	return m
}

// openAsLastSeen is openVersion without checking whether the stored name or the
// members have changed. isCurrent checks that when the file is really opened.
func (v *Vault) openAsLastSeen(n *node) (*version, error) {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	var l link
	if v.tree.locked(func() { l = n.someLink() }); l.stored == "" {
		return nil, syscall.ENOENT
	}
	dir, err := v.openDir(l.dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	file, err := dir.Open(l.stored)
	if err != nil {
		return nil, err
	}
	return v.versionUnder(v.lastView().roster, file)
}

// softwareOnly is a keyring that never asks gpg-agent. A smartcard might ask for
// a touch for a file that nobody will open.
type softwareOnly struct{ openpgp.Keyring }

func (softwareOnly) Unwrap(context.Context, []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	return openpgp.SessionKey{}, openpgp.ErrNoKey
}

func (v *Vault) discard(unwanted []*prefetch) {
	for _, f := range unwanted {
		<-f.done
		f.version.close()
		v.release(f.node)
	}
}

// expirePrefetched drops the queue unless it is still in use.
func (v *Vault) expirePrefetched() {
	p := &v.prefetcher
	p.mu.Lock()
	left := prefetchLife - time.Since(p.lastOpen)
	inUse := (p.working || left > 0) && v.ctx.Err() == nil
	if inUse && !p.working { // otherwise fillPrefetchQueue sets the timer when it ends
		p.expiry.Reset(left)
	}
	p.mu.Unlock()
	if !inUse {
		v.dropPrefetched()
	}
}

func (v *Vault) dropPrefetched() {
	p := &v.prefetcher
	p.cursorMu.Lock()
	defer p.cursorMu.Unlock()
	p.cursor.reset(v, 0)
	p.mu.Lock()
	unwanted := p.take(len(p.queue))
	p.mu.Unlock()
	v.discard(unwanted)
}
