// Package cfb implements AES in the full-block CFB mode of OpenPGP's version 1
// encrypted data packet (RFC 9580, section 5.13.1):
//
//	C[i] = P[i] xor AES(C[i-1])
//
// Decryption can start at any block and runs many blocks at once. Encryption
// must finish one block before it starts the next, which leaves most of a core
// idle. So [Sealer] has fused kernels, which compute in the same loop the SHA-1
// that the packet needs anyway and, with AVX-512, the signature's SHA-256 too.
//
// CFB authenticates nothing. Callers verify what they decrypt before using it.
//
// On amd64 and arm64 the work is done by assembly kernels, chosen by CPU
// feature, in which no branch or address depends on the key or the data. Other
// machines, and builds with the purego tag, go through crypto/aes.
package cfb

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"fmt"
	"unsafe"
)

const (
	blockSize = aes.BlockSize

	// maxRun bounds the bytes of one call into assembly, which the scheduler
	// and the garbage collector cannot interrupt, to well under a millisecond.
	maxRun = 64 << 10

	// wideSize is the bytes that decryptWide takes in one step.
	wideSize = 16 * blockSize
)

// features says which kernels to use. The zero value selects the portable code.
type features struct {
	aes   bool // encryptBlocks, decryptBlocks and subWord
	wide  bool // decryptWide and countWide; needs aes
	fused bool // sealBlocks; needs aes
}

// Cipher is an expanded AES key. It is safe for concurrent use.
type Cipher struct {
	use      features
	schedule schedule     // if use.aes
	portable cipher.Block // otherwise
}

// New expands a key of 16, 24 or 32 bytes.
func New(key []byte) (*Cipher, error) {
	c := new(Cipher)
	if err := c.init(key, available); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Cipher) init(key []byte, use features) (err error) {
	if n := len(key); n != 16 && n != 24 && n != 32 {
		return fmt.Errorf("an AES key has 16, 24 or 32 bytes, not %d", n)
	}
	c.use = use
	if use.aes {
		c.schedule.expand(key)
		return nil
	}
	c.portable, err = aes.NewCipher(key)
	return err
}

// Encrypt encrypts src into dst[:len(src)], which must be src itself or not
// overlap it. iv holds the ciphertext block before src and is advanced for the
// next call. Only the last call for a stream may end in a partial block.
func (c *Cipher) Encrypt(dst, src []byte, iv *[blockSize]byte) {
	checkBuffers(dst, src)
	tellRaceDetector(dst, src)
	if !c.use.aes {
		encryptPortable(c.portable, dst, src, iv)
		return
	}
	for len(src) >= blockSize {
		n := runLength(src, blockSize)
		encryptBlocks(&c.schedule, dst, src[:n], iv)
		dst, src = dst[n:], src[n:]
	}
	if len(src) > 0 {
		// Padding with zeros leaves the unused key stream in iv, for Sealer.
		var last [blockSize]byte
		n := copy(last[:], src)
		encryptBlocks(&c.schedule, last[:], last[:], iv)
		copy(dst, last[:n])
	}
}

// Decrypt reverses [Cipher.Encrypt], under the same rules for its arguments.
func (c *Cipher) Decrypt(dst, src []byte, iv *[blockSize]byte) {
	checkBuffers(dst, src)
	tellRaceDetector(dst, src)
	if !c.use.aes {
		decryptPortable(c.portable, dst, src, iv)
		return
	}
	for c.use.wide && len(src) >= wideSize {
		n := runLength(src, wideSize)
		decryptWide(&c.schedule, dst, src[:n], iv)
		dst, src = dst[n:], src[n:]
	}
	for len(src) >= blockSize {
		n := runLength(src, blockSize)
		decryptBlocks(&c.schedule, dst, src[:n], iv)
		dst, src = dst[n:], src[n:]
	}
	if len(src) > 0 {
		var last [blockSize]byte
		n := copy(last[:], src)
		decryptBlocks(&c.schedule, last[:], last[:], iv)
		copy(dst, last[:n])
	}
}

func encryptPortable(block cipher.Block, dst, src []byte, iv *[blockSize]byte) {
	// A copy goes through the interface, or every caller's iv would escape.
	state := *iv
	for len(src) > 0 {
		block.Encrypt(state[:], state[:])
		n := subtle.XORBytes(state[:], state[:], src)
		copy(dst, state[:n])
		dst, src = dst[n:], src[n:]
	}
	*iv = state
}

func decryptPortable(block cipher.Block, dst, src []byte, iv *[blockSize]byte) {
	var keyStream [blockSize]byte
	for len(src) > 0 {
		keyStream = *iv
		block.Encrypt(keyStream[:], keyStream[:])
		n := copy(iv[:], src)
		subtle.XORBytes(dst, keyStream[:], iv[:n])
		dst, src = dst[n:], src[n:]
	}
}

// runLength returns how much of src to give a kernel that works in whole units.
func runLength(src []byte, unit int) int {
	n := min(len(src), maxRun)
	return n - n%unit
}

// checkBuffers panics where a kernel would write past dst or over unread input.
func checkBuffers(dst, src []byte) {
	if len(dst) < len(src) {
		panic("cfb: output is shorter than input")
	}
	d := uintptr(unsafe.Pointer(unsafe.SliceData(dst)))
	s := uintptr(unsafe.Pointer(unsafe.SliceData(src)))
	if d != s && max(d, s)-min(d, s) < uintptr(len(src)) {
		panic("cfb: output and input overlap in part")
	}
}
