package journal

import (
	"bytes"
	"errors"
	"io"
)

// A Splice is the start of a file followed by other bytes. Replaying a journal
// of one save over it, which truncates and then appends, sets both.
type Splice struct {
	Start  io.ReaderAt
	kept   int64
	cut    bool
	ending []byte
}

// Truncate sets how much of Start counts. Only the first call does so.
func (s *Splice) Truncate(size int64) error {
	if !s.cut {
		s.kept, s.cut = size, true
	}
	return nil
}

// WriteAt appends to the ending.
func (s *Splice) WriteAt(p []byte, off int64) (int, error) {
	if off != s.Size() || len(s.ending) > 4*maxFrame {
		return 0, errors.New("the journal is not the ending of a message")
	}
	s.ending = append(s.ending, p...)
	return len(p), nil
}

// Size is the length of the whole.
func (s *Splice) Size() int64 { return s.kept + int64(len(s.ending)) }

// ReadAt implements io.ReaderAt.
func (s *Splice) ReadAt(p []byte, off int64) (n int, err error) {
	if off < s.kept {
		want := int(min(int64(len(p)), s.kept-off))
		if n, err = s.Start.ReadAt(p[:want], off); n < want {
			return n, err
		}
	}
	if n == len(p) {
		return n, nil
	}
	more, err := bytes.NewReader(s.ending).ReadAt(p[n:], off+int64(n)-s.kept)
	return n + more, err
}

// NewSplice returns a splice of which only the ending can be read.
func NewSplice(kept int64, ending []byte) *Splice {
	return &Splice{Start: bytes.NewReader(nil), kept: kept, cut: true, ending: ending}
}
