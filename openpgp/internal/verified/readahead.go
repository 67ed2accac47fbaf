package verified

import "pgpfs/openpgp/internal/sha256x16"

// accessPattern is how a read relates to the ones before it.
type accessPattern int

const (
	unknownAccess accessPattern = iota // there have been too few reads to tell
	sequentialAccess
	randomAccess
)

const (
	// maxGap is how far a read may be from the end of a stream and still
	// continue it. The kernel's read-ahead arrives a little out of order.
	maxGap = 1 << 20
	// minSequential is how much a stream must have read to count as sequential.
	minSequential = 384 << 10
	// minSeeks is how many reads must start a new stream, with no sequential
	// read between them, for access to count as random.
	minSeeks = 3

	maxWorkers     = 4 // for one Reader
	maxQueued      = 2 * sha256x16.Lanes
	readAheadBytes = 8 << 20
)

// history is what a Reader remembers of its recent reads.
type history struct {
	streams       [4]stream
	oldest        int // the stream to replace next
	seeks         int
	misses        int // random reads that had to wait for a verification
	nextPreverify int // the segments below this have been offered to the workers
}

// stream is a series of reads that follow each other.
type stream struct {
	end, length int64
	queued      int // the segments below this have been offered to the workers
}

// task asks for a segment to be verified.
type task struct {
	index     int
	keepPlain bool // cache its plaintext
	batch     bool // hash other unverified segments together with it
}

// observe classifies a read and, if it is sequential, starts reading ahead of it.
func (r *Reader) observe(off int64, n int) accessPattern {
	if len(r.segments) == 1 {
		return unknownAccess
	}
	cache.mu.Lock()
	defer cache.mu.Unlock()
	h := &r.history
	end := off + int64(n)
	for i := range h.streams {
		s := &h.streams[i]
		if s.length == 0 || off < s.end-maxGap || off > s.end+maxGap {
			continue
		}
		s.end, s.length = max(s.end, end), s.length+int64(n)
		if s.length < minSequential {
			return h.randomOrUnknown()
		}
		h.seeks = 0
		r.readAhead(s)
		return sequentialAccess
	}
	h.streams[h.oldest] = stream{end: end, length: int64(n)}
	h.oldest = (h.oldest + 1) % len(h.streams)
	h.seeks++
	return h.randomOrUnknown()
}

func (h *history) randomOrUnknown() accessPattern {
	if h.seeks >= minSeeks {
		return randomAccess
	}
	return unknownAccess
}

// readAhead queues the segments that s will reach next. The caller holds cache.mu.
func (r *Reader) readAhead(s *stream) {
	current := int((s.end - 1) / r.table.Segment)
	keepPlain := cacheable(r.table)
	// The depth grows with the stream, since a short one may be about to end.
	depth := max(1, int(min(readAheadBytes, 2*s.length)/r.table.Segment))
	if !keepPlain && s.length >= readAheadBytes {
		depth = 2
	}
	// A batch keeps no plaintext. That costs nothing where the segments are too
	// large for the cache anyway.
	batch := !keepPlain && r.canBatch() && s.length >= minBatch*r.table.Segment
	if batch {
		depth += sha256x16.Lanes
	}
	for s.queued = max(s.queued, current+1); s.queued <= current+depth && s.queued < len(r.segments); s.queued++ {
		r.enqueue(task{index: s.queued, keepPlain: keepPlain, batch: batch}, r.cpu.cores)
	}
}

// needed reports whether t would add anything to the cache. The caller holds cache.mu.
func (r *Reader) needed(t task) bool {
	s := &r.segments[t.index]
	return s.running == nil && s.plain == nil && (t.keepPlain || s.digests == nil)
}

// enqueue adds t to the queue, and starts a worker if r has fewer than limit. If
// other readers have all the workers, t is dropped. The caller holds cache.mu.
func (r *Reader) enqueue(t task, limit int) {
	if r.closed.Load() || !r.needed(t) || len(r.queue) >= maxQueued {
		return
	}
	if r.workers < min(limit, maxWorkers) && cache.workers < 2*r.cpu.cores {
		r.workers++
		cache.workers++
		r.busy.Go(r.work)
	}
	if r.workers > 0 {
		r.queue = append(r.queue, t)
	}
}

// work carries out queued tasks until there are none.
func (r *Reader) work() {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	for len(r.queue) > 0 {
		t := r.queue[0]
		r.queue = r.queue[1:]
		if r.needed(t) {
			batch := r.claim(t)
			cache.mu.Unlock()
			r.run(batch)
			cache.mu.Lock()
		}
	}
	r.workers--
	cache.workers--
}
