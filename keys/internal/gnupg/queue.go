package gnupg

import (
	"context"
	"errors"
	"sync/atomic"
)

// A queue runs calls one at a time. Waiting has no time limit of its own, so a
// long queue that moves never fails. Instead, when the call at the front times
// out or its prompt is canceled, all that wait behind it fail with it.
type queue struct {
	turn  chan struct{}
	stall *atomic.Pointer[stall] // the next one
}

type stall struct {
	happened chan struct{}
	err      error
}

func newQueue() queue {
	q := queue{make(chan struct{}, 1), new(atomic.Pointer[stall])}
	q.stall.Store(&stall{happened: make(chan struct{})})
	return q
}

func (q queue) idle() bool { return len(q.turn) == 0 }

func (q queue) do(ctx context.Context, call func() error) error {
	next := q.stall.Load()
	select {
	case q.turn <- struct{}{}:
	case <-next.happened:
		return next.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	defer func() { <-q.turn }()
	if q.stall.Load() != next { // select chose between a stall and the turn
		return next.err
	}
	err := call()
	if ctx.Err() == nil && (errors.Is(err, ErrTimeout) || errors.Is(err, errCanceled) || errors.Is(err, errUnanswered)) {
		q.stall.Store(&stall{happened: make(chan struct{})})
		next.err = err
		close(next.happened)
	}
	return err
}
