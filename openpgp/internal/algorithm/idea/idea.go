// Package idea implements the IDEA block cipher (Lai and Massey, 1991), to read
// what other programs encrypted with it. It does not run in constant time.
package idea

import (
	"crypto/cipher"
	"encoding/binary"
	"fmt"
)

const (
	blockSize = 8
	keySize   = 16
	rounds    = 8
)

// subkeys has six words for each round and four for the output transformation.
type subkeys [6*rounds + 4]uint16

type block struct{ encrypt, decrypt subkeys }

// NewCipher returns the cipher under a key of 16 bytes.
func NewCipher(key []byte) (cipher.Block, error) {
	if len(key) != keySize {
		return nil, fmt.Errorf("idea: invalid key size %d", len(key))
	}
	b := new(block)
	// The key gives eight words at a time, and is then rotated left by 25 bits.
	hi, lo := binary.BigEndian.Uint64(key), binary.BigEndian.Uint64(key[8:])
	for i := range b.encrypt {
		b.encrypt[i] = uint16([2]uint64{hi, lo}[i/4%2] >> (48 - i%4*16))
		if i%8 == 7 {
			hi, lo = hi<<25|lo>>39, lo<<25|hi>>39
		}
	}
	for round := range rounds + 1 {
		from := 6 * (rounds - round)
		e, d := b.encrypt[from:], b.decrypt[6*round:]
		d[0], d[1], d[2], d[3] = inverse(e[0]), -e[1], -e[2], inverse(e[3])
		if round > 0 && round < rounds {
			d[1], d[2] = d[2], d[1]
		}
		if round < rounds {
			d[4], d[5] = b.encrypt[from-2], b.encrypt[from-1]
		}
	}
	return b, nil
}

func (*block) BlockSize() int { return blockSize }

func (b *block) Encrypt(dst, src []byte) { b.encrypt.crypt(dst, src) }

func (b *block) Decrypt(dst, src []byte) { b.decrypt.crypt(dst, src) }

func (keys *subkeys) crypt(dst, src []byte) {
	x := binary.BigEndian.Uint64(src)
	a, b, c, d := uint16(x>>48), uint16(x>>32), uint16(x>>16), uint16(x)
	k := keys[:]
	for range rounds {
		a, b, c, d = multiply(a, k[0]), b+k[1], c+k[2], multiply(d, k[3])
		s := multiply(a^c, k[4])
		t := multiply(s+(b^d), k[5])
		s += t
		a, b, c, d = a^t, c^t, b^s, d^s
		k = k[6:]
	}
	a, b, c, d = multiply(a, k[0]), c+k[1], b+k[2], multiply(d, k[3])
	binary.BigEndian.PutUint64(dst, uint64(a)<<48|uint64(b)<<32|uint64(c)<<16|uint64(d))
}

// multiply works modulo the prime 65537, and zero stands for 65536.
func multiply(x, y uint16) uint16 {
	return uint16((uint64(x-1) + 1) * (uint64(y-1) + 1) % 65537)
}

// inverse raises x to the power 65535, which by Fermat's theorem inverts it.
func inverse(x uint16) uint16 {
	power := x
	for range 15 {
		power = multiply(multiply(power, power), x)
	}
	return power
}
