package device

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel gives each request to the reader that has waited longest. With
// several readers, a program's requests would go round them, and each would have
// to be woken and find its caches cold. So while one thread makes all the
// requests, one reader answers them all and the others rest. That thread can
// wait for only one reply at a time, and so loses little.
//
// Whenever there may be more to do, a reader that takes a request leaves another
// listening: when callers alternate, when much data is moved, and when a watchman
// finds that the lone reader has been busy with one request for stallTick.
const (
	// soloRun is how many requests in a row a thread makes before it counts as alone.
	soloRun = 16
	// stallTick is thus about how long a newcomer may wait behind a slow request.
	stallTick = time.Millisecond
	// bulkSize is the length from which a read or write is worth a thread of its own.
	bulkSize = 128 << 10

	maxListening = 3
	maxResting   = 8
)

// readers decides how many goroutines read requests.
type readers struct {
	ended   chan struct{}
	endOnce sync.Once
	all     sync.WaitGroup
	summons chan struct{} // wakes one that rests

	mu        sync.Mutex
	listening int
	resting   int
	arrivals  uint64
	caller    uint32 // the thread that made the last request
	run       int    // and how many it has made in a row
	watched   bool
}

// Serve answers requests, and returns when the mount has ended. Requests that
// were under way may not have.
func (c *Conn) Serve() {
	r := &c.readers
	r.ended, r.summons = make(chan struct{}), make(chan struct{}, maxResting)
	r.mu.Lock()
	c.summon()
	r.mu.Unlock()
	<-r.ended
	go func() {
		r.all.Wait()
		c.close()
	}()
}

// summon makes one more reader listen. It needs readers.mu.
func (c *Conn) summon() {
	r := &c.readers
	if r.listening++; r.resting == 0 {
		r.all.Go(c.read)
		return
	}
	r.resting--
	r.summons <- struct{}{}
}

func (c *Conn) read() {
	x := newExchange(c.maxData)
	defer x.free()
	var caller pace
	for more, alone := true, false; more; more, alone = c.listenAgain() {
		caller.idle(c.fd, alone)
		if err := c.receive(x); err != nil {
			c.readers.endOnce.Do(func() {
				if !errors.Is(err, unix.ENODEV) {
					c.log.Printf("cannot read a request: %v", err)
				}
				close(c.readers.ended)
			})
			return
		}
		caller.arrived(x.header().Opcode)
		c.took(x.header().Pid, x.dataSize() >= bulkSize)
		if err := c.answer(x); err != nil {
			c.log.Printf("cannot reply to a request: %v", err)
		}
	}
}

// took sees to it that the next request is not kept waiting by this one.
func (c *Conn) took(caller uint32, bulk bool) {
	r := &c.readers
	r.mu.Lock()
	defer r.mu.Unlock()
	r.listening--
	r.arrivals++
	switch {
	case caller != 0 && caller != r.caller: // 0 is the kernel itself
		r.caller, r.run = caller, 0
	case bulk:
		r.run = min(r.run, soloRun-1)
	default:
		r.run = min(r.run+1, soloRun)
	}
	switch {
	case r.listening > 0:
	case r.run < soloRun:
		c.summon()
	case !r.watched:
		r.watched = true
		r.all.Go(c.watch)
	}
}

// listenAgain returns when the reader is needed, or to end.
func (c *Conn) listenAgain() (needed, alone bool) {
	r := &c.readers
	r.mu.Lock()
	alone = r.run == soloRun
	switch {
	case r.listening == 0 || r.listening < maxListening && !alone:
		r.listening++
		r.mu.Unlock()
		return true, alone
	case r.resting == maxResting:
		r.mu.Unlock()
		return false, false
	}
	r.resting++
	r.mu.Unlock()
	select {
	case <-r.summons:
		return true, false
	case <-r.ended:
		return false, false
	}
}

// watch ends with the first tick in which no request arrives, and leaves a reader listening.
func (c *Conn) watch() {
	r, tick := &c.readers, unix.NsecToTimespec(int64(stallTick))
	r.mu.Lock()
	defer r.mu.Unlock()
	for seen := r.arrivals - 1; seen != r.arrivals; {
		seen = r.arrivals
		r.mu.Unlock()
		_ = unix.Nanosleep(&tick, nil) // time.Sleep would stir Go's scheduler each time
		r.mu.Lock()
	}
	if r.watched = false; r.listening == 0 {
		c.summon()
	}
}
