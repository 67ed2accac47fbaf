// Package journal encodes the changes made to a large file since its stored
// message was written, so that fsync costs what the change costs.
//
// A journal is a sequence of records. The caller seals each as a signed
// OpenPGP message of its own, so there is no key or nonce here to misuse. The
// records of one save take effect together or not at all. docs/format.md
// specifies the bytes and the write ordering.
package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	// maxData bounds the file content in one record, and so its memory.
	maxData = 1 << 20
	// maxFrame bounds a sealed record, with room for many recipients.
	maxFrame = 16 << 20

	lengthSize       = 4
	extentHeaderSize = 12
)

// Identity ties a journal to one version of one file.
type Identity struct {
	Base [16]byte // the version that the changes apply to
	Next [16]byte // the version that results; also names the journal
}

// A Save is the state of the file at one fsync or close.
type Save struct {
	Path  string // where the file was; it may since have moved
	Floor int64  // the smallest size since the previous save
	Size  int64
	Mtime time.Time
}

// An Extent is the byte range [Start, End).
type Extent = struct{ Start, End int64 }

// header starts each record. The path and the extents follow it.
type header struct {
	Identity
	Sequence    uint64
	Last        bool // of its save
	Floor, Size int64
	MtimeSec    int64
	MtimeNsec   uint32
	PathLen     uint32
}

// A Writer appends to a journal. After an error it must not be used again.
type Writer struct {
	dst      io.WriterAt
	id       Identity
	seal     func(dst io.Writer, record []byte) error
	size     int64
	sequence uint64
}

// NewWriter starts a journal in the empty file dst. seal writes a record as a message.
func NewWriter(dst io.WriterAt, id Identity, seal func(dst io.Writer, record []byte) error) *Writer {
	return &Writer{dst: dst, id: id, seal: seal}
}

// Size is the number of bytes written.
func (w *Writer) Size() int64 { return w.size }

// Append records a save, with the given extents of content.
func (w *Writer) Append(save Save, content io.ReaderAt, extents []Extent) error {
	var data []byte
	for _, e := range extents {
		for e.Start < e.End {
			if len(data) >= maxData {
				if err := w.writeRecord(save, data, false); err != nil {
					return err
				}
				data = data[:0]
			}
			n := min(e.End-e.Start, int64(maxData-len(data)))
			data = binary.BigEndian.AppendUint64(data, uint64(e.Start))
			data = binary.BigEndian.AppendUint32(data, uint32(n))
			data = append(data, make([]byte, n)...)
			if got, err := content.ReadAt(data[len(data)-int(n):], e.Start); int64(got) < n {
				return err
			}
			e.Start += n
		}
	}
	return w.writeRecord(save, data, true)
}

func (w *Writer) writeRecord(save Save, data []byte, last bool) error {
	h := header{w.id, w.sequence, last, save.Floor, save.Size,
		save.Mtime.Unix(), uint32(save.Mtime.Nanosecond()), uint32(len(save.Path))}
	record, err := binary.Append(make([]byte, 0, 128+len(save.Path)+len(data)), binary.BigEndian, &h)
	if err != nil {
		return err
	}
	record = append(append(record, save.Path...), data...)

	frame := make(appender, lengthSize, len(record)+1024)
	if err := w.seal(&frame, record); err != nil {
		return err
	}
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-lengthSize))
	if _, err := w.dst.WriteAt(frame, w.size); err != nil {
		return err
	}
	w.size += int64(len(frame))
	w.sequence++
	return nil
}

type appender []byte

func (a *appender) Write(p []byte) (int, error) {
	*a = append(*a, p...)
	return len(p), nil
}

// ErrBadRecord is what a Reader's open function wraps when a message is
// damaged or forged, rather than unreadable for the moment.
var ErrBadRecord = errors.New("bad journal record")

// A Reader has the whole saves of a journal.
type Reader struct {
	Identity
	// Saves counts them, and Last is the newest.
	Saves int
	Last  Save
	// Damaged is set if more follows them than a torn append explains.
	Damaged bool

	src  io.ReaderAt
	open func(message []byte) ([]byte, error)
	end  int64
}

// NewReader checks the journal in src, which must be the one that leads to
// next. open authenticates and decrypts a message.
func NewReader(src io.ReaderAt, size int64, next [16]byte, open func(message []byte) ([]byte, error)) (*Reader, error) {
	r := &Reader{Identity: Identity{Next: next}, src: src, open: open}
	for off, sequence := int64(0), uint64(0); off < size; sequence++ {
		rec, end, err := r.read(off, sequence, size)
		if errors.Is(err, ErrBadRecord) {
			r.Damaged = end < size
			break
		}
		if err != nil {
			return nil, err
		}
		if off = end; rec.last {
			r.Saves++
			r.Last, r.end = rec.Save, end
		}
	}
	return r, nil
}

// Content is what a journal is replayed onto.
type Content interface {
	io.WriterAt
	Truncate(size int64) error
}

// Replay turns the base version in dst into the last save.
func (r *Reader) Replay(dst Content) error {
	startsSave := true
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

// read returns the record at off and the end of its frame. A frame that a
// crash may have left unfinished ends at size.
func (r *Reader) read(off int64, sequence uint64, size int64) (rec record, end int64, err error) {
	if size-off < lengthSize {
		return rec, size, ErrBadRecord
	}
	var prefix [lengthSize]byte
	if n, err := r.src.ReadAt(prefix[:], off); n < lengthSize {
		return rec, 0, err
	}
	length := int64(binary.BigEndian.Uint32(prefix[:]))
	switch end = off + lengthSize + length; {
	case length == 0 || length > maxFrame:
		return rec, off + lengthSize, ErrBadRecord
	case end > size:
		return rec, size, ErrBadRecord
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

func (r *Reader) parse(plain []byte, sequence uint64) (record, error) {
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
