package packets

import "io"

const (
	partBits = 16
	partSize = 1 << partBits
)

// Writer writes one data packet whose length is not known in advance
// (RFC 9580, section 4.2.1.4).
type Writer struct {
	dst    io.Writer
	header []byte // what goes before the next length: the tag, then nothing
	part   []byte
}

// NewWriter starts a packet. Nothing reaches dst before the first part is full.
func NewWriter(dst io.Writer, tag Tag) *Writer {
	return &Writer{dst: dst, header: []byte{0xc0 | byte(tag)}}
}

func (w *Writer) Write(p []byte) (int, error) {
	for written := 0; written < len(p); {
		if len(w.part) == partSize {
			if err := w.flush(append(w.header, 224+partBits)); err != nil {
				return written, err
			}
		}
		n := min(len(p)-written, partSize-len(w.part))
		w.part = append(w.part, p[written:written+n]...)
		written += n
	}
	return len(p), nil
}

// Close ends the packet. It does not close the destination.
func (w *Writer) Close() error {
	return w.flush(appendLength(w.header, len(w.part)))
}

func (w *Writer) flush(header []byte) error {
	if _, err := w.dst.Write(header); err != nil {
		return err
	}
	_, err := w.dst.Write(w.part)
	w.header, w.part = w.header[:0], w.part[:0]
	return err
}
