package verified

import (
	"io/fs"
	"slices"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/fault"
)

// windowPool holds content while it is checked.
var windowPool = budget.NewPool(blockSize, 48)

// pass is one verification of one segment.
type pass struct {
	index        int
	keep, convey bool       // as in its task
	plain        *plaintext // where to keep the content, or nil

	done   chan struct{} // closed once the fields below are set
	proofs []byte
	err    error
}

// claim begins the passes for t, which the caller must run. It needs cache.mu.
func (r *Reader) claim(t task) []*pass {
	passes := []*pass{r.begin(t)}
	if t.sweep {
		for _, i := range r.companions(t.index) {
			passes = append(passes, r.begin(task{index: i}))
		}
	}
	return passes
}

func (r *Reader) begin(t task) *pass {
	// A worker that came late would find the plaintext spent, and hash it again.
	r.queue = slices.DeleteFunc(r.queue, func(queued task) bool { return queued.index == t.index })
	p := &pass{index: t.index, keep: t.keep && cacheable(r.table), convey: t.convey, done: make(chan struct{})}
	r.segments[t.index].pass = p
	return p
}

// run does the passes from one claim and publishes their results. A failure is
// not remembered: the storage may mend.
func (r *Reader) run(passes []*pass) {
	proceed := func() error {
		if r.closed.Load() {
			return fs.ErrClosed
		}
		return nil
	}
	switch {
	case len(passes) > 1:
		r.hashTogether(passes, proceed)
	case len(passes) == 1 && !belt.deliver(r, passes[0], proceed):
		r.hashAlone(passes[0], proceed)
	}
	for _, p := range passes {
		r.finish(p)
	}
}

func (r *Reader) hashAlone(p *pass, proceed func() error) {
	start, end := r.table.Bounds(p.index)
	if p.keep {
		cache.mu.Lock()
		p.plain = cache.reserve(end - start)
		cache.mu.Unlock()
	}
	p.proofs = make([]byte, 0, r.prover.listLen(end-start))
	p.err = r.hashSegment(p.index, p.plain, &p.proofs, proceed)
}

func (r *Reader) finish(p *pass) {
	cache.mu.Lock()
	s := &r.segments[p.index]
	s.pass = nil
	if p.err == nil && !r.closed.Load() {
		cache.store(s, p.plain, p.proofs)
	} else if p.plain != nil {
		p.plain.release()
	}
	cache.mu.Unlock()
	close(p.done)
}

// hashSegment checks segment i against its checkpoints. It leaves the content
// in plain and appends the pieces' proofs to proofs, where those are not nil.
// It calls proceed before each window, and stops on its error.
func (r *Reader) hashSegment(i int, plain *plaintext, proofs *[]byte, proceed func() error) error {
	start, end := r.table.Bounds(i)
	var window *budget.Buffer
	if plain == nil {
		window = windowPool.Get(r.prover.piece)
		defer window.Release()
	}
	h := r.prover.hasher()
	defer r.prover.hashers.Put(h)
	h.Resume(r.table.Before(i), start)
	for off := start; off < end; {
		if err := proceed(); err != nil {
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
			piece := b[:min(len(b), r.prover.piece)]
			h.Write(piece)
			if proofs != nil {
				*proofs = r.prover.appendProof(*proofs, h, piece, off)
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

// readPieces fills p from offset off of segment i, whose proofs are given.
func (r *Reader) readPieces(i int, proofs, p []byte, off int64) error {
	start, end := r.table.Bounds(i)
	size := int64(r.prover.piece)
	window := windowPool.Get(r.prover.piece)
	defer window.Release()
	h := r.prover.hasher()
	defer r.prover.hashers.Put(h)
	off += start
	for len(p) > 0 {
		from := off / size * size
		to := min(end, from+int64(len(window.B)), (off+int64(len(p))+size-1)/size*size)
		b := window.B[:to-from]
		if err := r.src.ReadContent(b, from); err != nil {
			return err
		}
		if !r.prover.holds(h, i, proofs, b, from) {
			return fault.Corruptf("bytes %d to %d changed while open", from, to)
		}
		n := copy(p, b[off-from:])
		p, off = p[n:], off+int64(n)
	}
	return nil
}
