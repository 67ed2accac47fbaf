// Package stableread lets a file on untrusted storage be read several times, with
// the assurance that each pass sees the same bytes. The first pass records a GMAC
// of each block under a random key, and later passes compare each block with
// that before they return any of it.
package stableread

import (
	"context"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"io"

	"pgpfs/openpgp/internal/ephemeral"
	"pgpfs/openpgp/internal/fault"
)

const blockSize = 256 << 10

// Source is a file that is read in several passes. It is not safe for concurrent use.
type Source struct {
	src  io.ReaderAt
	size int64
	mac  cipher.AEAD // nil if the only block stays in memory
	tags [][16]byte

	block []byte
	index int64 // of block, or -1
}

// New returns a Source for the first size bytes of src.
func New(src io.ReaderAt, size int64) *Source {
	s := &Source{src: src, size: size, index: -1, block: make([]byte, max(0, min(size, blockSize)))}
	if size > blockSize {
		s.mac = ephemeral.NewGCM()
	}
	return s
}

// Pass returns a reader of the whole source that fails once ctx has ended.
func (s *Source) Pass(ctx context.Context) io.Reader {
	return &pass{ctx: ctx, source: s}
}

type pass struct {
	ctx    context.Context
	source *Source
	offset int64
}

func (r *pass) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	if r.offset >= r.source.size {
		return 0, io.EOF
	}
	if err := r.source.load(r.offset / blockSize); err != nil {
		return 0, err
	}
	n := copy(p, r.source.block[r.offset%blockSize:])
	r.offset += int64(n)
	return n, nil
}

var errChanged = fault.Corruptf("it changed while it was being read")

func (s *Source) load(index int64) error {
	if index == s.index {
		return nil
	}
	s.index, s.block = -1, s.block[:min(blockSize, s.size-index*blockSize)]
	if n, err := s.src.ReadAt(s.block, index*blockSize); n < len(s.block) {
		if err == nil || errors.Is(err, io.EOF) {
			return errChanged
		}
		return err
	}
	if s.mac != nil {
		// A nonce is used again only to compare tags, which never leave memory.
		nonce := binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(index))
		tag := [16]byte(s.mac.Seal(nil, nonce, nil, s.block))
		if index == int64(len(s.tags)) {
			s.tags = append(s.tags, tag)
		}
		if subtle.ConstantTimeCompare(tag[:], s.tags[index][:]) != 1 {
			return errChanged
		}
	}
	s.index = index
	return nil
}
