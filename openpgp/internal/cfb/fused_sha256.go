package cfb

import (
	"crypto/sha256"
	"encoding/binary"

	"pgpfs/openpgp/internal/sha256x16"
)

// Stride is how much to give [Sealer.EncryptWithSHA256] at a time. The kernel
// prefetches the memory that lies this far ahead in both its inputs.
const Stride = 32 << 10

// scheduleSize is the input that one schedule covers.
const scheduleSize = sha256x16.Lanes * sha256.BlockSize

// chainOrder lists the words of a chaining value as the SHA instructions hold them.
var chainOrder = [8]int{5, 4, 1, 0, 7, 6, 3, 2}

// FusesSHA256 reports whether this processor and key size have the kernel behind
// [Sealer.EncryptWithSHA256]. If not, that method does nothing.
func (s *Sealer) FusesSHA256() bool {
	return s.cipher.use.fused && s.cipher.schedule.rounds == aes256Rounds && sha256x16.Available
}

// EncryptWithSHA256 encrypts the start of p in place, as Encrypt would. In the
// same loop, and at little extra cost, it hashes whole blocks from the start of
// other into chain, which is a chaining value of SHA-256. It returns how many
// bytes of each it has done. That may be none, and the caller does the rest.
func (s *Sealer) EncryptWithSHA256(p, chain, other []byte) (encrypted, hashed int) {
	start := s.distanceTo(sha256.BlockSize)
	n := min(len(p)-start, len(other))
	if n < scheduleSize || !s.FusesSHA256() {
		return 0, 0
	}
	n -= n % sha256.BlockSize
	s.Encrypt(p[:start], p[:start])
	p = p[start:]
	tellRaceDetector(p[:n], other[:n])

	var state [8]uint32
	for i, word := range chainOrder {
		state[i] = binary.BigEndian.Uint32(chain[4*word:])
	}
	h := s.exportSHA1()
	var words sha256x16.Schedule
	for at := 0; at < n; at += scheduleSize {
		from := min(at, n-scheduleSize) // the last may overlap the one before
		words.Expand((*[scheduleSize]byte)(other[from:]))
		sealWithSHA256(&s.cipher.schedule, p[at:from+scheduleSize], &s.iv, &h, &state, &words[0][(at-from)/sha256.BlockSize], &other[at])
	}
	s.length += uint64(n)
	s.importSHA1(h)
	for i, word := range chainOrder {
		binary.BigEndian.PutUint32(chain[4*word:], state[i])
	}
	return start + n, n
}
