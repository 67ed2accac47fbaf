package blockstore

import (
	"context"
	"sync"
	"time"

	"pgpfs/openpgp"
)

const (
	sizerWorkers = 3
	sizerQueue   = 256
	sizerTimeout = 2 * time.Minute

	// Callers wait for sizes out of one allowance, which holds maxPatience and
	// refills at a tenth of real time. Beyond it each waits only minPatience.
	maxPatience    = 3 * time.Second
	minPatience    = 5 * time.Millisecond
	patienceRefill = 10

	// The cause of a failure may pass, so a message is measured again after
	// minRetry, or retryThrift times as long as the failed try took.
	minRetry    = time.Second
	retryThrift = 100
)

// A measurement is one try to learn a message's size.
type measurement struct {
	done    chan struct{}
	retryAt time.Time // zero until it is done; guarded by tree.mu
}

// sizer measures other programs' messages, which means decrypting them whole.
// Anyone can put such a message in a vault, so however many there are and
// however slow, they must not stall a listing.
type sizer struct {
	workers, queue chan struct{}

	mu     sync.Mutex
	fullAt time.Time // when the allowance will have refilled
}

func newSizer() sizer {
	return sizer{workers: make(chan struct{}, sizerWorkers), queue: make(chan struct{}, sizerQueue)}
}

// await waits for done as long as the allowance lasts.
func (s *sizer) await(done <-chan struct{}) {
	start := time.Now()
	s.mu.Lock()
	patience := maxPatience - max(0, s.fullAt.Sub(start))/patienceRefill
	s.mu.Unlock()

	timer := time.NewTimer(max(patience, minPatience))
	defer timer.Stop()
	select {
	case <-done:
	case <-timer.C:
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fullAt.Before(start) {
		s.fullAt = start
	}
	s.fullAt = s.fullAt.Add(min(max(0, time.Since(start)-minPatience), max(0, patience)) * patienceRefill)
}

// completeAttr returns n's attributes with what only its content can tell.
func (v *Vault) completeAttr(n *node) Attr {
	attr := v.tree.attr(n)
	switch {
	case n.isDevice():
		attr.Device = v.deviceOf(n)
	case attr.Provisional:
		if done := v.startMeasuring(n); done != nil {
			v.sizer.await(done)
			attr = v.tree.attr(n)
		}
	}
	return v.withJournal(n, attr)
}

// startMeasuring returns nil if there is nothing to wait for.
func (v *Vault) startMeasuring(n *node) <-chan struct{} {
	defer v.tree.lock()()
	if m := n.measured; m != nil && (m.retryAt.IsZero() || time.Now().Before(m.retryAt)) {
		return m.done
	}
	select {
	case v.sizer.queue <- struct{}{}:
	default:
		return nil
	}
	m := &measurement{done: make(chan struct{})}
	n.measured = m
	v.background.Go(func() {
		defer close(m.done)
		v.sizer.workers <- struct{}{}
		start := time.Now()
		v.measure(n)
		v.tree.locked(func() { m.retryAt = time.Now().Add(max(minRetry, retryThrift*time.Since(start))) })
		<-v.sizer.workers
		<-v.sizer.queue
	})
	return m.done
}

// measure leaves the size provisional if it fails. Opening the file reports why.
func (v *Vault) measure(n *node) {
	if v.ctx.Err() != nil {
		return
	}
	m, err := v.openVersion(n)
	if err != nil {
		return
	}
	defer m.close()
	ctx, cancel := context.WithTimeout(v.ctx, sizerTimeout)
	defer cancel()
	size, err := openpgp.Measure(ctx, m.file, m.info.Size, v.readOptions(m.roster, quietly))
	defer v.tree.lock()()
	if err == nil && n.stamp == m.info.Stamp && n.attr.Provisional {
		n.attr.Size, n.attr.Provisional = size, false
	}
}
