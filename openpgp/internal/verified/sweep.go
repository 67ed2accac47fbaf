package verified

import (
	"crypto"
	"runtime"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/sha256x16"
)

// Scattered reads soon touch every segment. Once they keep missing, the rest of
// the file is swept: on the other cores, and sixteen segments at a time where
// the processor can. Each miss pays for a bounded amount of sweeping.
const (
	minMisses    = 4
	sweepPerMiss = 2

	// minLanes is the fewest segments that are faster together than one by one.
	minLanes = 8
	// maxSweptSegment bounds how long a read waits for segments that it did not ask for.
	maxSweptSegment = 64 << 20
)

var lanePool = budget.NewPool(sha256x16.Lanes*laneWindow, maxWorkers)

func (r *Reader) hasLanes() bool {
	return sha256x16.Available && r.table.Hash == crypto.SHA256 && r.table.Segment <= maxSweptSegment
}

// wholeSegments leaves out a short last one, which cannot go in a lane.
func (r *Reader) wholeSegments() int { return int(r.table.Size / r.table.Segment) }

// The next three methods need cache.mu.

func (r *Reader) sweeping() bool { return r.pattern.misses >= minMisses }

// missed notes that a scattered read has to wait for a pass.
func (r *Reader) missed() {
	p := &r.pattern
	p.misses++
	spare := runtime.NumCPU() - 1
	for ; spare > 0 && r.sweeping() && len(r.queue) < sweepPerMiss && p.swept < len(r.segments); p.swept++ {
		if t := (task{index: p.swept, sweep: true}); r.wanted(t) {
			r.enqueue(t, spare)
		}
	}
}

// companions returns the next unknown segments, if enough are left to hash
// together with segment i.
func (r *Reader) companions(i int) []int {
	whole := r.wholeSegments()
	if !r.hasLanes() || i >= whole {
		return nil
	}
	var found []int
	for j := (i + 1) % whole; j != i && len(found) < sha256x16.Lanes-1; j = (j + 1) % whole {
		if s := &r.segments[j]; !s.swept && r.wanted(task{index: j}) {
			found = append(found, j)
		}
	}
	if 1+len(found) < minLanes {
		return nil
	}
	for _, j := range found {
		r.segments[j].swept = true
	}
	return found
}

// hashTogether is hashSegment for several whole segments, one in each lane.
func (r *Reader) hashTogether(passes []*pass, proceed func() error) {
	buf := lanePool.TryGet()
	if buf == nil {
		for _, p := range passes {
			r.hashAlone(p, proceed)
		}
		return
	}
	defer buf.Release()
	set := laneSet{r: r}
	for k, p := range passes {
		set.start(k, p).window = buf.B[k*laneWindow:][:laneWindow]
	}
	for off := int64(0); off < r.table.Segment; off += laneWindow {
		if err := proceed(); err != nil {
			for _, p := range passes {
				p.err = err
			}
			return
		}
		set.step()
	}
}
