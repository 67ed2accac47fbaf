package fs

import (
	"context"
	"sync"
	"time"

	"pgpfs/fs/internal/proc"
)

const (
	// signalPoll is how often a slow request checks whether its caller has been told to end.
	signalPoll = 100 * time.Millisecond
	// unknownSignalGrace is how long a request goes on after a signal that cannot
	// be identified, so that a caller who was killed does not wait for ever.
	unknownSignalGrace = 30 * time.Second
)

// interruptible returns the context of a request that may wait for a PIN or for
// a large foreign message. The kernel signals an interrupt for any signal, even
// a timer's, and most programs cannot cope with EINTR from open. So only a
// signal that asks the caller to end cancels it.
func (t *requestTracker) interruptible(interrupt <-chan struct{}, pid uint32) (context.Context, func()) {
	ctx, cancel := context.WithCancel(t.ctx)
	return &requestContext{Context: ctx, cancel: cancel, interrupt: interrupt, pid: pid}, cancel
}

// A requestContext starts the goroutine that watches the caller's signals only
// when Done is called, or when Err sees an interrupt. Nearly every request is
// over before that.
type requestContext struct {
	context.Context
	cancel    context.CancelFunc
	interrupt <-chan struct{}
	pid       uint32
	watching  sync.Once
}

func (c *requestContext) Done() <-chan struct{} {
	c.watching.Do(func() { go c.watch() })
	return c.Context.Done()
}

func (c *requestContext) Err() error {
	select {
	case <-c.interrupt:
		c.watching.Do(func() { go c.watch() })
	default:
	}
	return c.Context.Err()
}

func (c *requestContext) watch() {
	select {
	case <-c.Context.Done():
	case <-c.interrupt:
	}
	for signalled := time.Now(); c.Context.Err() == nil; {
		time.Sleep(signalPoll)
		if stop, known := proc.WantsToStop(c.pid); stop || !known && time.Since(signalled) > unknownSignalGrace {
			c.cancel()
		}
	}
}
