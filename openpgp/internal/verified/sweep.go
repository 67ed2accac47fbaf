package verified

import (
	"bytes"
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
	// A lane holds the input left over from the last window, and the next window.
	// That is one piece or more, in any file with segments of maxSweptSegment.
	laneWindow = 32 << 10
	laneStride = laneWindow + sha256x16.BlockSize
)

var lanePool = budget.NewPool(sha256x16.Lanes*laneStride, maxWorkers)

func (r *Reader) hasLanes() bool {
	return sha256x16.Available && r.table.Hash == crypto.SHA256 && r.table.Segment <= maxSweptSegment
}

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
	whole := int(r.table.Size / r.table.Segment) // lanes must be of one length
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
			p.err = r.hashSegment(p.index, nil, &p.proofs, proceed)
		}
		return
	}
	defer buf.Release()
	h := r.prover.hasher()
	defer r.prover.hashers.Put(h)
	// The hash's blocks lag the content by the salt's length.
	lag, piece := len(r.table.Salt), r.prover.piece
	var chains sha256x16.State
	appendState := func(dst []byte, lane, at int) []byte {
		return append(chains.Append(dst, lane), buf.B[lane*laneStride+at:][:lag]...)
	}
	for lane, p := range passes {
		before := r.table.Before(p.index)
		chains.Set(lane, before)
		copy(buf.B[lane*laneStride+laneWindow:], before[sha256x16.Size:])
	}
	for off := int64(0); off < r.table.Segment; off += laneWindow {
		stop := proceed()
		for lane, p := range passes {
			b := buf.B[lane*laneStride:][:lag+laneWindow]
			copy(b, b[laneWindow:])
			if p.err == nil {
				p.err = stop
			}
			if start, _ := r.table.Bounds(p.index); p.err == nil {
				p.err = r.src.ReadContent(b[lag:], start+off)
			}
		}
		if stop != nil {
			return
		}
		for at := 0; at < laneWindow; at += piece {
			chains.Compress(buf.B[at:], laneStride, piece)
			for lane, p := range passes {
				if r.prover.mac == nil {
					p.proofs = appendState(p.proofs, lane, at+piece)
					continue
				}
				start, _ := r.table.Bounds(p.index)
				p.proofs = r.prover.appendProof(p.proofs, h, buf.B[lane*laneStride+lag+at:][:piece], start+off+int64(at))
			}
		}
	}
	for lane, p := range passes {
		if p.err == nil && !bytes.Equal(appendState(nil, lane, laneWindow), r.table.After(p.index)) {
			p.err = errSegment(r.table.Bounds(p.index))
		}
	}
}
