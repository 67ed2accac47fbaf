// Package cfb implements AES in the full-block CFB mode of OpenPGP's version 1
// encrypted data packet (RFC 9580, section 5.13.1).
package cfb

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha1"
	"crypto/subtle"
	"hash"
)

// Cipher is an expanded AES key. It is safe for concurrent use.
type Cipher struct{ block cipher.Block }

// New expands a key of 16, 24 or 32 bytes.
func New(key []byte) (*Cipher, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return &Cipher{block}, nil
}

// Encrypt encrypts src into dst. iv is the previous ciphertext block and is updated.
func (c *Cipher) Encrypt(dst, src []byte, iv *[16]byte) {
	for len(src) > 0 {
		c.block.Encrypt(iv[:], iv[:])
		n := subtle.XORBytes(iv[:], iv[:], src)
		copy(dst[:n], iv[:])
		dst, src = dst[n:], src[n:]
	}
}

// Decrypt decrypts src into dst. iv is the previous ciphertext block and is updated.
func (c *Cipher) Decrypt(dst, src []byte, iv *[16]byte) {
	var pad [16]byte
	for len(src) > 0 {
		c.block.Encrypt(pad[:], iv[:])
		n := copy(iv[:], src)
		subtle.XORBytes(dst, pad[:n], iv[:n])
		dst, src = dst[n:], src[n:]
	}
}

// Sealer encrypts a stream with a zero IV and hashes its plaintext with SHA-1.
type Sealer struct {
	stream cipher.Stream
	mdc    hash.Hash
}

// NewSealer starts a stream.
func NewSealer(key []byte) (*Sealer, error) {
	c, err := New(key)
	if err != nil {
		return nil, err
	}
	return &Sealer{cipher.NewCFBEncrypter(c.block, make([]byte, 16)), sha1.New()}, nil
}

// Encrypt hashes src and encrypts it into dst.
func (s *Sealer) Encrypt(dst, src []byte) {
	s.mdc.Write(src)
	s.stream.XORKeyStream(dst, src)
}

// Sum returns the digest of the plaintext so far.
func (s *Sealer) Sum() [20]byte { return [20]byte(s.mdc.Sum(nil)) }
