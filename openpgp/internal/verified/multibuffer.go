package verified

import (
	"bytes"
	"crypto"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/sha256x16"
)

// Each segment starts from a checkpoint of its own, so a batch of segments can
// be hashed at once, one in each SIMD lane.
const (
	// minBatch is the fewest segments that are faster together than one by one.
	minBatch = 8
	// maxBatchedSegment bounds how long a read waits for segments that it did not ask for.
	maxBatchedSegment = 64 << 20
	// laneWindow is how much of each segment is in memory at a time. It is a
	// whole number of pieces in any file whose segments can be batched.
	laneWindow = 32 << 10
)

var batchPool = budget.NewPool(sha256x16.Lanes*laneWindow, maxWorkers)

func (r *Reader) canBatch() bool {
	return r.cpu.multiBuffer && r.table.Hash == crypto.SHA256 && r.table.Segment <= maxBatchedSegment
}

// batchWith returns the next unverified segments after i, if enough are left to
// fill a batch. The caller holds cache.mu.
func (r *Reader) batchWith(i int) []int {
	// All lanes take the same length, so a short last segment is left out.
	whole := int(r.table.Size / r.table.Segment)
	if !r.canBatch() || i >= whole {
		return nil
	}
	var found []int
	for j := (i + 1) % whole; j != i && len(found) < sha256x16.Lanes-1; j = (j + 1) % whole {
		if !r.segments[j].batched && r.needed(task{index: j}) {
			found = append(found, j)
		}
	}
	if 1+len(found) < minBatch {
		return nil
	}
	for _, j := range found {
		r.segments[j].batched = true
	}
	return found
}

// lane is one segment of a batch.
type lane struct {
	*verification
	start, end int64
	window     []byte
	// A signature's salt is hashed before the content, so each window ends that
	// many bytes into a block of the hash. carry is that block: it starts with
	// those bytes, and is completed from the start of the next window.
	carry [sha256x16.BlockSize]byte
}

// verifyBatch is verifyOne for several whole segments. It keeps no plaintext.
func (r *Reader) verifyBatch(batch []*verification, canceled func() error) {
	buf := batchPool.TryGet()
	if buf == nil {
		for _, v := range batch {
			r.verifyOne(v, canceled)
		}
		return
	}
	defer buf.Release()

	var state sha256x16.State
	lanes := make([]lane, len(batch))
	for k, v := range batch {
		l, before := &lanes[k], r.table.Before(v.index)
		l.verification, l.window = v, buf.B[k*laneWindow:][:laneWindow]
		l.start, l.end = r.table.Bounds(v.index)
		l.digests = make([]byte, 0, r.digester.listLen(r.table.Segment))
		state.Set(k, before)
		copy(l.carry[:], before[sha256x16.Size:])
	}
	for off := int64(0); off < r.table.Segment; off += laneWindow {
		if err := canceled(); err != nil {
			for _, v := range batch {
				v.err = err
			}
			return
		}
		r.hashWindows(&state, lanes, off)
	}
	for k := range lanes {
		l := &lanes[k]
		after := append(state.Append(nil, k), l.carry[:len(r.table.Salt)]...)
		if l.err == nil && !bytes.Equal(after, r.table.After(l.index)) {
			l.err = errSegment(l.start, l.end)
		}
	}
}

// hashWindows reads and hashes the window at offset off of each lane's segment.
// A lane whose read has failed keeps its error, and hashes whatever its window holds.
func (r *Reader) hashWindows(state *sha256x16.State, lanes []lane, off int64) {
	saltLen, pieceLen := len(r.table.Salt), r.digester.pieceLen
	var carries, windows [sha256x16.Lanes][]byte
	for k := range lanes {
		l := &lanes[k]
		if l.err == nil {
			l.err = r.src.ReadContent(l.window, l.start+off)
		}
		copy(l.carry[saltLen:], l.window)
		carries[k], windows[k] = l.carry[:], l.window
	}
	state.Compress(carries[:len(lanes)], 0, sha256x16.BlockSize)

	h := r.digester.hasher()
	defer r.digester.hashers.Put(h)
	hashed := sha256x16.BlockSize - saltLen
	for at := 0; at < laneWindow; at += pieceLen {
		end := at + pieceLen
		state.Compress(windows[:len(lanes)], hashed, end-saltLen)
		hashed = end - saltLen
		for k := range lanes {
			if l := &lanes[k]; r.digester.mac == nil {
				l.digests = append(state.Append(l.digests, k), l.window[hashed:end]...)
			} else {
				l.digests = r.digester.appendDigest(l.digests, h, l.window[at:end], l.start+off+int64(at))
			}
		}
	}
	for k := range lanes {
		copy(lanes[k].carry[:], lanes[k].window[hashed:])
	}
}
