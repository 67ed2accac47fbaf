package cfb

import (
	"crypto/sha256"
	"encoding/binary"

	"pgpfs/openpgp/internal/sha256x16"
)

// Stride is how much to give [Sealer.EncryptBeside] at a time. It fetches what
// lies that far on in both its inputs into the cache.
const Stride = 32 << 10

// scheduleSize is the input that one schedule covers.
const scheduleSize = sha256x16.Lanes * sha256.BlockSize

// chainOrder lists the words of a chaining value as the SHA instructions hold them.
var chainOrder = [8]int{5, 4, 1, 0, 7, 6, 3, 2}

// HashesBeside reports whether [Sealer.EncryptBeside] ever does anything.
func (s *Sealer) HashesBeside() bool {
	return s.cipher.use.fused && s.cipher.schedule.rounds == aes256Rounds && sha256x16.Available
}

// EncryptBeside is Encrypt, in place, of the start of p. Meanwhile, and at little
// cost, it takes whole blocks from the start of other into chain, a chaining
// value of SHA-256. It returns how much of each it has done, which may be nothing.
func (s *Sealer) EncryptBeside(p, chain, other []byte) (encrypted, hashed int) {
	start := s.distanceTo(sha256.BlockSize)
	n := min(len(p)-start, len(other))
	if n < scheduleSize || !s.HashesBeside() {
		return 0, 0
	}
	n -= n % sha256.BlockSize
	s.Encrypt(p[:start], p[:start])
	p = p[start:]
	noteAccess(p[:n], other[:n])

	var state [8]uint32
	for i, word := range chainOrder {
		state[i] = binary.BigEndian.Uint32(chain[4*word:])
	}
	h := s.takeChain()
	var words sha256x16.Schedule
	for at := 0; at < n; at += scheduleSize {
		from := min(at, n-scheduleSize) // the last may overlap the one before
		words.Expand((*[scheduleSize]byte)(other[from:]))
		sealBeside(&s.cipher.schedule, p[at:from+scheduleSize], &s.iv, &h, &state, &words[0][(at-from)/sha256.BlockSize], &other[at])
	}
	s.length += uint64(n)
	s.returnChain(h)
	for i, word := range chainOrder {
		binary.BigEndian.PutUint32(chain[4*word:], state[i])
	}
	return start + n, n
}
