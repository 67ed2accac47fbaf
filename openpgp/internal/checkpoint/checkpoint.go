// Package checkpoint saves and resumes the state of a signature's hash, which
// lets each segment of a signed message be verified alone.
//
// A state is the hash's chaining value, followed by the input that does not
// yet fill a block. The input is the signature's salt, then the content.
package checkpoint

import (
	"crypto"
	_ "crypto/sha256" // registers crypto.SHA256
	_ "crypto/sha512" // registers crypto.SHA512
	"encoding"
	"encoding/binary"
	"hash"
)

const (
	// MinSegment is the length of a segment until the list is full.
	MinSegment = 1 << 20
	// listBytes bounds the chaining values in a list: GnuPG rejects a
	// signature with more than 10,000 bytes of hashed subpackets.
	listBytes = 8192
)

func maxSegments(h crypto.Hash) int64 { return int64(listBytes / h.Size()) }

// blockSize holds for SHA-256 and SHA-512, the only hashes used here.
func blockSize(h crypto.Hash) int { return 2 * h.Size() }

func segments(size, segment int64) int64 { return max(1, (size+segment-1)/segment) }

// Room returns the padded length of the list for content of the given size.
// Unlike the list itself, it never shrinks as size grows.
func Room(h crypto.Hash, saltLen int, size int64) int {
	return int(min(segments(size, MinSegment), maxSegments(h)))*(h.Size()+saltLen) + blockSize(h)
}

type resumable interface {
	hash.Hash
	encoding.BinaryAppender
	encoding.BinaryUnmarshaler
}

// Hasher is a hash whose state can be read and set.
//
// It goes through the standard library's encoding of a hash, which package hash
// promises to keep readable: a magic, the chaining value, one block, the length.
type Hasher struct {
	resumable
	saltLen int
	encoded []byte
}

const magicLen = 4

// NewHasher returns a SHA-256 or SHA-512 hash that has taken in salt.
func NewHasher(h crypto.Hash, salt []byte) *Hasher {
	hasher := &Hasher{resumable: h.New().(resumable), saltLen: len(salt)}
	hasher.Write(salt)
	hasher.encoded = make([]byte, 0, magicLen+3*h.Size()+8)
	return hasher
}

func (h *Hasher) encode() []byte {
	h.encoded, _ = h.AppendBinary(h.encoded[:0]) // cannot fail
	return h.encoded
}

// State returns the current state. It is valid until the next call on h.
func (h *Hasher) State() []byte {
	b := h.encode()
	pending := lengthIn(b) % uint64(h.BlockSize())
	return b[magicLen:][:h.Size()+int(pending)]
}

// Resume sets h to state, which was taken after off bytes of content.
func (h *Hasher) Resume(state []byte, off int64) {
	b := h.encode()
	copy(b[magicLen:], state)
	h.decode(b, uint64(off)+uint64(h.saltLen))
}

func lengthIn(encoded []byte) uint64 { return binary.BigEndian.Uint64(encoded[len(encoded)-8:]) }

func (h *Hasher) decode(b []byte, length uint64) {
	binary.BigEndian.PutUint64(b[len(b)-8:], length)
	if err := h.UnmarshalBinary(b); err != nil {
		panic("checkpoint: the hash refuses its own encoding: " + err.Error())
	}
}

// A Compressor runs the hash's compression function in place of the standard
// library. It hashes some whole blocks from the start of blocks into chain, and
// returns how many bytes that was, which may be none.
type Compressor func(chain, blocks []byte) int

// writeWith is Write, but offers the whole blocks to compress first unless that is nil.
func (h *Hasher) writeWith(p []byte, compress Compressor) {
	if compress != nil {
		n := min(len(p), int(-lengthIn(h.encode())%uint64(h.BlockSize())))
		h.Write(p[:n])
		b := h.encode()
		taken := compress(b[magicLen:][:h.Size()], p[n:])
		h.decode(b, lengthIn(b)+uint64(taken))
		p = p[n+taken:]
	}
	h.Write(p)
}
