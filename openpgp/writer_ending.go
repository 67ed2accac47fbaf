package openpgp

import (
	"bytes"
	"io/fs"
	"slices"

	"pgpfs/openpgp/internal/checkpoint"
)

// Ending returns the bytes that Close would add to the destination if it were
// called now. The message goes on unaffected. A caller can thus make what it has
// written so far recoverable, at a cost that does not grow with the message.
//
// The result shares key stream with what the destination receives later. Keep it
// as secret as plaintext, and never store the message that it completes.
func (w *Writer) Ending() ([]byte, error) {
	if w.ended {
		return nil, fs.ErrClosed
	}
	p := &w.pipeline
	p.drain()
	if err := p.failure(); err != nil {
		return nil, err
	}
	var ending bytes.Buffer
	fork := pipeline{
		recorder: p.recorder.Clone(), onePass: slices.Clone(p.onePass), literal: p.literal.Clone(),
		sealer: p.sealer.Clone(), header: p.header, outer: p.outer.Clone(), dst: &ending,
	}
	err := fork.finish(w.pendingBytes(), func(table *checkpoint.Table) ([]byte, error) {
		t, err := signTrailer(w.header.Geometry, w.signer, w.label, table)
		if err != nil {
			return nil, err
		}
		return t.raw, nil
	})
	return ending.Bytes(), err
}
