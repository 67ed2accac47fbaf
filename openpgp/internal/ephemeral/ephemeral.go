// Package ephemeral makes ciphers under random keys that never leave memory. The
// packages that keep data outside the process for a while use them to hide it,
// or to notice that it has changed.
package ephemeral

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
)

// NewGCM returns AES-256-GCM under a new random key.
func NewGCM() cipher.AEAD {
	var key [32]byte
	rand.Read(key[:])
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // only a wrong key length causes this
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // only a wrong block size or GODEBUG=fips140=only causes this
	}
	return aead
}
