// Package spool holds plaintext that can be produced only from start to end,
// for reading at any offset. Up to [MemoryLimit] bytes stay in memory. The rest
// goes to a scratch file, in AES-GCM chunks under a key that exists only in memory.
package spool

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"

	"pgpfs/openpgp/internal/ephemeral"
	"pgpfs/openpgp/internal/fault"
)

const (
	// MemoryLimit is the most plaintext that a Spool keeps in memory.
	MemoryLimit = 256 << 10

	chunkSize  = 32 << 10
	sealedSize = chunkSize + 16
)

var chunks = sync.Pool{New: func() any { return new([sealedSize]byte) }}

// Spool is written once and then read. ReadAt is safe for concurrent use.
type Spool struct {
	scratch func() (*os.File, error)
	file    *os.File
	aead    cipher.AEAD
	stored  int64  // plaintext in the file: whole chunks
	tail    []byte // the plaintext after that
	sealed  []byte
}

// New returns an empty Spool that calls scratch if it outgrows memory.
// If scratch is nil it uses an unlinked file in os.TempDir.
func New(scratch func() (*os.File, error)) *Spool {
	if scratch == nil {
		scratch = tempFile
	}
	return &Spool{scratch: scratch}
}

func tempFile() (*os.File, error) {
	f, err := os.CreateTemp("", "pgpfs-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Size returns the number of bytes written.
func (s *Spool) Size() int64 { return s.stored + int64(len(s.tail)) }

func (s *Spool) Write(p []byte) (int, error) {
	for written := 0; written < len(p); {
		if len(s.tail) == MemoryLimit {
			if err := s.spill(); err != nil {
				return written, fmt.Errorf("scratch file: %w", err)
			}
		}
		n := min(len(p)-written, MemoryLimit-len(s.tail))
		s.tail = append(s.tail, p[written:written+n]...)
		written += n
	}
	return len(p), nil
}

func (s *Spool) spill() error {
	if s.file == nil {
		file, err := s.scratch()
		if err != nil {
			return err
		}
		s.file, s.aead = file, ephemeral.NewGCM()
	}
	first := s.stored / chunkSize
	s.sealed = s.sealed[:0]
	for i := range int64(MemoryLimit / chunkSize) {
		s.sealed = s.aead.Seal(s.sealed, nonce(first+i), s.tail[i*chunkSize:][:chunkSize], nil)
	}
	if _, err := s.file.WriteAt(s.sealed, first*sealedSize); err != nil {
		return err
	}
	s.stored, s.tail = s.stored+MemoryLimit, s.tail[:0]
	return nil
}

func nonce(chunk int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(chunk))
}

// ReadAt implements io.ReaderAt.
func (s *Spool) ReadAt(p []byte, off int64) (n int, err error) {
	if off < 0 {
		return 0, fs.ErrInvalid
	}
	for n < len(p) && off < s.stored {
		m, err := s.readChunk(p[n:], off)
		if err != nil {
			return n, err
		}
		n, off = n+m, off+int64(m)
	}
	if off >= s.stored && off < s.Size() {
		n += copy(p[n:], s.tail[off-s.stored:])
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (s *Spool) readChunk(p []byte, off int64) (int, error) {
	buffer := chunks.Get().(*[sealedSize]byte)
	defer chunks.Put(buffer)
	n, err := s.file.ReadAt(buffer[:], off/chunkSize*sealedSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, fmt.Errorf("scratch file: %w", err)
	}
	plain, err := s.aead.Open(buffer[:0], nonce(off/chunkSize), buffer[:n], nil)
	if err != nil {
		return 0, fault.Corruptf("its scratch file was changed")
	}
	return copy(p, plain[off%chunkSize:]), nil
}

// Close releases the scratch file.
func (s *Spool) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
