package verified

import (
	"bytes"

	"pgpfs/openpgp/internal/sha256x16"
)

// laneWindow is how much of each lane one step takes. That is one piece or more,
// in any file with segments of maxSweptSegment.
const laneWindow = sha256x16.Stride

// A laneSet hashes whole segments of one reader side by side.
type laneSet struct {
	r      *Reader
	chains sha256x16.State
	lanes  [sha256x16.Lanes]lane
	width  int // no lane from here on has been used
}

type lane struct {
	pass     *pass // nil while the lane is idle
	off, end int64
	window   []byte // where the next step puts the content
	// The hash's blocks lag the content by the salt's length. joint starts with
	// the bytes that are left over from one window, to be hashed with the next.
	joint [sha256x16.BlockSize]byte
}

// start puts p in lane k.
func (s *laneSet) start(k int, p *pass) *lane {
	l, before := &s.lanes[k], s.r.table.Before(p.index)
	l.pass, s.width = p, max(s.width, k+1)
	l.off, l.end = s.r.table.Bounds(p.index)
	p.proofs = make([]byte, 0, s.r.prover.listLen(l.end-l.off))
	s.chains.Set(k, before)
	copy(l.joint[:], before[sha256x16.Size:])
	return l
}

// step reads and hashes one window in each lane. A lane whose pass has failed or
// is complete becomes idle.
func (s *laneSet) step() {
	r, lag := s.r, len(s.r.table.Salt)
	var joints, windows [sha256x16.Lanes][]byte
	var filler []byte
	for k := range s.width {
		l := &s.lanes[k]
		if l.pass == nil {
			continue
		}
		if l.pass.err = r.src.ReadContent(l.window, l.off); l.pass.err != nil {
			l.pass = nil
			continue
		}
		copy(l.joint[lag:], l.window)
		joints[k], windows[k], filler = l.joint[:], l.window, l.window
	}
	if filler == nil {
		return
	}
	for k := range s.width {
		if windows[k] == nil {
			joints[k], windows[k] = filler, filler
		}
	}

	h := r.prover.hasher()
	defer r.prover.hashers.Put(h)
	s.chains.Compress(joints[:s.width], 0, sha256x16.BlockSize)
	for at, from := 0, sha256x16.BlockSize-lag; at < laneWindow; at += r.prover.piece {
		end := at + r.prover.piece
		s.chains.Compress(windows[:s.width], from, end-lag)
		from = end - lag
		for k := range s.width {
			switch l := &s.lanes[k]; {
			case l.pass == nil:
			case r.prover.mac == nil:
				l.pass.proofs = append(s.chains.Append(l.pass.proofs, k), l.window[from:end]...)
			default:
				l.pass.proofs = r.prover.appendProof(l.pass.proofs, h, l.window[at:end], l.off+int64(at))
			}
		}
	}

	for k := range s.width {
		l := &s.lanes[k]
		if l.pass == nil {
			continue
		}
		copy(l.joint[:], l.window[laneWindow-lag:])
		if l.off += laneWindow; l.off < l.end {
			continue
		}
		if !bytes.Equal(append(s.chains.Append(nil, k), l.joint[:lag]...), r.table.After(l.pass.index)) {
			l.pass.err = errSegment(r.table.Bounds(l.pass.index))
		}
		l.pass = nil
	}
}
