package verified

import (
	"io/fs"
	"slices"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/fault"
)

// windowPool holds content while it is checked.
var windowPool = budget.NewPool(blockSize, 48)

// verification is one check of one whole segment against its checkpoints.
type verification struct {
	index     int
	keepPlain bool

	done    chan struct{} // closed once the fields below are set
	plain   *plaintext    // nil unless it was wanted and there was room
	digests []byte
	err     error
}

// claim marks the segments of t as being verified, so that other reads wait for
// them. The caller holds cache.mu, and must pass the result to run.
func (r *Reader) claim(t task) []*verification {
	batch := []*verification{r.begin(t)}
	if t.batch {
		for _, i := range r.batchWith(t.index) {
			batch = append(batch, r.begin(task{index: i}))
		}
	}
	return batch
}

func (r *Reader) begin(t task) *verification {
	// A task left in the queue might come up after the plaintext has been served
	// and dropped, and would then hash the segment again.
	r.queue = slices.DeleteFunc(r.queue, func(queued task) bool { return queued.index == t.index })
	v := &verification{index: t.index, keepPlain: t.keepPlain && cacheable(r.table), done: make(chan struct{})}
	r.segments[t.index].running = v
	return v
}

// run carries out the verifications from one claim and publishes their results.
// A failure is not cached, since the storage may recover.
func (r *Reader) run(batch []*verification) {
	canceled := func() error {
		if r.closed.Load() {
			return fs.ErrClosed
		}
		return nil
	}
	switch {
	case len(batch) > 1:
		r.verifyBatch(batch, canceled)
	case len(batch) == 1:
		r.verifyOne(batch[0], canceled)
	}
	for _, v := range batch {
		r.publish(v)
	}
}

func (r *Reader) verifyOne(v *verification, canceled func() error) {
	start, end := r.table.Bounds(v.index)
	if v.keepPlain {
		cache.mu.Lock()
		v.plain = cache.reserve(end - start)
		cache.mu.Unlock()
	}
	v.digests = make([]byte, 0, r.digester.listLen(end-start))
	v.err = r.hashSegment(v.index, v.plain, &v.digests, canceled)
}

func (r *Reader) publish(v *verification) {
	cache.mu.Lock()
	s := &r.segments[v.index]
	s.running = nil
	if v.err == nil && !r.closed.Load() {
		cache.store(s, v.plain, v.digests)
	} else if v.plain != nil {
		v.plain.release()
	}
	cache.mu.Unlock()
	close(v.done)
}

// hashSegment checks segment i against its checkpoints. It leaves the content
// in plain and appends the pieces' digests to digests, where those are not nil.
// It calls canceled before each read, and stops if that returns an error.
func (r *Reader) hashSegment(i int, plain *plaintext, digests *[]byte, canceled func() error) error {
	start, end := r.table.Bounds(i)
	var window *budget.Buffer
	if plain == nil {
		window = windowPool.Get(r.digester.pieceLen)
		defer window.Release()
	}
	h := r.digester.hasher()
	defer r.digester.hashers.Put(h)
	h.Resume(r.table.Before(i), start)
	for off := start; off < end; {
		if err := canceled(); err != nil {
			return err
		}
		if plain != nil {
			window = plain.blocks[(off-start)/blockSize]
		}
		b := window.B[:min(int64(len(window.B)), end-off)]
		if err := r.src.ReadContent(b, off); err != nil {
			return err
		}
		for len(b) > 0 {
			piece := b[:min(len(b), r.digester.pieceLen)]
			h.Write(piece)
			if digests != nil {
				*digests = r.digester.appendDigest(*digests, h, piece, off)
			}
			b, off = b[len(piece):], off+int64(len(piece))
		}
	}
	if !r.table.Ends(i, h.Hasher) {
		return errSegment(start, end)
	}
	return nil
}

func errSegment(start, end int64) error {
	return fault.Corruptf("bytes %d to %d are not what was signed", start, end)
}

// readPieces fills p from offset off of segment i, whose digests are given.
func (r *Reader) readPieces(i int, digests, p []byte, off int64) error {
	start, end := r.table.Bounds(i)
	size := int64(r.digester.pieceLen)
	window := windowPool.Get(r.digester.pieceLen)
	defer window.Release()
	h := r.digester.hasher()
	defer r.digester.hashers.Put(h)
	off += start
	for len(p) > 0 {
		from := off / size * size
		to := min(end, from+int64(len(window.B)), (off+int64(len(p))+size-1)/size*size)
		b := window.B[:to-from]
		if err := r.src.ReadContent(b, from); err != nil {
			return err
		}
		if !r.digester.matches(h, i, digests, b, from) {
			return fault.Corruptf("bytes %d to %d changed while open", from, to)
		}
		n := copy(p, b[off-from:])
		p, off = p[n:], off+int64(n)
	}
	return nil
}
