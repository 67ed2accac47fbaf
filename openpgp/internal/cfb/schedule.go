package cfb

import (
	"encoding/binary"
	"math/bits"
)

const aes256Rounds = 14

// schedule holds the round keys. Its words are little-endian, so that on the
// machines with kernels they lie in memory as the AES instructions want them.
type schedule struct {
	keys   [4 * (aes256Rounds + 1)]uint32
	rounds int
}

// expand is KeyExpansion of FIPS 197, section 5.2. The CPU does the S-box
// look-ups, because a table would leak the key through the cache.
func (s *schedule) expand(key []byte) {
	keyWords := len(key) / 4
	s.rounds = keyWords + 6
	w := s.keys[:4*(s.rounds+1)]
	for i := range keyWords {
		w[i] = binary.LittleEndian.Uint32(key[4*i:])
	}
	word, roundConstant := w[keyWords-1], uint32(1)
	for row := keyWords; row < len(w); row += keyWords {
		word = bits.RotateLeft32(subWord(word), -8) ^ roundConstant
		for i := row; i < min(row+keyWords, len(w)); i++ {
			if keyWords == 8 && i == row+4 {
				word = subWord(word)
			}
			word ^= w[i-keyWords]
			w[i] = word
		}
		roundConstant = roundConstant<<1 ^ roundConstant>>7*0x11b // times x in GF(2^8)
	}
}
