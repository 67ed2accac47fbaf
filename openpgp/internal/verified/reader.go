// Package verified serves a message's content only after checking it against
// the checkpoints in its signature.
//
// A read of an unknown segment starts a pass: the segment is hashed whole from
// one checkpoint to the next. The pass leaves a proof for each small piece, so
// that later reads check only the pieces they need, and notice storage that
// has changed. For sequential reading it also leaves the plaintext, so that no
// byte is hashed twice. Workers run passes ahead of sequential reads, and
// sweep the file under scattered ones; where the processor can, they hash
// several segments side by side. Proofs and plaintext live in one bounded cache
// for the whole process, and a read can always do without them.
package verified

import (
	"context"
	"io/fs"
	"sync"
	"sync/atomic"

	"pgpfs/openpgp/internal/checkpoint"
)

// Source is content that is not yet authentic.
type Source interface {
	// ReadContent fills p from off. It is called concurrently.
	ReadContent(p []byte, off int64) error
}

// Reader is a verified view of a Source. It is safe for concurrent use.
type Reader struct {
	src    Source
	table  *checkpoint.Table
	prover prover
	closed atomic.Bool
	busy   sync.WaitGroup // the workers

	// Guarded by cache.mu.
	segments []segment
	pattern  pattern
	queue    []task
	workers  int
}

// segment is what is known of one segment. It is guarded by cache.mu.
type segment struct {
	plain  *plaintext
	proofs *proofs
	pass   *pass // under way
	swept  bool  // once taken along by a sweep, so never again on a guess
}

// NewReader returns a reader of src, which must match table.
func NewReader(src Source, table *checkpoint.Table) *Reader {
	return &Reader{src: src, table: table, prover: newProver(table), segments: make([]segment, table.Len())}
}

// ReadAt fills p from off. The range must lie within the content. Bytes of p
// beyond the count returned are left alone.
func (r *Reader) ReadAt(p []byte, off int64) (int, error) {
	how := r.observe(off, len(p))
	done := 0
	for done < len(p) {
		i := int(off / r.table.Segment)
		start, end := r.table.Bounds(i)
		n := int(min(int64(len(p)-done), end-off))
		if err := r.readSegment(i, p[done:done+n], off-start, how); err != nil {
			return done, err
		}
		done, off = done+n, off+int64(n)
	}
	return done, nil
}

// readSegment fills p from offset off of segment i.
func (r *Reader) readSegment(i int, p []byte, off int64, how access) error {
	s := &r.segments[i]
	var proven []byte // from a pass that this call saw finish, whatever the cache kept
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
		if s.proofs != nil && (s.pass == nil || how != sequential) {
			cache.touch(s.proofs)
			proven = s.proofs.list
		}
		if proven != nil {
			cache.mu.Unlock()
			return r.readPieces(i, proven, p, off)
		}
		var mine []*pass
		if s.pass == nil {
			mine = r.claim(task{
				index: i, keep: how != scattered,
				sweep: how == scattered && r.sweeping(), convey: how == sequential && r.suitsConveyor(),
			})
		}
		if how == scattered {
			r.missed()
		}
		current := s.pass
		cache.mu.Unlock()
		r.run(mine)
		<-current.done
		if current.err != nil {
			return current.err
		}
		proven = current.proofs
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

// Close stops the workers and frees the cache of r's entries.
func (r *Reader) Close() {
	cache.mu.Lock()
	r.closed.Store(true)
	r.queue = nil
	for i := range r.segments {
		cache.forget(&r.segments[i])
	}
	cache.mu.Unlock()
	r.busy.Wait()
	belt.leave(r)
}
