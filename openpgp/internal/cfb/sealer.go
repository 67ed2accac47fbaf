package cfb

import (
	"crypto/sha1" //nolint:gosec // The packet format fixes the hash.
	"crypto/subtle"
	"encoding"
	"encoding/binary"
	"hash"
)

// minFused is the length from which the fused kernel repays the cost of moving
// the hash's state out of crypto/sha1 and back.
const minFused = 512

// The state that crypto/sha1 marshals: a magic string, five chaining words, a
// block buffer and the count of bytes hashed. Package hash keeps it compatible.
const (
	stateWords  = len("sha\x01")
	stateLength = stateWords + sha1.Size + sha1.BlockSize
	stateSize   = stateLength + 8
)

type resumableHash interface {
	hash.Hash
	encoding.BinaryAppender
	encoding.BinaryUnmarshaler
}

// Sealer encrypts one stream from a zero IV and hashes its plaintext with SHA-1
// for the modification detection code. It is not safe for concurrent use.
type Sealer struct {
	cipher Cipher
	// Within a block, iv holds its ciphertext so far, then unused key stream.
	iv      [blockSize]byte
	length  uint64
	mdc     resumableHash
	scratch [stateSize]byte // saves an allocation in each call to mdc
}

// NewSealer starts a stream under a key of 16, 24 or 32 bytes.
func NewSealer(key []byte) (*Sealer, error) {
	return newSealer(key, available)
}

func newSealer(key []byte, use features) (*Sealer, error) {
	s := &Sealer{mdc: sha1.New().(resumableHash)} //nolint:gosec // As above.
	if err := s.cipher.init(key, use); err != nil {
		return nil, err
	}
	return s, nil
}

// Encrypt hashes src, of any length, and encrypts it into dst[:len(src)], which
// must be src itself or not overlap it.
func (s *Sealer) Encrypt(dst, src []byte) {
	checkBuffers(dst, src)
	tellRaceDetector(dst, src)
	if s.cipher.use.fused && s.cipher.schedule.rounds == aes256Rounds && len(src) >= minFused {
		start := s.distanceTo(sha1.BlockSize)
		end := len(src) - (len(src)-start)%sha1.BlockSize
		s.hashThenEncrypt(dst, src[:start])
		s.hashWhileEncrypting(dst[start:], src[start:end])
		dst, src = dst[end:], src[end:]
	}
	s.hashThenEncrypt(dst, src)
}

// Sum returns the digest of the plaintext so far. The stream may go on.
func (s *Sealer) Sum() [sha1.Size]byte {
	return [sha1.Size]byte(s.mdc.Sum(s.scratch[:0]))
}

// Clone returns an independent Sealer in the same state.
func (s *Sealer) Clone() *Sealer {
	clone := *s
	chain := clone.exportSHA1()
	clone.mdc = sha1.New().(resumableHash) //nolint:gosec // As above.
	clone.importSHA1(chain)
	return &clone
}

// distanceTo returns the bytes missing to a multiple of unit, a power of two.
func (s *Sealer) distanceTo(unit uint64) int {
	return int(-s.length % unit)
}

func (s *Sealer) hashThenEncrypt(dst, src []byte) {
	s.mdc.Write(src)
	keyStream := s.iv[blockSize-s.distanceTo(blockSize):]
	n := subtle.XORBytes(keyStream, keyStream, src)
	copy(dst, keyStream[:n])
	s.cipher.Encrypt(dst[n:], src[n:], &s.iv)
	s.length += uint64(len(src))
}

// hashWhileEncrypting takes whole SHA-1 blocks, starting at a block boundary.
func (s *Sealer) hashWhileEncrypting(dst, src []byte) {
	h := s.exportSHA1()
	s.length += uint64(len(src))
	for len(src) > 0 {
		n := runLength(src, sha1.BlockSize)
		sealBlocks(&s.cipher.schedule, dst, src[:n], &s.iv, &h)
		dst, src = dst[n:], src[n:]
	}
	s.importSHA1(h)
}

// exportSHA1 returns the chaining value of the MDC's hash, for a kernel to advance.
func (s *Sealer) exportSHA1() (h [5]uint32) {
	state, err := s.mdc.AppendBinary(s.scratch[:0])
	if err != nil || len(state) != stateSize {
		panic("cfb: crypto/sha1 has an unknown state format")
	}
	for i := range h {
		h[i] = binary.BigEndian.Uint32(state[stateWords+4*i:])
	}
	return h
}

// importSHA1 puts the advanced chaining value back. s.length must already count
// the bytes that the kernel has hashed.
func (s *Sealer) importSHA1(h [5]uint32) {
	for i, word := range h {
		binary.BigEndian.PutUint32(s.scratch[stateWords+4*i:], word)
	}
	binary.BigEndian.PutUint64(s.scratch[stateLength:], s.length)
	if err := s.mdc.UnmarshalBinary(s.scratch[:]); err != nil {
		panic("cfb: crypto/sha1 refused its own state: " + err.Error())
	}
}
