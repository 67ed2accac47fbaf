// Package dearmor reads OpenPGP data as people save it: binary, or in ASCII
// armor (RFC 9580, section 6.2) with any line ending, indentation, byte order
// mark or surrounding text.
//
// go-crypto's decoder is stricter than the programs that write armor, and than
// the mail clients and editors that it passes through.
package dearmor

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"pgpfs/openpgp/internal/fault"
)

// MaxPreamble is how much text may come before the armor.
const MaxPreamble = 1 << 20

const (
	sniffSize = 512
	lineSize  = 16 << 10 // longer lines are taken in pieces
)

var (
	utf8BOM   = []byte("\xef\xbb\xbf")
	dashes    = []byte("-----")
	beginning = [][]byte{
		[]byte("-----BEGIN PGP MESSAGE-----"),
		[]byte("-----BEGIN PGP SIGNATURE-----"),
		[]byte("-----BEGIN PGP ARMORED FILE-----"), // gpg --enarmor
	}
)

// NewReader returns the packets in r. Several armored blocks read as one
// sequence, so that a second message is noticed and not silently dropped.
// Checksums are ignored, as section 6.1 asks.
func NewReader(r io.Reader) (io.Reader, error) {
	in := bufio.NewReaderSize(r, lineSize)
	head, err := in.Peek(sniffSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	switch {
	case bytes.HasPrefix(head, []byte{0xff, 0xfe}), bytes.HasPrefix(head, []byte{0xfe, 0xff}):
		decoder := unicode.UTF16(unicode.BigEndian, unicode.ExpectBOM).NewDecoder()
		in = bufio.NewReaderSize(transform.NewReader(in, decoder), lineSize)
	case IsBinary(head):
		return in, nil
	}
	return &reader{in: in}, nil
}

// IsBinary reports whether data that starts with head is packets and not text.
// A packet's first octet has its top bit set, but so has that of much UTF-8;
// only packets go on with a version or length that is a control character.
func IsBinary(head []byte) bool {
	head = head[:min(len(head), sniffSize)]
	return len(head) > 0 && head[0]&0x80 != 0 && slices.ContainsFunc(head, func(b byte) bool { return b < '\t' })
}

type state int

const (
	outside state = iota
	headers       // after the BEGIN line
	body
	trailer // after the padding or checksum, before the END line
)

type reader struct {
	in       *bufio.Reader
	state    state
	found    bool // a BEGIN line was seen
	midLine  bool // the last piece did not end its line
	skipLine bool // the rest of this line is a header's
	preamble int
	encoded  []byte // base64 not yet decoded
	buffer   []byte
	decoded  []byte // the unread part of buffer
	err      error
}

func (r *reader) Read(p []byte) (int, error) {
	for len(r.decoded) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.buffer = r.buffer[:0]
		for r.err == nil && len(r.buffer) == 0 {
			r.err = r.nextLine()
		}
		r.decoded = r.buffer
	}
	n := copy(p, r.decoded)
	r.decoded = r.decoded[n:]
	return n, nil
}

func (r *reader) nextLine() error {
	piece, err := r.in.ReadSlice('\n')
	long := errors.Is(err, bufio.ErrBufferFull)
	if err != nil && !long && !errors.Is(err, io.EOF) {
		return err
	}
	if !r.found {
		if r.preamble += len(piece); r.preamble > MaxPreamble {
			return fault.Corruptf("no OpenPGP data in the first %d MiB", MaxPreamble>>20)
		}
	}
	if !r.midLine {
		r.skipLine = false
	}
	if err := r.take(bytes.TrimSpace(piece)); err != nil {
		return err
	}
	if r.midLine = long; err == nil || long {
		return nil
	}
	if !r.found {
		return fault.Corruptf("no OpenPGP message found")
	}
	// The END line may be missing: the packets show whether anything else is.
	if err := r.decode(len(r.encoded)); err != nil {
		return err
	}
	return io.EOF
}

func (r *reader) take(line []byte) error {
	switch {
	case r.skipLine || len(line) == 0:
		return nil
	case r.state == outside || r.state == trailer:
		// One file's END line can run into the next one's BEGIN.
		if slices.ContainsFunc(beginning, func(b []byte) bool { return begins(line, b) }) {
			r.state, r.found = headers, true
		}
		return nil
	case r.state == headers && !r.midLine && bytes.IndexByte(line, ':') >= 0:
		r.skipLine = true
		return nil
	}
	r.state = body
	end := bytes.IndexByte(line, '=')
	if end < 0 {
		end = bytes.Index(line, dashes)
	}
	if end >= 0 {
		r.gather(line[:end])
		r.state = trailer
		if err := r.decode(len(r.encoded)); err != nil {
			return err
		}
		return r.take(line)
	}
	if r.gather(line); len(r.encoded) < lineSize {
		return nil
	}
	return r.decode(len(r.encoded) &^ 3)
}

// gather adds base64 to r.encoded, without the blanks that may interrupt it.
func (r *reader) gather(text []byte) {
	if bytes.IndexByte(text, ' ') >= 0 || bytes.IndexByte(text, '\t') >= 0 {
		text = bytes.Join(bytes.Fields(text), nil)
	}
	r.encoded = append(r.encoded, text...)
}

// begins reports whether line is the given BEGIN line. A quoted one ("> ") or a
// dash-escaped one ("- ") is not.
func begins(line, begin []byte) bool {
	before, ok := bytes.CutSuffix(line, begin)
	return ok && (len(before) == 0 || bytes.Equal(before, utf8BOM) || bytes.HasSuffix(before, dashes))
}

// decode moves the first n characters of r.encoded to r.buffer.
func (r *reader) decode(n int) error {
	decoded, err := base64.RawStdEncoding.AppendDecode(r.buffer, r.encoded[:n])
	if err != nil {
		return fault.Corruptf("the ASCII armor is not valid base64")
	}
	r.buffer = decoded
	r.encoded = r.encoded[:copy(r.encoded, r.encoded[n:])]
	return nil
}
