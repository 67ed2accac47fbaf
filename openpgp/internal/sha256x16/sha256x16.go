// Package sha256x16 runs SHA-256's compression function (FIPS 180-4, section
// 6.2.2) on sixteen independent inputs at once. With AVX-512 that is about
// twice as fast as the SHA instructions are on one input after another.
//
// There is no portable form: without [Available], use crypto/sha256.
package sha256x16

import "encoding/binary"

const (
	// Lanes is the number of inputs.
	Lanes = 16
	// Size is the length of a chaining value.
	Size = 32
	// BlockSize is the length of a block of input.
	BlockSize = 64
)

// State holds a chaining value for each lane.
type State [8][Lanes]uint32

// Set sets a lane's chaining value to the first Size bytes of value.
func (s *State) Set(lane int, value []byte) {
	for word := range s {
		s[word][lane] = binary.BigEndian.Uint32(value[4*word:])
	}
}

// Append appends a lane's chaining value to dst.
func (s *State) Append(dst []byte, lane int) []byte {
	for word := range s {
		dst = binary.BigEndian.AppendUint32(dst, s[word][lane])
	}
	return dst
}

// Compress takes n bytes, a whole number of blocks, into each lane: those of
// lane i start at data[i*stride]. It panics unless Available is true.
func (s *State) Compress(data []byte, stride, n int) {
	if !Available || n <= 0 || n%BlockSize != 0 || stride < 0 || (Lanes-1)*stride+n > len(data) {
		panic("sha256x16: bad call of Compress")
	}
	compress(s, &data[0], stride, n/BlockSize)
}
