package device

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel gives each request to the reader that has waited longest. With
// several readers, one program's requests would go to each in turn, and each would
// have to be woken and would find its CPU caches cold. So while a single thread
// makes all the requests, one reader answers them all and the others are parked.
// That thread waits for one reply at a time anyway, and so loses little.
//
// Whenever requests may come in parallel, a reader that takes one makes sure that
// another is listening. That is so when callers alternate, when a request moves
// much data, and when a watchdog finds that the only reader has been busy with
// one request for watchdogTick.
const (
	// singleCallerRun is how many requests in a row a thread must make to count as the only caller.
	singleCallerRun = 16
	// watchdogTick is about how long a new caller may wait behind a slow request.
	watchdogTick = time.Millisecond
	// bulkSize is the length from which a read or write is worth a thread of its own.
	bulkSize = 128 << 10

	maxListening = 3
	maxParked    = 8
)

// readers decides how many goroutines read requests.
type readers struct {
	ended   chan struct{}
	endOnce sync.Once
	all     sync.WaitGroup
	wake    chan struct{} // each value wakes one parked reader

	mu        sync.Mutex
	listening int // readers that are waiting for a request
	parked    int // readers that are waiting on wake
	arrivals  uint64
	caller    uint32 // the thread that made the last request
	run       int    // how many requests it has made in a row
	watched   bool   // the watchdog is running
}

// Serve answers requests, and returns when the mount has ended. Requests that
// were in progress may still be running then.
func (c *Conn) Serve() {
	r := &c.readers
	r.ended, r.wake = make(chan struct{}), make(chan struct{}, maxParked)
	r.mu.Lock()
	c.wakeReader()
	r.mu.Unlock()
	<-r.ended
	go func() {
		r.all.Wait()
		c.close()
	}()
}

// wakeReader makes one more reader listen, and starts one if none is parked.
// The caller holds readers.mu.
func (c *Conn) wakeReader() {
	r := &c.readers
	if r.listening++; r.parked == 0 {
		r.all.Go(c.read)
		return
	}
	r.parked--
	r.wake <- struct{}{}
}

func (c *Conn) read() {
	buf := newRequestBuffer(c.maxData)
	defer buf.free()
	var poll poller
	for more, single := true, false; more; more, single = c.listenAgain() {
		poll.await(c.fd, single)
		if err := c.receive(buf); err != nil {
			c.readers.endOnce.Do(func() {
				if !errors.Is(err, unix.ENODEV) {
					c.log.Printf("cannot read a request: %v", err)
				}
				close(c.readers.ended)
			})
			return
		}
		poll.arrived(buf.header().Opcode)
		c.noteRequest(buf.header().Pid, buf.dataSize() >= bulkSize)
		if err := c.answer(buf); err != nil {
			c.log.Printf("cannot reply to a request: %v", err)
		}
	}
}

// noteRequest records that a reader has taken a request, and makes sure that the
// next request will not wait long behind it.
func (c *Conn) noteRequest(caller uint32, bulk bool) {
	r := &c.readers
	r.mu.Lock()
	defer r.mu.Unlock()
	r.listening--
	r.arrivals++
	switch {
	case caller != 0 && caller != r.caller: // 0 is the kernel itself
		r.caller, r.run = caller, 0
	case bulk:
		r.run = min(r.run, singleCallerRun-1)
	default:
		r.run = min(r.run+1, singleCallerRun)
	}
	switch {
	case r.listening > 0:
	case r.run < singleCallerRun:
		c.wakeReader()
	case !r.watched:
		r.watched = true
		r.all.Go(c.watchdog)
	}
}

// listenAgain parks the reader while it is not needed. It reports whether the reader
// should take another request or else exit, and whether it serves a single caller.
func (c *Conn) listenAgain() (more, single bool) {
	r := &c.readers
	r.mu.Lock()
	single = r.run >= singleCallerRun
	switch {
	case r.listening == 0 || r.listening < maxListening && !single:
		r.listening++
		r.mu.Unlock()
		return true, single
	case r.parked == maxParked:
		r.mu.Unlock()
		return false, false
	}
	r.parked++
	r.mu.Unlock()
	select {
	case <-r.wake:
		return true, false
	case <-r.ended:
		return false, false
	}
}

// watchdog runs until a tick passes in which no request arrives. If no reader is
// listening then, the only one is stuck in a slow request, so it wakes another.
func (c *Conn) watchdog() {
	r, tick := &c.readers, unix.NsecToTimespec(int64(watchdogTick))
	r.mu.Lock()
	defer r.mu.Unlock()
	for seen := r.arrivals - 1; seen != r.arrivals; {
		seen = r.arrivals
		r.mu.Unlock()
		_ = unix.Nanosleep(&tick, nil) // time.Sleep would wake Go's scheduler on every tick
		r.mu.Lock()
	}
	if r.watched = false; r.listening == 0 {
		c.wakeReader()
	}
}
