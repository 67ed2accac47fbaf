// Package symmetric does the symmetric cryptography of other programs' messages.
//
// A [PasswordPacket] turns a password into a session key, within a [Cost] budget.
// A [Data] packet turns a session key into plaintext, with AEAD in chunks or with
// CFB and a digest at the end. A wrong key and changed ciphertext both give
// [ErrIntegrity], so that the error tells an attacker nothing.
package symmetric

import (
	"crypto/cipher"
	"fmt"

	"github.com/ProtonMail/go-crypto/eax"
	"github.com/ProtonMail/go-crypto/ocb"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/fault"
)

// Cipher is a symmetric algorithm's ID (RFC 9580, section 9.3).
type Cipher = algorithm.Cipher

// CheckCipher returns an error that names c if it is not implemented.
func CheckCipher(c Cipher) error {
	if !c.Supported() {
		return fault.Unsupportedf("the cipher %v; decrypt it with the program that wrote it, and encrypt it again with AES", c)
	}
	return nil
}

func newBlock(c Cipher, key []byte) (cipher.Block, error) {
	if err := CheckCipher(c); err != nil {
		return nil, err
	}
	if len(key) != c.KeySize() {
		return nil, ErrIntegrity
	}
	return c.NewBlock(key)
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
	err := CheckCipher(c)
	if err == nil && c.BlockSize() != 16 {
		return fault.Corruptf("%v cannot be used with %v", m, c)
	}
	return err
}

func (m Mode) newAEAD(c Cipher, key []byte) (cipher.AEAD, error) {
	block, err := newBlock(c, key)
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
