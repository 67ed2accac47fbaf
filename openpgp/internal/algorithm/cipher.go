package algorithm

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"fmt"

	"golang.org/x/crypto/blowfish" //nolint:staticcheck // only to read old messages and keys
	"golang.org/x/crypto/cast5"    //nolint:staticcheck // only to read old messages and keys
	"golang.org/x/crypto/twofish"  //nolint:staticcheck // only to read old messages and keys

	"pgpfs/openpgp/internal/algorithm/camellia"
	"pgpfs/openpgp/internal/algorithm/idea"
)

// Cipher is a symmetric algorithm's ID (RFC 9580, section 9.3).
type Cipher uint8

var ciphers = map[Cipher]struct {
	name               string
	keySize, blockSize int
	newBlock           func(key []byte) (cipher.Block, error) // nil if not implemented
}{
	1:  {"IDEA", 16, 8, idea.NewCipher},
	2:  {"3DES", 24, 8, des.NewTripleDESCipher},
	3:  {"CAST5", 16, 8, func(key []byte) (cipher.Block, error) { return cast5.NewCipher(key) }},
	4:  {"Blowfish", 16, 8, func(key []byte) (cipher.Block, error) { return blowfish.NewCipher(key) }},
	7:  {"AES-128", 16, 16, aes.NewCipher},
	8:  {"AES-192", 24, 16, aes.NewCipher},
	9:  {"AES-256", 32, 16, aes.NewCipher},
	10: {"Twofish", 32, 16, func(key []byte) (cipher.Block, error) { return twofish.NewCipher(key) }},
	11: {"Camellia-128", 16, 16, camellia.NewCipher},
	12: {"Camellia-192", 24, 16, camellia.NewCipher},
	13: {"Camellia-256", 32, 16, camellia.NewCipher},

	105: {"SM4", 16, 16, nil}, // RNP's private ID
}

func (c Cipher) String() string {
	if known, ok := ciphers[c]; ok {
		return known.name
	}
	return fmt.Sprintf("number %d", uint8(c))
}

// KeySize is in bytes, and zero for an unknown cipher.
func (c Cipher) KeySize() int { return ciphers[c].keySize }

// BlockSize is in bytes, and zero for an unknown cipher.
func (c Cipher) BlockSize() int { return ciphers[c].blockSize }

// Supported reports whether c is implemented.
func (c Cipher) Supported() bool { return ciphers[c].newBlock != nil }

// IsAES reports whether c is AES with any key size.
func (c Cipher) IsAES() bool { return c >= 7 && c <= 9 }

// NewBlock returns the cipher under key. It needs [Cipher.Supported].
func (c Cipher) NewBlock(key []byte) (cipher.Block, error) { return ciphers[c].newBlock(key) }
