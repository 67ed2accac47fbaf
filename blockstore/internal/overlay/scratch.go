package overlay

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
)

const (
	tagSize  = 16
	slotSize = BlockSize + tagSize
	copySize = 256 << 10
)

// A block has room for its tag, so that it can be decrypted in place.
type block [slotSize]byte

var copyBuffers = sync.Pool{New: func() any { return new([copySize]byte) }}

// ScratchFile is an empty file that has no name.
type ScratchFile interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
}

// A Pool bounds the memory of its overlays together. Each may exceed the
// budget by the one block that it is writing to.
type Pool struct {
	budget     int64
	newScratch func() (ScratchFile, error)
	inUse      atomic.Int64
	free       sync.Pool
}

// NewPool returns a pool that keeps budget bytes in memory.
func NewPool(budget int64, newScratch func() (ScratchFile, error)) *Pool {
	return &Pool{budget: budget / BlockSize, newScratch: newScratch}
}

func (p *Pool) exhausted() bool { return p.inUse.Load() >= p.budget }

func (p *Pool) get() *block {
	p.inUse.Add(1)
	if b, ok := p.free.Get().(*block); ok {
		return b
	}
	return new(block)
}

func (p *Pool) put(b *block) {
	p.inUse.Add(-1)
	p.free.Put(b)
}

// scratch keeps blocks in a file with AES-GCM. Every write has a new nonce,
// which only memory knows, so the disk cannot return an older or another block.
type scratch struct {
	create    func() (ScratchFile, error)
	file      ScratchFile
	aead      cipher.AEAD
	slots     map[int64]slot
	vacant    []int64 // offsets of dropped blocks
	end       int64
	lastNonce uint64
}

type slot struct {
	offset int64
	nonce  uint64
}

func (s slot) iv() []byte { return binary.BigEndian.AppendUint64(make([]byte, 4, 12), s.nonce) }

func (s *scratch) has(index int64) bool {
	_, ok := s.slots[index]
	return ok
}

func (s *scratch) open() error {
	var key [32]byte
	_, _ = rand.Read(key[:]) // never fails
	blockCipher, err := aes.NewCipher(key[:])
	if err != nil {
		return err
	}
	if s.aead, err = cipher.NewGCM(blockCipher); err != nil {
		return err
	}
	file, err := s.create()
	if err != nil {
		return fmt.Errorf("create scratch file: %w", err)
	}
	s.file, s.slots = file, map[int64]slot{}
	return nil
}

// write stores b, using sealed as working space. If it fails, the caller must
// keep b: an earlier copy of the block may be gone.
func (s *scratch) write(index int64, b, sealed *block) error {
	if s.file == nil {
		if err := s.open(); err != nil {
			return err
		}
	}
	at, ok := s.slots[index]
	if last := len(s.vacant) - 1; !ok && last >= 0 {
		at.offset, s.vacant = s.vacant[last], s.vacant[:last]
	} else if !ok {
		at.offset = s.end
		s.end += slotSize
	}
	s.lastNonce++
	at.nonce = s.lastNonce
	s.slots[index] = at
	_, err := s.file.WriteAt(s.aead.Seal(sealed[:0], at.iv(), b[:BlockSize], nil), at.offset)
	return err
}

func (s *scratch) read(index int64, b *block) error {
	at := s.slots[index]
	if _, err := s.file.ReadAt(b[:], at.offset); err != nil {
		return fmt.Errorf("read scratch file: %v", err) //nolint:errorlint // its EOF is not the content's
	}
	if _, err := s.aead.Open(b[:0], at.iv(), b[:], nil); err != nil {
		return fmt.Errorf("scratch file was changed: %w", err)
	}
	return nil
}

func (s *scratch) dropFrom(first int64) {
	for index, at := range s.slots {
		if index >= first {
			s.vacant = append(s.vacant, at.offset)
			delete(s.slots, index)
		}
	}
}

func (s *scratch) close() {
	if s.file != nil {
		_ = s.file.Close()
	}
	*s = scratch{}
}
