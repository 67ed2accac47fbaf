package cfb

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
)

// CounterUnit divides every length and offset that a Counter is given.
const CounterUnit = wideSize

// A Counter decrypts AES-GCM without looking at its tags, for callers who
// authenticate the result by other means. It is in this package because it
// shares the VAES kernel's rounds. It is safe for concurrent use.
type Counter struct {
	wide     *Cipher // or nil
	portable cipher.Block
}

// NewCounter expands a key of 16, 24 or 32 bytes.
func NewCounter(key []byte) (*Counter, error) { return newCounter(key, available) }

func newCounter(key []byte, use features) (c *Counter, err error) {
	if c = new(Counter); use.wide {
		c.wide = new(Cipher)
		return c, c.wide.init(key, use)
	}
	c.portable, err = aes.NewCipher(key)
	return c, err
}

// Decrypt decrypts src, which lay at off in what was sealed with nonce, into
// dst[:len(src)]. That must be src itself or not overlap it. src ends within 64 KiB.
func (c *Counter) Decrypt(dst, src []byte, nonce *[12]byte, off int) {
	if len(src) == 0 || len(src)%CounterUnit != 0 || off < 0 || off%CounterUnit != 0 || off+len(src) > maxRun {
		panic("cfb: bad range for a Counter")
	}
	checkBuffers(dst, src)
	tellRaceDetector(dst, src)
	// The first block of data has the number 2 (NIST SP 800-38D, section 7.1).
	var first [blockSize]byte
	binary.BigEndian.PutUint32(first[copy(first[:], nonce[:]):], uint32(2+off/blockSize))
	if c.wide != nil {
		countWide(&c.wide.schedule, dst, src, &first)
		return
	}
	iv := first // or first would escape
	cipher.NewCTR(c.portable, iv[:]).XORKeyStream(dst, src)
}
