package seipd

import (
	"context"
	"crypto/aes"
	"crypto/sha1"
	"crypto/subtle"
	"io"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/cfb"
	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/layout"
)

const (
	// Ciphertext is read into the middle of a scratch buffer. Removing the framing
	// moves it toward the start by gap bytes, and so does decrypting it. The gap is
	// needed because GCM refuses buffers that overlap in part, and because a
	// memmove over a distance of a few bytes is slow.
	gap = layout.Chunk + 256
	// slack is what a scratch buffer needs beyond the bytes asked for: two
	// gaps, a partly wanted chunk at either end, and the tags and lengths.
	slack = 2*gap + 2*layout.Chunk + 2048

	window    = 128 << 10
	minWindow = 16 << 10

	sealedChunk = layout.Chunk + layout.TagLen
)

var scratchPool = budget.NewPool(window+slack, 48)

// Opener decrypts parts of one stored message. Nothing that it returns has
// been authenticated. It is safe for concurrent use.
type Opener struct {
	// Source holds the message.
	Source io.ReaderAt
	// Lenient ignores damaged packet lengths. The content can be read without
	// them, since the layout fixes where they are.
	Lenient bool

	at       int64 // of the packet in Source
	geometry layout.Geometry
	outer    layout.Framing
	innerLen int64
	stream   *cfb.Cipher  // version 1
	chunks   chunkCipher  // version 2
	counter  *cfb.Counter // version 2, if tags are skipped
}

// NewOpener prepares to decrypt the packet at the given offset of src.
func NewOpener(src io.ReaderAt, at int64, g layout.Geometry, key []byte) (*Opener, error) {
	o := &Opener{Source: src, at: at, geometry: g, outer: g.Outer(), innerLen: g.InnerLen()}
	var err error
	if !g.SEIPDv2 {
		o.stream, err = cfb.New(key)
		return o, err
	}
	scratch := scratchPool.Get(minWindow + slack)
	defer scratch.Release()
	start, err := o.body(scratch.B, 0, layout.V2HeaderLen)
	if err != nil {
		return nil, err
	}
	o.chunks, err = newChunkCipher(key, start[len(layout.V2Params):])
	return o, err
}

// body returns n bytes of the packet's body from off, at the start of buf.
func (o *Opener) body(buf []byte, off int64, n int) ([]byte, error) {
	start, length := o.outer.Span(off, n)
	raw := buf[gap : gap+length]
	if err := layout.ReadFull(o.Source, raw, o.at+start); err != nil {
		return nil, err
	}
	if !o.outer.Strip(buf[:n], raw, off) && !o.Lenient {
		return nil, errBadLength
	}
	return buf[:n], nil
}

// inner returns n > 0 bytes of the inner stream from off, somewhere in scratch.
// In version 1 the prefix lies before offset 0, and the MDC after the end.
func (o *Opener) inner(scratch []byte, off int64, n int) ([]byte, error) {
	if o.counter != nil && off+int64(n) <= o.innerLen/layout.Chunk*layout.Chunk {
		return o.innerSkippingTags(scratch, off, n)
	}
	if o.geometry.SEIPDv2 {
		return o.innerV2(scratch, off, n)
	}
	off += layout.PrefixLen
	from := max(0, off/aes.BlockSize-1) * aes.BlockSize
	b, err := o.body(scratch, 1+from, int(off-from)+n)
	if err != nil {
		return nil, err
	}
	// A zero IV is right for the first block of the stream. Elsewhere the first
	// block was read only to serve as the IV of the next, and its result is dropped.
	var iv [aes.BlockSize]byte
	o.stream.Decrypt(b, b, &iv)
	return b[off-from:], nil
}

func (o *Opener) innerV2(scratch []byte, off int64, n int) ([]byte, error) {
	first, last := off/layout.Chunk, (off+int64(n)-1)/layout.Chunk
	from := layout.V2HeaderLen + first*sealedChunk
	to := min(layout.V2HeaderLen+(last+1)*sealedChunk, int64(o.outer)-layout.TagLen)
	sealed, err := o.body(scratch[gap:], from, int(to-from))
	if err != nil {
		return nil, err
	}
	plain, counter := scratch[:0], (*nonce)(scratch[len(scratch)-len(nonce{}):])
	for index := first; index <= last; index++ {
		chunk := sealed[:min(len(sealed), sealedChunk)]
		if plain, err = o.chunks.aead.Open(plain, o.chunks.nonce(counter, index), chunk, chunkData); err != nil {
			return nil, fault.Corruptf("bad authentication tag")
		}
		sealed = sealed[len(chunk):]
	}
	return plain[off%layout.Chunk:][:n], nil
}

// ReadInner fills p from the inner stream at off. The range must lie within it.
func (o *Opener) ReadInner(p []byte, off int64) error {
	scratch := scratchPool.Get(minWindow + slack)
	defer scratch.Release()
	for len(p) > 0 {
		b, err := o.inner(scratch.B, off, min(len(p), len(scratch.B)-slack))
		if err != nil {
			return err
		}
		p, off = p[copy(p, b):], off+int64(len(b))
	}
	return nil
}

// ReadContent fills p from the content at off. The range must lie within it.
//
// It checks the partial lengths of the literal packet only where an AEAD tag has
// authenticated them. Otherwise an attacker could move a block of ciphertext onto
// a length, and learn its plaintext from whether the read succeeds. In version 1,
// CheckMDC checks those lengths.
func (o *Opener) ReadContent(p []byte, off int64) error {
	scratch := scratchPool.Get(minWindow + slack)
	defer scratch.Release()
	literal := o.geometry.Literal()
	checkLengths := o.geometry.SEIPDv2 && o.counter == nil && !o.Lenient
	off += layout.LiteralHeaderLen
	for len(p) > 0 {
		n := min(len(p), len(scratch.B)-slack)
		start, length := literal.Span(off, n)
		raw, err := o.inner(scratch.B, int64(o.geometry.OnePassLen())+start, length)
		if err != nil {
			return err
		}
		if !literal.Strip(p[:n], raw, off) && checkLengths {
			return errBadLength
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// CheckEnds makes the checks that need no pass over the content. In version 1 they
// are the prefix's repeated bytes and the MDC's header, and in version 2 the final tag.
func (o *Opener) CheckEnds() error {
	scratch := scratchPool.Get(minWindow + slack)
	defer scratch.Release()
	if o.geometry.SEIPDv2 {
		tag, err := o.body(scratch.B, int64(o.outer)-layout.TagLen, layout.TagLen)
		if err != nil {
			return err
		}
		count := (o.innerLen + layout.Chunk - 1) / layout.Chunk
		if _, err := o.chunks.aead.Open(nil, o.chunks.nonce(new(nonce), count), tag, finalData(o.innerLen)); err != nil {
			return fault.Corruptf("bad authentication tag")
		}
		return nil
	}
	b, err := o.inner(scratch.B, -4, 4)
	if err != nil {
		return err
	}
	intact := subtle.ConstantTimeCompare(b[:2], b[2:])
	if b, err = o.inner(scratch.B, o.innerLen, layout.MDCLen); err != nil {
		return err
	}
	if intact&subtle.ConstantTimeCompare(b[:len(mdcHeader)], []byte(mdcHeader)) != 1 {
		return errBadMDC
	}
	return nil
}

var (
	errBadMDC    = fault.Corruptf("bad modification detection code")
	errBadLength = fault.Corruptf("bad packet length")
)

// CheckMDC reads a whole version 1 packet and checks its MDC, and then the
// lengths inside it. Version 2 has none: each read checks the tags that it meets.
func (o *Opener) CheckMDC(ctx context.Context) error {
	if o.geometry.SEIPDv2 {
		return nil
	}
	scratch := scratchPool.Get(minWindow + slack)
	defer scratch.Release()
	mdc, framed := sha1.New(), true
	end := o.innerLen + int64(len(mdcHeader))
	for off := int64(-layout.PrefixLen); off < end; {
		if err := ctx.Err(); err != nil {
			return err
		}
		b, err := o.inner(scratch.B, off, int(min(end-off, int64(len(scratch.B)-slack))))
		if err != nil {
			return err
		}
		mdc.Write(b)
		framed = o.geometry.Literal().LengthsIntact(b, off-int64(o.geometry.OnePassLen())) && framed
		off += int64(len(b))
	}
	stated, err := o.inner(scratch.B, end, sha1.Size)
	if err != nil {
		return err
	}
	if subtle.ConstantTimeCompare(stated, mdc.Sum(nil)) != 1 {
		return errBadMDC
	}
	if !framed {
		return errBadLength
	}
	return nil
}
