package journal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

// ErrBadRecord is what an Opener wraps when a message is
// damaged or forged, rather than unreadable for the moment.
var ErrBadRecord = errors.New("bad journal record")

// An Opener authenticates and decrypts a message.
type Opener func(message []byte) ([]byte, error)

// A Summary describes the whole saves of a journal.
type Summary struct {
	Position
	// Last is the newest save.
	Last Save
	// SelfContained is set if a save starts from an empty file, so that the base does not matter.
	SelfContained bool
	// Damaged is set if records follow a bad one, which a torn append does not explain.
	Damaged bool
	// LastDamaged is set if only the last record is bad, but is all there. Its
	// save may have been acknowledged.
	LastDamaged bool

	end     int64
	records uint64
}

// HasDamage reports whether a save that was written in full cannot be applied.
func (s Summary) HasDamage() bool { return s.Damaged || s.LastDamaged }

// NewSummary returns the summary of the empty journal that is named next.
func NewSummary(next [16]byte) Summary {
	return Summary{Position: Position{Identity: Identity{Next: next}}}
}

// Extend returns s with the further saves that src holds. It reads only those,
// so following a journal as it grows costs what the growth costs.
func (s Summary) Extend(src io.ReaderAt, size int64, open Opener) (Summary, error) {
	if size < s.end {
		s = NewSummary(s.Next)
	}
	s.Damaged, s.LastDamaged = false, false
	r := reader{&s, src, open}
	for off, sequence := s.end, s.records; off < size; sequence++ {
		rec, end, err := r.read(off, sequence, size)
		if errors.Is(err, ErrBadRecord) {
			s.Damaged, err = holdsMessage(src, off+markersRoom, min(size, off+4*maxFrame))
			s.LastDamaged = err == nil && !s.Damaged && r.isAllThere(off, end, size)
			return s, err
		}
		if err != nil {
			return s, err
		}
		if off = end; rec.last {
			s.Saves++
			s.Last, s.end, s.records = rec.Save, end, sequence+1
			s.SelfContained = s.SelfContained || rec.Floor == 0
		}
	}
	return s, nil
}

type reader struct {
	*Summary
	src  io.ReaderAt
	open Opener
}

// markersRoom is more than the marker packets that start a record can take.
const markersRoom = 256

// holdsMessage reports whether a marker packet, and so a record, lies in [off, size).
func holdsMessage(src io.ReaderAt, off, size int64) (bool, error) {
	marker := []byte("\x03PGP")
	for buf := make([]byte, 64<<10); off < size; off += int64(len(buf) - len(marker)) {
		n, err := src.ReadAt(buf, off)
		if bytes.Contains(buf[:n], marker) {
			return true, nil
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return false, err
		}
	}
	return false, nil
}

// unwrittenRun is how many zeros at the end of a record show that a power cut came before its data.
const unwrittenRun = 4

// isAllThere reports whether the bad record at off was written in full, which an
// interrupted append was not. end is where its length says that it ends, or 0.
func (r reader) isAllThere(off, end, size int64) bool {
	length := size - off - lengthSize
	if length <= 0 || length > maxFrame {
		return false
	}
	rest := make([]byte, length)
	if n, _ := r.src.ReadAt(rest, off+lengthSize); n < len(rest) {
		return false
	}
	if end == size {
		return !bytes.HasSuffix(rest, make([]byte, unwrittenRun))
	}
	_, err := r.open(rest) // the damage may be in the length
	return err == nil
}

// Content is what a journal is replayed onto.
type Content interface {
	io.WriterAt
	Truncate(size int64) error
}

// Replay turns the base version in dst into the last save. It authenticates src again.
func (s Summary) Replay(dst Content, src io.ReaderAt, open Opener) error {
	r, startsSave := reader{&s, src, open}, true
	for off, sequence := int64(0), uint64(0); off < r.end; sequence++ {
		rec, end, err := r.read(off, sequence, r.end)
		if err != nil {
			return err
		}
		if startsSave {
			if err := errors.Join(dst.Truncate(rec.Floor), dst.Truncate(rec.Size)); err != nil {
				return err
			}
		}
		for _, c := range rec.changes {
			if _, err := dst.WriteAt(c.data, c.offset); err != nil {
				return err
			}
		}
		off, startsSave = end, rec.last
	}
	return nil
}

type record struct {
	Save
	last    bool
	changes []change
}

type change struct {
	offset int64
	data   []byte
}

// read returns the record at off and the end of its frame.
func (r reader) read(off int64, sequence uint64, size int64) (rec record, end int64, err error) {
	if size-off < lengthSize {
		return rec, 0, ErrBadRecord
	}
	var prefix [lengthSize]byte
	if n, err := r.src.ReadAt(prefix[:], off); n < lengthSize {
		return rec, 0, err
	}
	length := int64(binary.BigEndian.Uint32(prefix[:]))
	if end = off + lengthSize + length; length == 0 || length > maxFrame || end > size {
		return rec, 0, ErrBadRecord
	}
	message := make([]byte, length)
	if n, err := r.src.ReadAt(message, off+lengthSize); n < len(message) {
		return rec, 0, err
	}
	plain, err := r.open(message)
	if err != nil {
		return rec, end, err
	}
	rec, err = r.parse(plain, sequence)
	return rec, end, err
}

func (r reader) parse(plain []byte, sequence uint64) (record, error) {
	var h header
	n, err := binary.Decode(plain, binary.BigEndian, &h)
	if err != nil || int64(h.PathLen) > int64(len(plain)-n) || h.Floor < 0 || h.Size < h.Floor {
		return record{}, fmt.Errorf("%w: malformed header", ErrBadRecord)
	}
	if sequence == 0 && r.Saves == 0 {
		r.Base = h.Base
	}
	if h.Identity != r.Identity || h.Sequence != sequence {
		return record{}, fmt.Errorf("%w: it belongs elsewhere", ErrBadRecord)
	}
	path, rest := plain[n:][:h.PathLen], plain[n:][h.PathLen:]
	rec := record{Save: Save{string(path), h.Floor, h.Size, time.Unix(h.MtimeSec, int64(h.MtimeNsec))}, last: h.Last}
	for len(rest) >= extentHeaderSize {
		offset, length := int64(binary.BigEndian.Uint64(rest)), int64(binary.BigEndian.Uint32(rest[8:]))
		if offset < 0 || offset > h.Size-length || length > int64(len(rest)-extentHeaderSize) {
			break
		}
		rest = rest[extentHeaderSize:]
		rec.changes = append(rec.changes, change{offset, rest[:length]})
		rest = rest[length:]
	}
	if len(rest) > 0 {
		return record{}, fmt.Errorf("%w: malformed extent", ErrBadRecord)
	}
	return rec, nil
}
