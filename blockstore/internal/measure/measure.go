// Package measure finds the sizes of other programs' messages, which means
// decrypting them whole.
//
// Anyone can put such a message in a vault, so however many there are and however
// slow, they must not stall a listing. A few workers measure in the background, and
// callers wait for them out of one shared allowance of time.
package measure

import (
	"context"
	"sync"
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/openpgp"
)

const (
	maxWorkers = 3
	maxQueued  = 256
	timeout    = 2 * time.Minute

	// Callers wait for sizes out of one allowance, which holds maxAllowance and
	// refills at a tenth of real time. Beyond it each waits only minWait.
	maxAllowance = 3 * time.Second
	minWait      = 5 * time.Millisecond
	refillFactor = 10

	// The cause of a failure may pass, so a message is measured again after
	// minRetry, or retryFactor times as long as the failed try took.
	minRetry    = time.Second
	retryFactor = 100
)

// A Sizer measures the messages of one vault. It is safe for concurrent use.
type Sizer struct {
	ctx            context.Context // ends when the vault closes
	tree           *tree.Tree
	workers, queue chan struct{}
	running        sync.WaitGroup

	mu     sync.Mutex
	fullAt time.Time // when the allowance will have refilled
}

// NewSizer returns a sizer that works until ctx ends.
func NewSizer(ctx context.Context, t *tree.Tree) *Sizer {
	return &Sizer{ctx: ctx, tree: t, workers: make(chan struct{}, maxWorkers), queue: make(chan struct{}, maxQueued)}
}

// Wait returns once the sizer's context has ended its work.
func (s *Sizer) Wait() { s.running.Wait() }

// Measure has the size of n found, and waits for that as long as it can afford.
func (s *Sizer) Measure(n *inode.Node) {
	done, finish := n.Measure(func() bool {
		select {
		case s.queue <- struct{}{}:
			return true
		default:
			return false
		}
	})
	if finish != nil {
		s.running.Go(func() {
			s.workers <- struct{}{}
			start := time.Now()
			s.measure(n)
			<-s.workers
			<-s.queue
			finish(time.Now().Add(max(minRetry, retryFactor*time.Since(start))))
		})
	}
	if done != nil {
		s.await(done)
	}
}

// await waits for done as long as the allowance lasts.
func (s *Sizer) await(done <-chan struct{}) {
	start := time.Now()
	s.mu.Lock()
	left := maxAllowance - max(0, s.fullAt.Sub(start))/refillFactor
	s.mu.Unlock()

	timer := time.NewTimer(max(left, minWait))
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
	s.fullAt = s.fullAt.Add(min(max(0, time.Since(start)-minWait), max(0, left)) * refillFactor)
}

// measure leaves the size provisional if it fails. Opening the file reports why.
func (s *Sizer) measure(n *inode.Node) {
	if s.ctx.Err() != nil {
		return
	}
	m, err := s.tree.OpenMessage(n)
	if err != nil {
		return
	}
	defer m.Close()
	ctx, cancel := context.WithTimeout(s.ctx, timeout)
	defer cancel()
	if size, err := openpgp.Measure(ctx, m.File, m.Info.Size, m.ReadOptions(message.NoPrompt)); err == nil {
		n.SetMeasuredSize(m.Info.Stamp, size)
	}
}
