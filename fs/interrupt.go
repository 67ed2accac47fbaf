package fs

import (
	"context"
	"sync"
	"time"
)

// signalPoll is how often a slow request looks whether its caller has been told to end.
const signalPoll = 100 * time.Millisecond

// interruptible returns the context of a request that may wait for a PIN or for
// a large foreign message. The kernel signals an interrupt for any signal, even
// a timer's, and most programs cannot cope with EINTR from open. So only a
// signal that asks the caller to end cancels it.
func (g *gate) interruptible(interrupt <-chan struct{}, pid uint32) (context.Context, func()) {
	ctx, cancel := context.WithCancel(g.ctx)
	return &requestContext{Context: ctx, cancel: cancel, interrupt: interrupt, pid: pid}, cancel
}

// A requestContext watches its caller only from the time that somebody waits
// for it or finds it interrupted. Nearly every request is over before that.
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
	for c.Context.Err() == nil {
		if time.Sleep(signalPoll); wantsToStop(c.pid) {
			c.cancel()
		}
	}
}
