package verified

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"pgpfs/openpgp/internal/sha256x16"
)

// A conveyor hashes the next segments of a long stream side by side, in half the
// time of one after another. Their starts are staggered, so that it finishes one
// at a time and holds only half of the others:
//
//	next     ██████████████░░
//	next+1   ████████████░░░░
//	...
//	next+7   ░░░░░░░░░░░░░░░░
//
// It moves only within the pass that it is asked for. That is still up to 18 MiB,
// so the process has just one. Whatever it cannot do is left to an ordinary pass.
type conveyor struct {
	owner atomic.Pointer[Reader] // changes under mu

	mu       sync.Mutex // taken before cache.mu
	set      laneSet
	ahead    []*pass // consecutive segments, in none of the owner's entries
	lastUsed time.Time
}

var belt conveyor

const (
	conveyorLanes = sha256x16.NarrowLanes
	// Getting going costs as much as hashing a few segments. So a stream must have
	// read minConveyedRun of them, and have minConveyed left.
	minConveyedRun = 2
	minConveyed    = 2 * conveyorLanes
	// conveyorPatience is how long it is kept for a stream that has stopped.
	conveyorPatience = 250 * time.Millisecond
)

// fewCores is false where workers with a core each are quicker than the conveyor.
var fewCores = runtime.NumCPU() < maxWorkers

// suitsConveyor is for the stream that has just read. The cache has no room for
// another beside the conveyor. It needs cache.mu.
func (r *Reader) suitsConveyor() bool {
	return fewCores && cacheable(r.table) && r.hasLanes() && cache.streams.alone >= minConveyedRun*r.table.Segment
}

// deliver does the pass p successfully, or leaves it untouched and returns false.
func (c *conveyor) deliver(r *Reader, p *pass, proceed func() error) bool {
	switch {
	case p.keep && c.owner.Load() == r:
		c.mu.Lock()
	case !p.convey || !c.mu.TryLock():
		return false
	}
	defer c.mu.Unlock()
	if !c.carries(r, p.index) {
		inUse := len(c.ahead) > 0 && time.Since(c.lastUsed) < conveyorPatience
		if inUse || !p.convey || p.index+minConveyed > r.wholeSegments() {
			return false
		}
		c.drop(len(c.ahead))
		c.set = laneSet{r: r}
		c.owner.Store(r)
		c.load(p.index)
	}
	c.drop(p.index - c.ahead[0].index)
	first := c.ahead[0]
	for c.laneOf(first).pass == first {
		if proceed() != nil || !c.step(p.convey) {
			c.stop()
			return false
		}
	}
	ok := first.err == nil
	if ok {
		p.plain, p.proofs, first.plain = first.plain, first.proofs, nil
	}
	c.lastUsed = time.Now()
	if c.drop(1); len(c.ahead) == 0 {
		c.stop()
	}
	return ok
}

func (c *conveyor) carries(r *Reader, i int) bool {
	return c.owner.Load() == r && i >= c.ahead[0].index && i < c.ahead[0].index+len(c.ahead)
}

func (c *conveyor) laneOf(p *pass) *lane { return &c.set.lanes[p.index%conveyorLanes] }

func (c *conveyor) load(i int) {
	p := &pass{index: i, plain: newPlaintext(c.set.r.table.Segment)}
	c.set.start(i%conveyorLanes, p)
	c.ahead = append(c.ahead, p)
}

// step advances all lanes by a window, and reports whether there was room. If
// more is set it starts the next segment when that is due.
func (c *conveyor) step(more bool) bool {
	r, last := c.set.r, c.ahead[len(c.ahead)-1]
	start, _ := r.table.Bounds(last.index)
	due := c.laneOf(last).off-start >= r.table.Segment/conveyorLanes
	if more && due && len(c.ahead) < conveyorLanes && last.index+1 < r.wholeSegments() {
		c.load(last.index + 1)
	}
	for k := range conveyorLanes {
		l := &c.set.lanes[k]
		if l.pass == nil {
			continue
		}
		plain := l.pass.plain
		if l.off%blockSize == 0 {
			cache.mu.Lock()
			extended := cache.extend(plain)
			cache.mu.Unlock()
			if !extended {
				return false
			}
		}
		l.window = plain.blocks[len(plain.blocks)-1].B[l.off%blockSize:][:laneWindow]
	}
	c.set.step()
	return true
}

// drop gives up the first n segments.
func (c *conveyor) drop(n int) {
	for i, p := range c.ahead[:n] {
		*c.laneOf(p), c.ahead[i] = lane{}, nil
		if p.plain != nil {
			p.plain.release()
		}
	}
	c.ahead = c.ahead[n:]
}

func (c *conveyor) stop() {
	c.drop(len(c.ahead))
	c.set = laneSet{}
	c.owner.Store(nil)
}

// leave frees what is held for r, which is closed.
func (c *conveyor) leave(r *Reader) {
	if c.owner.Load() != r {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.owner.Load() == r {
		c.stop()
	}
}
