// Package seipd encrypts a stored message's inner stream and decrypts any part
// of it, as version 1 (AES-256 in CFB mode, with an MDC) or version 2
// (AES-256-GCM) of the encrypted data packet (RFC 9580, section 5.13).
//
// The inner stream is the one-pass signature, literal data and signature packets.
// A [Sealer] encrypts it in order. An [Opener] uses the fixed layout to compute
// which stored bytes hold a range, and reads and decrypts only those. That works
// because a CFB block depends only on the block before it, and a GCM chunk only
// on its index.
package seipd

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"pgpfs/openpgp/internal/cfb"
	"pgpfs/openpgp/internal/layout"
)

// KeyLen is the length of a session key.
const KeyLen = 32

const mdcHeader = "\xD3\x14"

// Sealer turns an inner stream into the body of an encrypted data packet.
type Sealer interface {
	// Append takes more of the stream, and appends to dst as much of the body
	// as can be encrypted yet. dst must not overlap src.
	Append(dst, src []byte, last bool) []byte
	// Clone returns an independent Sealer in the same state.
	Clone() Sealer
}

// NewSealer starts a packet. Its body begins with the bytes returned.
func NewSealer(key []byte, v2 bool) (Sealer, []byte, error) {
	if v2 {
		start := make([]byte, layout.V2HeaderLen)
		salt := start[copy(start, layout.V2Params):]
		rand.Read(salt)
		chunks, err := newChunkCipher(key, salt)
		return &sealerV2{chunks: chunks}, start, err
	}
	stream, err := cfb.NewSealer(key)
	if err != nil {
		return nil, nil, err
	}
	start := make([]byte, 1+layout.PrefixLen)
	start[0] = 1
	prefix := start[1:]
	rand.Read(prefix[:aes.BlockSize])
	copy(prefix[aes.BlockSize:], prefix[aes.BlockSize-2:aes.BlockSize])
	stream.Encrypt(prefix, prefix)
	return sealerV1{stream}, start, nil
}

// StreamOf returns the cipher of a version 1 packet, and otherwise nil.
// Encrypting with it is the same as an Append that is not the last.
func StreamOf(s Sealer) *cfb.Sealer {
	v1, _ := s.(sealerV1)
	return v1.stream
}

type sealerV1 struct{ stream *cfb.Sealer }

func (s sealerV1) Append(dst, src []byte, last bool) []byte {
	dst = s.encrypt(dst, src)
	if last {
		dst = s.encrypt(dst, []byte(mdcHeader))
		sum := s.stream.Sum()
		dst = s.encrypt(dst, sum[:])
	}
	return dst
}

func (s sealerV1) Clone() Sealer { return sealerV1{s.stream.Clone()} }

func (s sealerV1) encrypt(dst, src []byte) []byte {
	at := len(dst)
	if cap(dst)-at < len(src) {
		dst = append(dst, src...)
	}
	dst = dst[:at+len(src)]
	s.stream.Encrypt(dst[at:], src)
	return dst
}

// chunkCipher is the keyed AEAD of one version 2 packet.
type chunkCipher struct {
	aead cipher.AEAD
	key  []byte
	iv   [4]byte
}

type nonce [12]byte

// chunkData is the associated data of every chunk.
var chunkData = append([]byte{layout.TagSEIPD}, layout.V2Params...)

func newChunkCipher(key, salt []byte) (chunkCipher, error) {
	derived, err := hkdf.Key(sha256.New, key, salt, string(chunkData), KeyLen+4)
	if err != nil {
		return chunkCipher{}, err
	}
	block, err := aes.NewCipher(derived[:KeyLen])
	if err != nil {
		return chunkCipher{}, err
	}
	aead, err := cipher.NewGCM(block)
	return chunkCipher{aead, derived[:KeyLen], [4]byte(derived[KeyLen:])}, err
}

// nonce sets n for the chunk of the given index, and returns it.
func (c *chunkCipher) nonce(n *nonce, index int64) []byte {
	binary.BigEndian.PutUint64(n[copy(n[:], c.iv[:]):], uint64(index))
	return n[:]
}

// finalData is the associated data of the last tag, after total bytes of plaintext.
func finalData(total int64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 13), chunkData...), uint64(total))
}

type sealerV2 struct {
	chunks       chunkCipher
	nonce        nonce
	index, total int64
	carry        []byte // less than a chunk
}

func (s *sealerV2) Append(dst, src []byte, last bool) []byte {
	s.total += int64(len(src))
	if len(s.carry) > 0 {
		n := min(len(src), layout.Chunk-len(s.carry))
		s.carry, src = append(s.carry, src[:n]...), src[n:]
		if len(s.carry) == layout.Chunk || last {
			dst, s.carry = s.seal(dst, s.carry, chunkData), s.carry[:0]
		}
	}
	for len(src) >= layout.Chunk || last && len(src) > 0 {
		n := min(len(src), layout.Chunk)
		dst, src = s.seal(dst, src[:n], chunkData), src[n:]
	}
	if last {
		return s.seal(dst, nil, finalData(s.total))
	}
	s.carry = append(s.carry, src...)
	return dst
}

func (s *sealerV2) Clone() Sealer {
	clone := *s
	clone.carry = slices.Clone(s.carry)
	return &clone
}

func (s *sealerV2) seal(dst, chunk, data []byte) []byte {
	s.index++
	return s.chunks.aead.Seal(dst, s.chunks.nonce(&s.nonce, s.index-1), chunk, data)
}
