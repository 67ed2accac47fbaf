// Package layout is the part of the stored-message format that needs no key:
// the header, the fixed packet framing, and the arithmetic that says where
// every other part lies. docs/format.md is its specification.
//
// A stored message starts with marker packets that encode a [Hint]. Every other
// length follows from the hint and the size of the content, and a [Geometry]
// computes them. [ReadHeader] inverts that, and so finds the content's size from
// the length of the file.
package layout

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"

	"pgpfs/openpgp/internal/fault"
)

// New-format packet tags (RFC 9580, section 4.2).
const (
	TagPKESK     = 0xC0 | 1
	TagSignature = 0xC0 | 2
	TagOnePass   = 0xC0 | 4
	TagLiteral   = 0xC0 | 11
	TagSEIPD     = 0xC0 | 18
)

const (
	// Chunk is the length of every partial body and of every AEAD chunk.
	Chunk = 4096

	partialLength = 0xE0 | 12 // says that Chunk bytes follow, and then more
	fiveOctets    = 0xFF      // starts a length of five octets
)

// AppendLength appends n as a five-octet length (RFC 9580, section 4.2.1.3).
func AppendLength(dst []byte, n int) []byte {
	return binary.BigEndian.AppendUint32(append(dst, fiveOctets), uint32(n))
}

// Framing is the body length, at least 1, of a packet in fixed framing: partial
// bodies of Chunk bytes, then a last part of 1 to Chunk bytes with a five-octet
// length (RFC 9580, section 4.2.1.4). Positions count from the packet's tag.
type Framing int64

// framingOf inverts [Framing.Len].
func framingOf(packetLen int64) (Framing, bool) {
	f := Framing(packetLen - 6 - (packetLen-7)/(Chunk+1))
	return f, f >= 1 && f.Len() == packetLen
}

func (f Framing) partials() int64 { return (int64(f) - 1) / Chunk }

// Len is the length of the whole packet.
func (f Framing) Len() int64 { return 1 + f.partials() + 5 + int64(f) }

// AppendStart appends the packet's tag and its first length.
func (f Framing) AppendStart(dst []byte, tag byte) []byte { return f.appendLength(append(dst, tag), 0) }

// appendLength appends the length of the chunk that starts at off in the body.
func (f Framing) appendLength(dst []byte, off int64) []byte {
	if off/Chunk == f.partials() {
		return AppendLength(dst, int(int64(f)-off))
	}
	return append(dst, partialLength)
}

// position returns where the body's byte number off lies.
func (f Framing) position(off int64) int64 {
	if off/Chunk == f.partials() {
		return 1 + f.partials() + 5 + off
	}
	return 1 + off/Chunk + 1 + off
}

// Span returns the part of the packet that holds n > 0 bytes of the body from
// off, with the lengths of the chunks that start among them.
func (f Framing) Span(off int64, n int) (start int64, length int) {
	start = f.position(off)
	if off%Chunk == 0 {
		start = 1 + off/Chunk + off
	}
	return start, int(f.position(off+int64(n)-1) + 1 - start)
}

// Strip copies the body from off into dst. raw holds the bytes that Span names. It
// reports whether the lengths in raw were right. dst may overlap
// raw if it does not start after it.
func (f Framing) Strip(dst, raw []byte, off int64) (intact bool) {
	intact = true
	for len(dst) > 0 {
		if off%Chunk == 0 {
			var buf [5]byte
			want := f.appendLength(buf[:0], off)
			intact = intact && bytes.HasPrefix(raw, want)
			raw = raw[len(want):]
		}
		n := copy(dst[:min(len(dst), int(Chunk-off%Chunk))], raw)
		dst, raw, off = dst[n:], raw[n:], off+int64(n)
	}
	return intact
}

// LengthsIntact reports whether the lengths that lie in part, which is at position at in
// the packet, are right. part may reach beyond either end. It takes
// the same time whatever they are.
func (f Framing) LengthsIntact(part []byte, at int64) bool {
	var difference byte
	var buf [5]byte
	for i := max(0, (at-int64(len(buf)))/(Chunk+1)); i <= f.partials() && 1+i*(Chunk+1) < at+int64(len(part)); i++ {
		for j, want := range f.appendLength(buf[:0], i*Chunk) {
			if k := 1 + i*(Chunk+1) + int64(j) - at; k >= 0 && k < int64(len(part)) {
				difference |= part[k] ^ want
			}
		}
	}
	return difference == 0
}

// Framer writes one packet in fixed framing, piece by piece.
type Framer struct {
	tag   byte   // zero once written
	carry []byte // up to a Chunk that may turn out to be the last
}

// NewFramer starts a packet whose body begins with start, which it keeps.
func NewFramer(tag byte, start []byte) Framer { return Framer{tag: tag, carry: start} }

// Clone returns an independent Framer in the same state.
func (f *Framer) Clone() Framer { return Framer{tag: f.tag, carry: bytes.Clone(f.carry)} }

// Append adds src to the body, and appends to dst the parts that are complete.
// It holds back the rest until it knows whether that is the last part.
func (f *Framer) Append(dst, src []byte, last bool) []byte {
	if f.tag != 0 {
		dst, f.tag = append(dst, f.tag), 0
	}
	for len(f.carry)+len(src) > Chunk {
		n := Chunk - len(f.carry)
		dst = append(append(append(dst, partialLength), f.carry...), src[:n]...)
		f.carry, src = f.carry[:0], src[n:]
	}
	if !last {
		f.carry = append(f.carry, src...)
		return dst
	}
	return append(append(AppendLength(dst, len(f.carry)+len(src)), f.carry...), src...)
}

// ReadFull fills p from src at off. A source that ends early is a damaged message.
func ReadFull(src io.ReaderAt, p []byte, off int64) error {
	n, err := src.ReadAt(p, off)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return fault.Corruptf("cut short at byte %d", off+int64(n))
	}
	return err
}
