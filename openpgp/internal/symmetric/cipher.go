// Package symmetric is the secret-key layer of any writer's message: the
// ciphers, session keys locked with a password, and the encrypted data packets.
package symmetric

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"fmt"

	"github.com/ProtonMail/go-crypto/eax"
	"github.com/ProtonMail/go-crypto/ocb"
	"golang.org/x/crypto/blowfish" //nolint:staticcheck // only to read old messages
	"golang.org/x/crypto/cast5"    //nolint:staticcheck // only to read old messages
	"golang.org/x/crypto/twofish"  //nolint:staticcheck // only to read old messages

	"pgpfs/openpgp/internal/fault"
)

// Cipher is a symmetric algorithm's ID (RFC 9580, section 9.3).
type Cipher uint8

var ciphers = map[Cipher]struct {
	name    string
	keySize int
	block   func(key []byte) (cipher.Block, error) // nil if not implemented
}{
	1:  {"IDEA", 16, nil},
	2:  {"3DES", 24, des.NewTripleDESCipher},
	3:  {"CAST5", 16, func(key []byte) (cipher.Block, error) { return cast5.NewCipher(key) }},
	4:  {"Blowfish", 16, func(key []byte) (cipher.Block, error) { return blowfish.NewCipher(key) }},
	7:  {"AES-128", 16, aes.NewCipher},
	8:  {"AES-192", 24, aes.NewCipher},
	9:  {"AES-256", 32, aes.NewCipher},
	10: {"Twofish", 32, func(key []byte) (cipher.Block, error) { return twofish.NewCipher(key) }},
	11: {"Camellia-128", 16, nil},
	12: {"Camellia-192", 24, nil},
	13: {"Camellia-256", 32, nil},

	105: {"SM4", 16, nil}, // RNP's private ID
}

func (c Cipher) String() string {
	if known, ok := ciphers[c]; ok {
		return known.name
	}
	return fmt.Sprintf("number %d", uint8(c))
}

// KeySize is in bytes, and zero for an unknown cipher.
func (c Cipher) KeySize() int { return ciphers[c].keySize }

// Check returns an error that names c if it is not implemented.
func (c Cipher) Check() error {
	if ciphers[c].block == nil {
		return fault.Unsupportedf("the cipher %v; decrypt it with gpg and encrypt it again with AES", c)
	}
	return nil
}

func (c Cipher) isAES() bool { return c >= 7 && c <= 9 }

func (c Cipher) newBlock(key []byte) (cipher.Block, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	if len(key) != c.KeySize() {
		return nil, ErrIntegrity
	}
	return ciphers[c].block(key)
}

// Mode is an AEAD algorithm's ID (section 9.6).
type Mode uint8

const tagSize = 16

var modes = map[Mode]struct {
	name      string
	nonceSize int
	aead      func(cipher.Block) (cipher.AEAD, error)
}{
	1: {"EAX", 16, eax.NewEAX},
	2: {"OCB", 15, ocb.NewOCB},
	3: {"GCM", 12, cipher.NewGCM},
}

func (m Mode) String() string {
	if known, ok := modes[m]; ok {
		return known.name
	}
	return fmt.Sprintf("number %d", uint8(m))
}

func (m Mode) nonceSize() int { return modes[m].nonceSize }

// check returns an error unless m is implemented over c.
func (m Mode) check(c Cipher) error {
	if m.nonceSize() == 0 {
		return fault.Unsupportedf("the AEAD mode %v", m)
	}
	block, err := c.newBlock(make([]byte, c.KeySize()))
	if err == nil && block.BlockSize() != 16 {
		return fault.Corruptf("%v cannot be used with %v", m, c)
	}
	return err
}

func (m Mode) newAEAD(c Cipher, key []byte) (cipher.AEAD, error) {
	block, err := c.newBlock(key)
	if err != nil {
		return nil, err
	}
	return modes[m].aead(block)
}

// SessionKey is a candidate for the key of a data packet.
type SessionKey struct {
	Cipher Cipher // zero where the data packet names it
	Key    []byte
}

// ErrIntegrity is the one error for a wrong key and for changed ciphertext.
var ErrIntegrity = fault.Corruptf("it fails its integrity check")
