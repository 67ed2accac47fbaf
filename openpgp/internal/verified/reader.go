// Package verified serves a message's content only after checking it against
// the checkpoints in its signature.
//
// The first read of a segment hashes all of it, from one checkpoint to the next
// (verify.go). That leaves a digest for each small piece of the segment
// (digest.go), so later reads check only the pieces that they need, and still
// notice storage that has changed. For a sequential reader it also leaves the
// plaintext, so that no byte is hashed twice. Digests and plaintext live in one
// bounded cache for the whole process (cache.go), and a read can always do
// without them.
//
// Worker goroutines verify the segments ahead of a sequential reader
// (readahead.go), and the whole file under a random one (preverify.go). Where
// the processor can, they hash sixteen segments at once (multibuffer.go).
package verified

import (
	"context"
	"io/fs"
	"runtime"
	"sync"
	"sync/atomic"

	"pgpfs/openpgp/internal/checkpoint"
	"pgpfs/openpgp/internal/sha256x16"
)

// Source is content that has not been authenticated yet.
type Source interface {
	// ReadContent fills p from off. It is called concurrently.
	ReadContent(p []byte, off int64) error
}

// Reader is a verified view of a Source. It is safe for concurrent use.
type Reader struct {
	src      Source
	table    *checkpoint.Table
	digester digester
	cpu      processor
	closed   atomic.Bool
	busy     sync.WaitGroup // counts the workers

	// These fields are guarded by cache.mu.
	segments []segment
	history  history
	queue    []task
	workers  int
}

// processor is what a Reader may use of the machine.
type processor struct {
	cores       int
	multiBuffer bool // package sha256x16 can run
}

// segment is what is known of one segment. It is guarded by cache.mu.
type segment struct {
	plain   *plaintext
	digests *digests
	running *verification
	// batched is set once the segment has been added to another's batch. That
	// happens only once, so that a damaged segment is not hashed over and over.
	batched bool
}

// NewReader returns a reader of src, which must match table.
func NewReader(src Source, table *checkpoint.Table) *Reader {
	return newReader(src, table, processor{cores: runtime.NumCPU(), multiBuffer: sha256x16.Available})
}

func newReader(src Source, table *checkpoint.Table, cpu processor) *Reader {
	return &Reader{src: src, table: table, digester: newDigester(table), cpu: cpu, segments: make([]segment, table.Len())}
}

// ReadAt fills p from off. The range must lie within the content. Bytes of p
// beyond the count returned are left alone.
func (r *Reader) ReadAt(p []byte, off int64) (int, error) {
	pattern := r.observe(off, len(p))
	done := 0
	for done < len(p) {
		i := int(off / r.table.Segment)
		start, end := r.table.Bounds(i)
		n := int(min(int64(len(p)-done), end-off))
		if err := r.readSegment(i, p[done:done+n], off-start, pattern); err != nil {
			return done, err
		}
		done, off = done+n, off+int64(n)
	}
	return done, nil
}

// readSegment fills p from offset off of segment i.
func (r *Reader) readSegment(i int, p []byte, off int64, pattern accessPattern) error {
	s := &r.segments[i]
	// Once this call has seen a verification finish it holds on to the digests,
	// so that it makes progress even if the cache drops them at once.
	var known []byte
	for {
		cache.mu.Lock()
		if r.closed.Load() {
			cache.mu.Unlock()
			return fs.ErrClosed
		}
		if plain := s.plain; plain != nil {
			cache.pin(plain)
			cache.mu.Unlock()
			plain.copyTo(p, off)
			cache.unpin(plain, len(p), len(r.segments) > 1)
			return nil
		}
		if s.digests != nil && (s.running == nil || pattern != sequentialAccess) {
			cache.touch(s.digests)
			known = s.digests.list
		}
		if known != nil {
			cache.mu.Unlock()
			return r.readPieces(i, known, p, off)
		}
		var mine []*verification
		if s.running == nil {
			mine = r.claim(task{index: i, keepPlain: pattern != randomAccess, batch: pattern == randomAccess && r.preverifying()})
		}
		if pattern == randomAccess {
			r.noteMiss()
		}
		current := s.running
		cache.mu.Unlock()
		r.run(mine)
		<-current.done
		if current.err != nil {
			return current.err
		}
		known = current.digests
	}
}

// Check verifies every segment from the source, whatever is cached.
func (r *Reader) Check(ctx context.Context) error {
	for i := range r.segments {
		if err := r.hashSegment(i, nil, nil, ctx.Err); err != nil {
			return err
		}
	}
	return nil
}

// Close stops the workers and removes r's entries from the cache.
func (r *Reader) Close() {
	cache.mu.Lock()
	r.closed.Store(true)
	r.queue = nil
	for i := range r.segments {
		cache.forget(&r.segments[i])
	}
	cache.mu.Unlock()
	r.busy.Wait()
}
