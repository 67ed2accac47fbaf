package dearmor

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const sniffSize = 512

// IsBinary reports whether data that starts with head is packets and not text.
// A packet's first octet has its top bit set, but so has that of much UTF-8;
// only packets go on with a version or length that is a control character.
func IsBinary(head []byte) bool {
	head = head[:min(len(head), sniffSize)]
	return len(head) > 0 && head[0]&0x80 != 0 && slices.ContainsFunc(head, func(b byte) bool { return b < '\t' })
}

// DecodeUTF16 returns r as UTF-8 if it is UTF-16, and otherwise unchanged. UTF-16
// is recognised by its byte order mark, or by starting with two ASCII characters.
func DecodeUTF16(r io.Reader) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(r, lineSize)
	head, err := in.Peek(4)
	if errors.Is(err, io.EOF) {
		return in, nil
	} else if err != nil {
		return nil, err
	}
	ascii := func(high, low byte) bool { return high == 0 && low > 0 && low < 0x80 }
	order := unicode.BigEndian
	switch {
	case bytes.HasPrefix(head, []byte{0xfe, 0xff}), ascii(head[0], head[1]) && ascii(head[2], head[3]):
	case bytes.HasPrefix(head, []byte{0xff, 0xfe}), ascii(head[1], head[0]) && ascii(head[3], head[2]):
		order = unicode.LittleEndian
	default:
		return in, nil
	}
	return bufio.NewReaderSize(transform.NewReader(in, unicode.UTF16(order, unicode.UseBOM).NewDecoder()), lineSize), nil
}

// A crReader turns every CR into LF. A CRLF then adds a blank line, and blank
// lines mean nothing to the armor reader.
type crReader struct{ io.Reader }

func (r crReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	for rest := p[:n]; ; {
		i := bytes.IndexByte(rest, '\r')
		if i < 0 {
			return n, err
		}
		rest[i], rest = '\n', rest[i+1:]
	}
}

// unquote strips a line of blanks at both ends, of a byte order mark, and of the
// '>' marks with which mail programs quote. depth is the number of those marks.
func unquote(line []byte) (text []byte, depth int) {
	line = bytes.TrimPrefix(line, []byte("\ufeff"))
	for ; ; depth++ {
		if line = bytes.TrimSpace(line); len(line) == 0 || line[0] != '>' {
			return line, depth
		}
		line = line[1:]
	}
}
