// Package sha256x16 runs SHA-256's compression function (FIPS 180-4, section
// 6.2.2) on sixteen independent inputs at once. With AVX-512 that is over
// twice as fast as the SHA instructions are on one input after another. For a
// single input it can still prepare the schedules of sixteen blocks at once.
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

// Compress takes inputs[i][from:to], a whole number of blocks, into lane i. What
// becomes of the other lanes is undefined. It panics unless Available is true.
func (s *State) Compress(inputs [][]byte, from, to int) {
	if !Available || len(inputs) == 0 || len(inputs) > Lanes || to <= from || (to-from)%BlockSize != 0 {
		panic("sha256x16: bad call of Compress")
	}
	var starts [Lanes]*byte
	for i := range starts {
		input := inputs[min(i, len(inputs)-1)]
		starts[i] = &input[from:to:len(input)][0]
	}
	compress(s, &starts, to-from)
}

// A Schedule holds the message schedules of sixteen blocks, with the round
// constants added. Element [i][b] is for rounds 2i and 2i+1 of block b, which is
// the operand that the SHA256RNDS2 instruction takes.
type Schedule [32][Lanes][2]uint32

// pairOrder undoes the order in which the kernel stores its lanes.
var pairOrder = func() (order [Lanes]int) {
	for lane := range order {
		order[lane] = (lane/4*2 + lane%2 + lane/2%2*8) * BlockSize
	}
	return order
}()

// Expand sets s to the schedule of blocks. It panics unless Available is true.
func (s *Schedule) Expand(blocks *[Lanes * BlockSize]byte) {
	if !Available {
		panic("sha256x16: bad call of Expand")
	}
	expand(s, blocks, &pairOrder)
}
