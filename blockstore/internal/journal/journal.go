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
	Next [16]byte // names the journal; see Position.Outcome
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
	saves    int
}

// NewWriter starts a journal in the empty file dst. seal writes a record as a message.
func NewWriter(dst io.WriterAt, id Identity, seal func(dst io.Writer, record []byte) error) *Writer {
	return &Writer{dst: dst, id: id, seal: seal}
}

// Size is the number of bytes written.
func (w *Writer) Size() int64 { return w.size }

// Position is where the last whole save ends.
func (w *Writer) Position() Position { return Position{w.id, w.saves} }

// Records returns the number of records that a save with so much data takes, at most.
func Records(data int64) int64 { return data/maxData + 1 }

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
	if last {
		w.saves++
	}
	return nil
}

type appender []byte

func (a *appender) Write(p []byte) (int, error) {
	*a = append(*a, p...)
	return len(p), nil
}
