package seipd

import (
	"pgpfs/openpgp/internal/cfb"
	"pgpfs/openpgp/internal/layout"
)

// SkippingTags returns a copy of o that leaves the tags of whole version 2 chunks
// unchecked, as any read leaves version 1's MDC. That is several times as fast,
// and is for a caller who verifies every byte against the signature.
func (o *Opener) SkippingTags() *Opener {
	skipping := *o
	if o.geometry.SEIPDv2 {
		skipping.counter, _ = cfb.NewCounter(o.chunks.key) // the key's length is right
	}
	return &skipping
}

// innerSkippingTags is innerV2 for a range that ends within the whole chunks.
func (o *Opener) innerSkippingTags(scratch []byte, off int64, n int) ([]byte, error) {
	const unit = cfb.CounterUnit
	from, to := off/unit*unit, (off+int64(n)+unit-1)/unit*unit
	position := func(at int64) int64 { return layout.V2HeaderLen + at + at/layout.Chunk*layout.TagLen }
	sealed, err := o.body(scratch[gap:], position(from), int(position(to-1)+1-position(from)))
	if err != nil {
		return nil, err
	}
	var number nonce
	for at := from; at < to; {
		within := int(at % layout.Chunk)
		part := sealed[position(at)-position(from):][:min(to-at, int64(layout.Chunk-within))]
		o.chunks.nonce(&number, at/layout.Chunk)
		o.counter.Decrypt(scratch[at-from:], part, (*[12]byte)(&number), within)
		at += int64(len(part))
	}
	return scratch[off-from:][:n], nil
}
