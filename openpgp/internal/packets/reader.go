// Package packets reads and writes the framing of OpenPGP packets as a stream
// (RFC 9580, section 4.2), without looking into their bodies.
//
// A [Reader] works like archive/tar's: Next moves to a packet, and Read returns
// its body, across any partial lengths. A [Writer] streams one packet of unknown
// length, and [Frame] puts a header before a body that is at hand.
package packets

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"math"

	"pgpfs/openpgp/internal/fault"
)

// MaxPackets is how many packets may lie outside the encryption, and how many inside.
const MaxPackets = 4096

// Reader splits a stream into packets.
type Reader struct {
	in    *bufio.Reader
	count *int // shared with nested readers

	left    int64 // in this part of the body
	partial bool  // another part follows
	toEOF   bool  // a legacy packet of indeterminate length
}

// NewReader returns a Reader that is positioned before the first packet of r.
func NewReader(r io.Reader) *Reader {
	return &Reader{in: bufio.NewReader(r), count: new(int)}
}

// Nested is like [NewReader], but the packets count towards r's limit.
func (r *Reader) Nested(inner io.Reader) *Reader {
	return &Reader{in: bufio.NewReader(inner), count: r.count}
}

// Next skips what is left of the current packet and starts the next.
// It returns io.EOF only between packets.
func (r *Reader) Next() (Tag, error) {
	if _, err := io.Copy(io.Discard, r); err != nil {
		return 0, err
	}
	first, err := r.in.ReadByte()
	if err != nil {
		return 0, err
	}
	if first&0x80 == 0 {
		return 0, fault.Corruptf("found data that is not an OpenPGP packet")
	}
	if *r.count++; *r.count > MaxPackets {
		return 0, fault.Limitf("more than %d packets", MaxPackets)
	}
	if first&0x40 != 0 {
		return Tag(first & 0x3f), r.readLength()
	}
	// The legacy format, section 4.2.2.
	if form := first & 3; form == 3 {
		r.left, r.toEOF = math.MaxInt64, true
	} else {
		r.left, err = r.readNumber(1 << form)
	}
	return Tag(first >> 2 & 0xf), err
}

// readLength reads a length in the OpenPGP format, section 4.2.1.
func (r *Reader) readLength() error {
	first, err := r.readNumber(1)
	r.partial = false
	switch {
	case err != nil:
	case first < 192:
		r.left = first
	case first < 224:
		r.left, err = r.readNumber(1)
		r.left += (first-192)<<8 + 192
	case first < 255:
		r.left, r.partial = 1<<(first&0x1f), true
	default:
		r.left, err = r.readNumber(4)
	}
	return err
}

func (r *Reader) readNumber(octets int) (n int64, err error) {
	for range octets {
		b, err := r.in.ReadByte()
		if err != nil {
			return 0, cutShort(err)
		}
		n = n<<8 | int64(b)
	}
	return n, nil
}

// Read reads the body of the current packet.
func (r *Reader) Read(p []byte) (int, error) {
	for r.left == 0 {
		if !r.partial {
			return 0, io.EOF
		}
		if err := r.readLength(); err != nil {
			return 0, err
		}
	}
	n, err := r.in.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	switch {
	case !errors.Is(err, io.EOF):
		return n, err
	case n > 0: // the end came with the last bytes, and will come again
		return n, nil
	case r.toEOF:
		r.left, r.toEOF = 0, false
		return 0, io.EOF
	}
	return 0, cutShort(err)
}

// Body returns the body of the current packet, or nil if it is longer than limit.
func (r *Reader) Body(limit int) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil || len(body) > limit {
		return nil, err
	}
	return body, nil
}

// ReadFull fills p from r, for which an early end means a damaged message.
func ReadFull(r io.Reader, p []byte) error {
	n, err := Fill(r, p)
	if err == nil && n < len(p) {
		return cutShort(io.EOF)
	}
	return err
}

// Fill reads until p is full or r ends, which is no error. Unlike io.ReadFull,
// it lets the caller tell that end from a source's own io.ErrUnexpectedEOF.
func Fill(r io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var m int
		m, err = r.Read(p[n:])
		n += m
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func cutShort(err error) error {
	if errors.Is(err, io.EOF) {
		return fault.Corruptf("a packet is cut short")
	}
	return err
}

// Frame returns body as a whole packet.
func Frame(tag Tag, body []byte) []byte {
	return append(appendLength([]byte{0xc0 | byte(tag)}, len(body)), body...)
}

func appendLength(b []byte, n int) []byte {
	switch {
	case n < 192:
		return append(b, byte(n))
	case n < 8384:
		return binary.BigEndian.AppendUint16(b, uint16(n-192+192<<8))
	default:
		return binary.BigEndian.AppendUint32(append(b, 255), uint32(n))
	}
}
