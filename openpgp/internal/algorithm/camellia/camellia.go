// Package camellia implements the Camellia block cipher (RFC 3713), to read what
// other programs encrypted with it. It looks up tables by secret indexes, so it
// does not run in constant time.
package camellia

import (
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"
)

const blockSize = 16

// A block holds the 64-bit subkeys in the order in which each direction uses them.
type block struct{ encrypt, decrypt []uint64 }

// NewCipher returns the cipher under a key of 16, 24 or 32 bytes.
func NewCipher(key []byte) (cipher.Block, error) {
	var kl, kr uint128
	switch len(key) {
	case 16:
	case 24:
		kr.hi = binary.BigEndian.Uint64(key[16:])
		kr.lo = ^kr.hi
	case 32:
		kr = load(key[16:])
	default:
		return nil, fmt.Errorf("camellia: invalid key size %d", len(key))
	}
	kl = load(key)

	// The key schedule of section 2.2.
	ka := kl.xor(kr).twoRounds(sigma[0], sigma[1]).xor(kl).twoRounds(sigma[2], sigma[3])
	kb := ka.xor(kr).twoRounds(sigma[4], sigma[5])
	pairs := []uint128{
		kl,
		kb, kr.rotate(15), ka.rotate(15), kr.rotate(30),
		kb.rotate(30), kl.rotate(45), ka.rotate(45), kl.rotate(60),
		kr.rotate(60), kb.rotate(60), kl.rotate(77), ka.rotate(77),
		kr.rotate(94), ka.rotate(94), kl.rotate(111), kb.rotate(111),
	}
	if len(key) == 16 {
		pairs = []uint128{
			kl,
			ka, kl.rotate(15), ka.rotate(15), ka.rotate(30),
			kl.rotate(45), {ka.rotate(45).hi, kl.rotate(60).lo}, ka.rotate(60), kl.rotate(77),
			kl.rotate(94), ka.rotate(94), kl.rotate(111), ka.rotate(111),
		}
	}
	b := new(block)
	for _, pair := range pairs {
		b.encrypt = append(b.encrypt, pair.hi, pair.lo)
	}

	// Decryption takes the subkeys backwards, but the two halves of each
	// whitening key stay in order (section 2.3.3).
	b.decrypt = slices.Clone(b.encrypt)
	slices.Reverse(b.decrypt)
	slices.Reverse(b.decrypt[:2])
	slices.Reverse(b.decrypt[len(b.decrypt)-2:])
	return b, nil
}

func (*block) BlockSize() int { return blockSize }

func (b *block) Encrypt(dst, src []byte) { crypt(dst, src, b.encrypt) }

func (b *block) Decrypt(dst, src []byte) { crypt(dst, src, b.decrypt) }

// crypt runs groups of six rounds, with the FL layer between them (section 2.3).
func crypt(dst, src []byte, k []uint64) {
	d := load(src).xor(uint128{k[0], k[1]})
	for k = k[2:]; ; k = k[8:] {
		d = d.twoRounds(k[0], k[1]).twoRounds(k[2], k[3]).twoRounds(k[4], k[5])
		if len(k) == 8 {
			break
		}
		d = uint128{fl(d.hi, k[6]), flInverse(d.lo, k[7])}
	}
	binary.BigEndian.PutUint64(dst, d.lo^k[6])
	binary.BigEndian.PutUint64(dst[8:], d.hi^k[7])
}

type uint128 struct{ hi, lo uint64 }

func load(b []byte) uint128 {
	return uint128{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}

func (x uint128) xor(y uint128) uint128 { return uint128{x.hi ^ y.hi, x.lo ^ y.lo} }

// rotate rotates left.
func (x uint128) rotate(n uint) uint128 {
	if n >= 64 {
		x, n = uint128{x.lo, x.hi}, n-64
	}
	return uint128{x.hi<<n | x.lo>>(64-n), x.lo<<n | x.hi>>(64-n)}
}

func (x uint128) twoRounds(k1, k2 uint64) uint128 {
	x.lo ^= f(x.hi ^ k1)
	x.hi ^= f(x.lo ^ k2)
	return x
}

// f is the F-function of section 2.4.1. Each multiplier copies the result of one
// S-box into those output bytes whose sum it is part of.
func f(x uint64) uint64 {
	s1 := func(x uint64) uint64 { return uint64(sbox[byte(x)]) }
	s2 := func(x uint64) uint64 { return uint64(bits.RotateLeft8(sbox[byte(x)], 1)) }
	s3 := func(x uint64) uint64 { return uint64(bits.RotateLeft8(sbox[byte(x)], 7)) }
	s4 := func(x uint64) uint64 { return uint64(sbox[bits.RotateLeft8(byte(x), 1)]) }
	return s1(x>>56)*0x01010100_01000001 ^
		s2(x>>48)*0x00010101_01010000 ^
		s3(x>>40)*0x01000101_00010100 ^
		s4(x>>32)*0x01010001_00000101 ^
		s2(x>>24)*0x00010101_00010101 ^
		s3(x>>16)*0x01000101_01000101 ^
		s4(x>>8)*0x01010001_01010001 ^
		s1(x)*0x01010100_01010100
}

// fl and flInverse are the functions of section 2.4.2.
func fl(x, k uint64) uint64 {
	x ^= uint64(bits.RotateLeft32(uint32((x&k)>>32), 1))
	return x ^ (x|k)<<32
}

func flInverse(y, k uint64) uint64 {
	y ^= (y | k) << 32
	return y ^ uint64(bits.RotateLeft32(uint32((y&k)>>32), 1))
}

var sigma = [6]uint64{
	0xA09E667F3BCC908B, 0xB67AE8584CAA73B2, 0xC6EF372FE94F82BE,
	0x54FF53A5F1D36F1C, 0x10E527FADE682D1D, 0xB05688C2B3E6C1FD,
}

// sbox is SBOX1, from which the other three derive.
var sbox = [256]byte{
	112, 130, 44, 236, 179, 39, 192, 229, 228, 133, 87, 53, 234, 12, 174, 65,
	35, 239, 107, 147, 69, 25, 165, 33, 237, 14, 79, 78, 29, 101, 146, 189,
	134, 184, 175, 143, 124, 235, 31, 206, 62, 48, 220, 95, 94, 197, 11, 26,
	166, 225, 57, 202, 213, 71, 93, 61, 217, 1, 90, 214, 81, 86, 108, 77,
	139, 13, 154, 102, 251, 204, 176, 45, 116, 18, 43, 32, 240, 177, 132, 153,
	223, 76, 203, 194, 52, 126, 118, 5, 109, 183, 169, 49, 209, 23, 4, 215,
	20, 88, 58, 97, 222, 27, 17, 28, 50, 15, 156, 22, 83, 24, 242, 34,
	254, 68, 207, 178, 195, 181, 122, 145, 36, 8, 232, 168, 96, 252, 105, 80,
	170, 208, 160, 125, 161, 137, 98, 151, 84, 91, 30, 149, 224, 255, 100, 210,
	16, 196, 0, 72, 163, 247, 117, 219, 138, 3, 230, 218, 9, 63, 221, 148,
	135, 92, 131, 2, 205, 74, 144, 51, 115, 103, 246, 243, 157, 127, 191, 226,
	82, 155, 216, 38, 200, 55, 198, 59, 129, 150, 111, 75, 19, 190, 99, 46,
	233, 121, 167, 140, 159, 110, 188, 142, 41, 245, 249, 182, 47, 253, 180, 89,
	120, 152, 6, 106, 231, 70, 113, 186, 212, 37, 171, 66, 136, 162, 141, 250,
	114, 7, 185, 85, 248, 238, 172, 10, 54, 73, 42, 104, 60, 56, 241, 164,
	64, 40, 211, 123, 187, 201, 67, 193, 21, 227, 173, 244, 119, 199, 128, 158,
}
