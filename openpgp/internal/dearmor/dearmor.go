// Package dearmor reads OpenPGP data as people save it: binary, or in ASCII
// armor (RFC 9580, section 6.2) with any line ending, indentation, quoting, byte
// order mark or surrounding text. go-crypto's decoder is stricter than the
// programs that write armor, and than the mail clients and editors that it
// passes through.
//
// The reader takes a line at a time, so a message of any size streams through.
// It skips lines up to a BEGIN line, then the headers, and decodes base64 up to
// the padding, the checksum or the END line. A mail often quotes an earlier
// message beside its own, so only the least deeply quoted blocks are read.
package dearmor

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"regexp"

	"pgpfs/openpgp/internal/fault"
)

// MaxPreamble is how much text may come before the armor.
const MaxPreamble = 1 << 20

const lineSize = 16 << 10 // longer lines are taken in pieces

var dashes = []byte("-----")

// beginLine matches a BEGIN line, into which the END line of another file may
// run. "ARMORED FILE" is from gpg --enarmor. The group matches the start of the
// data in a block whose line breaks have become spaces.
var beginLine = regexp.MustCompile(`(?:^|-----)` +
	`-----BEGIN[ \x{a0}]PGP[ \x{a0}](?:MESSAGE|SIGNATURE|ARMORED FILE)-----(?:$|\s+([A-Za-z0-9+/]{40}))`)

// NewReader returns the packets in r. Several armored blocks read as one
// sequence, so that a second message is noticed and not silently dropped.
// Checksums are ignored, as section 6.1 asks.
func NewReader(r io.Reader) (io.Reader, error) {
	in, err := DecodeUTF16(r)
	if err != nil {
		return nil, err
	}
	head, err := in.Peek(sniffSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if IsBinary(head) {
		return in, nil
	}
	return &reader{in: bufio.NewReaderSize(crReader{in}, lineSize), maxDepth: -1}, nil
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
	found    bool   // a block was started
	maxDepth int    // of the quoting of blocks that are read; negative before the first BEGIN line
	midLine  bool   // the last piece did not end its line
	skipLine bool   // the rest of this line is a header's
	preamble int    // the number of bytes before the first block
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
	if err := r.parseLine(piece); err != nil {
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

func (r *reader) parseLine(piece []byte) error {
	line, depth := unquote(piece)
	switch {
	case r.skipLine || len(line) == 0:
		return nil
	case r.state == outside || r.state == trailer:
		return r.findBegin(line, depth)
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
		r.addBase64(line[:end])
		r.state = trailer
		if err := r.decode(len(r.encoded)); err != nil {
			return err
		}
		return r.findBegin(line[end:], depth)
	}
	if r.addBase64(line); len(r.encoded) < lineSize {
		return nil
	}
	return r.decode(len(r.encoded) &^ 3)
}

// addBase64 adds base64 to r.encoded, without the blanks that may interrupt it.
func (r *reader) addBase64(text []byte) {
	if bytes.IndexByte(text, ' ') >= 0 || bytes.IndexByte(text, '\t') >= 0 {
		text = bytes.Join(bytes.Fields(text), nil)
	}
	r.encoded = append(r.encoded, text...)
}

// findBegin starts a block if line is a BEGIN line that is not quoted too deeply.
func (r *reader) findBegin(line []byte, depth int) error {
	if !bytes.Contains(line, dashes) { // much faster than the pattern
		return nil
	}
	match := beginLine.FindSubmatchIndex(line)
	if match == nil {
		return nil
	}
	var data []byte
	if match[2] >= 0 {
		data = bytes.Clone(line[match[2]:]) // looking ahead overwrites line
	}
	if r.maxDepth < 0 {
		if err := r.chooseDepth(depth); err != nil {
			return err
		}
	}
	if depth > r.maxDepth {
		return nil
	}
	r.state, r.found = headers, true
	if data != nil {
		r.state = body
	}
	return r.parseLine(data)
}

// chooseDepth sets r.maxDepth at the first BEGIN line. If that is quoted, it
// looks as far ahead as a block may start for one that is quoted less.
func (r *reader) chooseDepth(first int) error {
	if r.maxDepth = first; first == 0 {
		return nil
	}
	r.in = bufio.NewReaderSize(r.in, MaxPreamble)
	ahead, err := r.in.Peek(MaxPreamble)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	for raw := range bytes.Lines(ahead) {
		if line, depth := unquote(raw); depth < r.maxDepth && beginLine.Match(line) {
			r.maxDepth = depth
		}
	}
	return nil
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
