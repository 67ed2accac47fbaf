package openpgp

import (
	"context"
	"errors"
	"io"

	"pgpfs/openpgp/internal/layout"
)

// Salvage passes to emit, in order, every part of a damaged message that is
// still authentic. It returns the content's length and the ranges lost, to
// damage or to read errors. emit must not keep p.
//
// A stored message loses only the segments that are damaged, so long as its
// signature and one wrapped session key survive; nothing can be authenticated
// in one that is cut short. Any other message is emitted whole or not at all.
func Salvage(ctx context.Context, src io.ReaderAt, size int64, o Options, emit func(off int64, p []byte) error) (length int64, lost []Range, err error) {
	r, err := openDamaged(ctx, src, size, o.Keyring)
	if errors.Is(err, layout.ErrForeign) || errors.Is(err, ErrCorrupt) || lacksSigner(err) {
		r, err = Open(ctx, src, size, o)
	}
	if err != nil {
		return 0, nil, err
	}
	defer r.Close()
	buf := batchPool.Get(maxPending)
	defer buf.Release()
	segment := r.size
	if r.stored != nil {
		segment = r.stored.trailer.table.Segment
	}
	for off := int64(0); off < r.size; {
		if err := ctx.Err(); err != nil {
			return 0, nil, err
		}
		end := min(r.size, (off/segment+1)*segment)
		b := buf.B[:min(int64(len(buf.B)), batchSize, end-off)]
		if n, _ := r.ReadAt(b, off); n < len(b) {
			lost, off = appendRange(lost, off, end), end
			continue
		}
		if err := emit(off, b); err != nil {
			return 0, nil, err
		}
		off += int64(len(b))
	}
	return r.size, lost, nil
}

// openDamaged opens a stored message on its signature alone.
func openDamaged(ctx context.Context, src io.ReaderAt, size int64, ring Keyring) (*Reader, error) {
	m, err := unlockStored(ctx, src, size, ring)
	if err != nil {
		return nil, err
	}
	m.opener.Lenient = true
	if err := m.readTrailer(); err != nil {
		return nil, err
	}
	signer, err := acceptSignature(ring, m.trailer.sig, m.trailer.table.Final())
	if err != nil {
		return nil, err
	}
	return m.newReader(signer, nil), nil
}

func appendRange(ranges []Range, start, end int64) []Range {
	if n := len(ranges); n > 0 && ranges[n-1].Offset+ranges[n-1].Length == start {
		ranges[n-1].Length += end - start
		return ranges
	}
	return append(ranges, Range{Offset: start, Length: end - start})
}
