package ledger

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"sync"
)

// An Outline is what a file claims about its place in the log and its effect on
// other records. Nothing in it has been verified.
type Outline struct {
	head       *Record // without certificates, messages, settings and signature
	adds       bool
	needsAdmin bool // as far as that shows without parsing a certificate
	size       int64
}

// Parents returns the records that the file claims to follow.
func (o *Outline) Parents() []ID { return o.head.Parents }

// Outline returns the outline that the stored record has.
func (r *Record) Outline() *Outline {
	head := &Record{Author: r.Author, Admission: r.Admission, Grant: r.Grant, Parents: r.Parents, Assign: r.Assign}
	o := &Outline{head: head, adds: len(r.Add) > 0, size: int64(len(r.Bytes()))}
	if !o.adds {
		head.Remove = r.Remove
	}
	o.needsAdmin = o.adds || r.Remove != "" || r.Assign != nil || len(r.Settings) > 0 || r.Names != nil ||
		slices.ContainsFunc(r.Delegates, func(d Delegation) bool { return d.Owner != r.Author })
	return o
}

func (o *Outline) equal(other *Outline) bool {
	return o.adds == other.adds && o.needsAdmin == other.needsAdmin && bytes.Equal(o.head.SignedText(), other.head.SignedText())
}

// linePrefixSize is how much of a line an outline needs at most.
const linePrefixSize = 4096

var lineReaders = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, linePrefixSize) }}

// ReadOutline reads the outline of a stored record of the given size, and stops
// as soon as that is known. It accepts every file that [Parse] accepts, and
// leaves it to Parse to refuse most of the others.
func ReadOutline(file io.ReaderAt, size int64) (*Outline, error) {
	if err := checkEnd(file, size); err != nil {
		return nil, err
	}
	in := lineReaders.Get().(*bufio.Reader)
	defer lineReaders.Put(in)
	in.Reset(withoutCR{io.NewSectionReader(file, 0, size)})
	o := &Outline{head: new(Record), size: size}
	for number := 1; ; number++ {
		line, err := in.ReadSlice('\n')
		long := errors.Is(err, bufio.ErrBufferFull)
		if err != nil && !long {
			return nil, unsignedAtEOF(err)
		}
		keyword, rest, _ := strings.Cut(strings.TrimSuffix(string(line), "\n"), " ")
		switch {
		case number == 1:
			if !isFirstLine(string(line)) {
				return nil, errNotRecord
			}
		case keyword == "add" || keyword == "names" || keyword == "signature":
			o.adds = keyword == "add"
			o.needsAdmin = o.needsAdmin || keyword != "signature"
			return o, nil
		case keyword == "delegate":
			o.needsAdmin = o.needsAdmin || !strings.HasPrefix(rest, o.head.Author+" ")
		case keyword == "set":
			o.needsAdmin = true
		case keyword == "nonce" || keyword == "setting" || keyword == "update":
		case !o.head.parseLine(keyword, strings.Split(rest, " ")):
			return nil, malformedLine(number)
		case keyword == "role" || keyword == "remove":
			o.needsAdmin = true
		}
		for long {
			_, err = in.ReadSlice('\n')
			long = errors.Is(err, bufio.ErrBufferFull)
		}
		if err != nil {
			return nil, unsignedAtEOF(err)
		}
	}
}

func unsignedAtEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return errNoSignature
	}
	return err
}

// checkEnd returns [ErrIncomplete] unless the file ends as a record does.
func checkEnd(file io.ReaderAt, size int64) error {
	const want = "\n" + lastLine
	var tail []byte
	for step := int64(64); len(tail) < len(want) && size > 0; step *= 2 {
		part := make([]byte, min(step, size))
		size -= int64(len(part))
		if _, err := file.ReadAt(part, size); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		tail = append(dropCR(part), tail...)
	}
	if !bytes.HasSuffix(tail, []byte(want)) {
		return ErrIncomplete
	}
	return nil
}

// withoutCR drops the carriage returns from a stream.
type withoutCR struct{ io.Reader }

func (r withoutCR) Read(p []byte) (n int, err error) {
	for n == 0 && err == nil && len(p) > 0 {
		n, err = r.Reader.Read(p)
		n = len(dropCR(p[:n]))
	}
	return n, err
}

// dropCR works in place.
func dropCR(data []byte) []byte {
	if bytes.IndexByte(data, '\r') < 0 {
		return data
	}
	return slices.DeleteFunc(data, func(c byte) bool { return c == '\r' })
}
