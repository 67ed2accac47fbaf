package verified

import (
	"runtime"

	"pgpfs/openpgp/internal/sha256x16"
)

// access is how a read relates to the ones before it.
type access int

const (
	occasional access = iota // too early to say
	sequential
	scattered
)

const (
	// nearby is how far a read may be from the end of a stream and still
	// continue it: the kernel's read-ahead arrives a little out of order.
	nearby = 1 << 20
	// minRun is how much a stream reads before segments are verified ahead of it.
	minRun = 384 << 10
	// minJumps is how many reads must start a new stream, with no sequential
	// read between them, for access to count as scattered.
	minJumps = 3

	maxWorkers     = 4
	maxQueued      = 2 * sha256x16.Lanes
	readAheadBytes = 8 << 20
)

// pattern is what a reader remembers of its recent reads.
type pattern struct {
	streams [4]stream
	oldest  int // the stream to replace next
	jumps   int
	misses  int // scattered reads that had to wait for a pass
	swept   int // the sweep has passed the segments below this
}

// stream is a run of reads that follow each other.
type stream struct {
	end, run int64
	number   uint64 // 0 until it is sequential
	queued   int    // segments below this have been offered to the workers
}

// streams tells how long the process has had just one stream.
type streams struct {
	count, latest uint64 // the numbers of the newest, and of the one that read last
	alone         int64  // what that has read since another did
}

func (all *streams) note(s *stream, n int) {
	if s.number == 0 {
		all.count++
		s.number = all.count
	}
	if s.number != all.latest {
		all.latest, all.alone = s.number, 0
	}
	all.alone += int64(n)
}

// task asks a worker for a pass.
type task struct {
	index  int
	keep   bool
	sweep  bool // take other unknown segments along
	convey bool // a long stream will want the next ones too
}

// observe classifies a read and sets workers going ahead of it.
func (r *Reader) observe(off int64, n int) access {
	if len(r.segments) == 1 {
		return occasional
	}
	cache.mu.Lock()
	defer cache.mu.Unlock()
	p := &r.pattern
	end := off + int64(n)
	for i := range p.streams {
		s := &p.streams[i]
		if s.run == 0 || off < s.end-nearby || off > s.end+nearby {
			continue
		}
		s.end, s.run = max(s.end, end), s.run+int64(n)
		if s.run < minRun {
			return p.unsettled()
		}
		p.jumps = 0
		cache.streams.note(s, n)
		r.readAhead(s)
		return sequential
	}
	p.streams[p.oldest] = stream{end: end, run: int64(n)}
	p.oldest = (p.oldest + 1) % len(p.streams)
	p.jumps++
	return p.unsettled()
}

func (p *pattern) unsettled() access {
	if p.jumps >= minJumps {
		return scattered
	}
	return occasional
}

// readAhead queues the segments that s will reach next. It needs cache.mu.
func (r *Reader) readAhead(s *stream) {
	current := int((s.end - 1) / r.table.Segment)
	keep := cacheable(r.table)
	// A short stream earns little: it may be one of many seeks.
	depth := max(1, int(min(readAheadBytes, 2*s.run)/r.table.Segment))
	if !keep && s.run >= readAheadBytes {
		depth = 2
	}
	// Segments that are read twice anyway may as well be hashed side by side.
	sweep := !keep && r.hasLanes() && s.run >= minLanes*r.table.Segment
	if sweep {
		depth += sha256x16.Lanes
	}
	convey, workers := r.suitsConveyor(), runtime.NumCPU()
	if convey {
		workers = 1
	}
	for s.queued = max(s.queued, current+1); s.queued <= current+depth && s.queued < len(r.segments); s.queued++ {
		r.enqueue(task{index: s.queued, keep: keep, sweep: sweep, convey: convey}, workers)
	}
}

func (r *Reader) wanted(t task) bool {
	s := &r.segments[t.index]
	return s.pass == nil && s.plain == nil && (t.keep || s.proofs == nil)
}

// enqueue adds t to the queue, and a worker if there are fewer than limit. If
// other readers have all the workers, t is dropped. It needs cache.mu.
func (r *Reader) enqueue(t task, limit int) {
	if r.closed.Load() || !r.wanted(t) || len(r.queue) >= maxQueued {
		return
	}
	if r.workers < min(limit, maxWorkers) && cache.workers < 2*runtime.NumCPU() {
		r.workers++
		cache.workers++
		r.busy.Go(r.work)
	}
	if r.workers > 0 {
		r.queue = append(r.queue, t)
	}
}

// work runs queued passes until there are none.
func (r *Reader) work() {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	for len(r.queue) > 0 && (r.workers == 1 || !r.queue[0].convey) { // the conveyor takes one at a time
		t := r.queue[0]
		r.queue = r.queue[1:]
		if r.wanted(t) {
			passes := r.claim(t)
			cache.mu.Unlock()
			r.run(passes)
			cache.mu.Lock()
		}
	}
	r.workers--
	cache.workers--
}
