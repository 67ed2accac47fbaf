package content

import (
	"compress/bzip2"
	"compress/flate"
	"compress/zlib"
	"context"
	"errors"
	"io"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

// The limits on compression. At every point, all layers together may have
// produced FreeExpansion bytes plus MaxRatio for each compressed byte read.
// One layer of ZIP or ZLIB cannot exceed 1032 to 1, so it passes at any size;
// BZip2 and nested layers can reach millions to one.
const (
	MaxNesting    = 8
	FreeExpansion = 256 << 20
	MaxRatio      = 1100
)

// A budget counts the bytes that all layers of compression have read and produced.
type budget struct {
	ctx                context.Context
	consumed, produced int64
}

var compressionNames = []string{"uncompressed", "ZIP", "ZLIB", "BZip2"}

// readCompressed reads a compressed data packet (RFC 9580, section 5.6). Bytes after
// the end of its stream are ignored: some writers pad messages that way.
func (p *parser) readCompressed(r *packets.Reader, depth int) error {
	if depth == MaxNesting {
		return fault.Limitf("compression is nested more than %d deep", MaxNesting)
	}
	var algorithm [1]byte
	if err := packets.ReadFull(r, algorithm[:]); err != nil {
		return err
	}
	if int(algorithm[0]) >= len(compressionNames) {
		return fault.Unsupportedf("compression algorithm %d", algorithm[0])
	}
	p.note(depth, packets.Compressed, 0, compressionNames[algorithm[0]])
	in := &input{src: r, count: new(int64)}
	if depth == 0 {
		in.count = &p.budget.consumed
	}
	out := &output{in: in, budget: &p.budget}
	switch algorithm[0] {
	case 0:
		out.src = in
	case 1:
		out.src = flate.NewReader(in)
	case 2:
		var err error
		if out.src, err = zlib.NewReader(in); err != nil {
			return in.failure()
		}
	case 3:
		out.src = bzip2.NewReader(in)
	}
	return p.readPackets(r.Nested(out), depth+1)
}

// input feeds a decompressor. It remembers a read error, which the decompressor
// would report as malformed data.
type input struct {
	src   io.Reader
	count *int64
	err   error
}

func (in *input) Read(p []byte) (int, error) {
	n, err := in.src.Read(p)
	*in.count += int64(n)
	if err != nil && !errors.Is(err, io.EOF) {
		in.err = err
	}
	return n, err
}

// failure returns the reason why the decompressor failed.
func (in *input) failure() error {
	if in.err != nil {
		return in.err
	}
	return fault.Corruptf("its compressed data is malformed")
}

// output counts what a decompressor produces, and fails beyond the limit.
type output struct {
	src    io.Reader
	in     *input
	budget *budget
}

func (out *output) Read(p []byte) (int, error) {
	b := out.budget
	if err := b.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := out.src.Read(p)
	if b.produced += int64(n); b.produced > FreeExpansion+MaxRatio*b.consumed {
		return 0, fault.Limitf("it decompresses to more than %d MiB plus %d times its size", FreeExpansion>>20, MaxRatio)
	}
	if err != nil && (out.in.err != nil || !errors.Is(err, io.EOF)) {
		err = out.in.failure()
	}
	return n, err
}
