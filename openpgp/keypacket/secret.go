package keypacket

import (
	"bytes"
	"crypto/cipher"
	"crypto/sha1"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/librepgp"
)

// A Secret is a secret key packet (RFC 9580, 5.5.3) that go-crypto cannot read: it
// is protected with a cipher or hash that go-crypto lacks, or is one of GnuPG's
// Curve448 keys.
type Secret struct {
	public     *packet.PublicKey
	publicBody []byte

	usage  packet.S2KType
	cipher algorithm.Cipher
	s2k    string // the specifier; empty if there is no passphrase
	iv     []byte
	data   []byte // the secret numbers and their checksum, encrypted in CFB mode
}

// simpleMD5 is the S2K of the oldest form, whose usage octet names the cipher.
const simpleMD5 = "\x00\x01"

var errSecretDamaged = errors.New("it is damaged or cut short")

// ParseSecret parses the body of a secret key packet, given as the body of its
// public key and the rest.
func ParseSecret(public *packet.PublicKey, publicBody, rest []byte) (*Secret, error) {
	version := public.Version
	short := false
	next := func(n int) []byte {
		if n > len(rest) {
			short, rest = true, make([]byte, n)
		}
		field := rest[:n]
		rest = rest[n:]
		return field
	}
	s := &Secret{public: public, publicBody: publicBody, s2k: S2KSpecifier(rest, version)}
	s.usage = packet.S2KType(next(1)[0])
	if version == 5 || version == 6 && s.usage != packet.S2KNON {
		next(1) // the length of the fields up to the IV
	}
	switch s.usage {
	case packet.S2KNON:
	case packet.S2KAEAD:
		return nil, unsupportedProtection(fmt.Sprintf("%v in an AEAD mode", algorithm.Cipher(next(1)[0])))
	case packet.S2KSHA1, packet.S2KCHECKSUM:
		s.cipher = algorithm.Cipher(next(1)[0])
		if version == 6 {
			next(1) // the length of the specifier
		}
		next(len(s.s2k))
	default:
		s.cipher, s.s2k = algorithm.Cipher(s.usage), simpleMD5
	}
	s.iv = next(s.cipher.BlockSize())
	if version == 5 {
		next(4) // the length of the data
	}
	if s.data = rest; short || len(s.data) <= sha1.Size || s.usage != packet.S2KNON && len(s.s2k) < 2 {
		return nil, errSecretDamaged
	}
	if version == 6 && (s.usage != packet.S2KSHA1 || s2k.Mode(s.s2k[0]) == s2k.SimpleS2K) { // forbidden, or read by go-crypto
		return nil, errSecretDamaged
	}
	return s, s.checkSupported()
}

// S2KSpecifier finds the specifier (RFC 9580, 3.7.1) in the fields that follow the
// public key in a secret key packet, or returns "". go-crypto keeps it private.
func S2KSpecifier(fields []byte, version int) string {
	if len(fields) == 0 || packet.S2KType(fields[0]) < packet.S2KAEAD {
		return ""
	}
	start := 2 // usage and cipher
	if packet.S2KType(fields[0]) == packet.S2KAEAD {
		start++ // AEAD mode
	}
	switch version {
	case 5:
		start++ // an octet count
	case 6:
		start += 2 // two of them
	}
	if start >= len(fields) {
		return ""
	}
	size := 2
	switch s2k.Mode(fields[start]) {
	case s2k.SaltedS2K:
		size = 10
	case s2k.IteratedSaltedS2K:
		size = 11
	case s2k.Argon2S2K:
		size = 20
	}
	return string(fields[start:min(start+size, len(fields))])
}

// Protected reports whether the key has a passphrase.
func (s *Secret) Protected() bool { return s.usage != packet.S2KNON }

func (s *Secret) checkSupported() error {
	if s.usage == packet.S2KNON {
		return nil
	}
	mode := s2k.Mode(s.s2k[0])
	_, knownHash := algorithm.Hash(s.s2k[1])
	switch {
	case !s.cipher.Supported():
		return unsupportedProtection(fmt.Sprint("the cipher ", s.cipher))
	case mode != s2k.SimpleS2K && mode != s2k.SaltedS2K && mode != s2k.IteratedSaltedS2K:
		return unsupportedProtection(fmt.Sprintf("password hashing (S2K) of type %d", mode))
	case !knownHash:
		return unsupportedProtection(fmt.Sprintf("password hashing with hash number %d", s.s2k[1]))
	}
	return nil
}

func unsupportedProtection(feature string) error {
	return fmt.Errorf("it is protected with %s, which pgpfs lacks\n"+
		"have the program that made it protect it with AES and SHA-256, and export it again", feature)
}

// Open returns the secret key. It fails if the passphrase is wrong.
func (s *Secret) Open(passphrase []byte) (*packet.PrivateKey, error) {
	plain := bytes.Clone(s.data)
	if s.usage != packet.S2KNON {
		block, err := s.cipher.NewBlock(s.deriveKey(passphrase))
		if err != nil {
			return nil, err
		}
		cipher.NewCFBDecrypter(block, s.iv).XORKeyStream(plain, plain) //nolint:staticcheck // the format's mode
	}
	numbers := plain[:len(plain)-2]
	want := appendChecksum(bytes.Clone(numbers), numbers)
	if s.usage == packet.S2KSHA1 {
		numbers = plain[:len(plain)-sha1.Size]
		sum := sha1.Sum(numbers)
		want = slices.Concat(numbers, sum[:])
	}
	if !bytes.Equal(plain, want) {
		return nil, errSecretDamaged
	}
	if librepgp.IsBareCurve448(s.public) {
		return librepgp.ParseCurve448Secret(s.public, numbers)
	}

	// go-crypto reads and validates the numbers in a packet without protection.
	body := slices.Concat(s.publicBody, []byte{byte(packet.S2KNON)})
	if s.public.Version == 5 {
		body = binary.BigEndian.AppendUint32(append(body, 0), uint32(len(numbers)))
	}
	if body = append(body, numbers...); s.public.Version < 6 {
		body = appendChecksum(body, numbers)
	}
	if s.public.IsSubkey {
		return decode[*packet.PrivateKey](tagSecretSubkey, body)
	}
	return decode[*packet.PrivateKey](tagSecretKey, body)
}

// deriveKey hashes a passphrase (RFC 9580, 3.7.1).
func (s *Secret) deriveKey(passphrase []byte) []byte {
	key := make([]byte, s.cipher.KeySize())
	hash, _ := algorithm.Hash(s.s2k[1])
	salt := []byte(s.s2k[2:min(len(s.s2k), 10)])
	if s2k.Mode(s.s2k[0]) == s2k.IteratedSaltedS2K {
		s2k.Iterated(key, hash.New(), passphrase, salt, algorithm.IterationCount(s.s2k[10]))
	} else {
		s2k.Salted(key, hash.New(), passphrase, salt)
	}
	return key
}

// appendChecksum appends the sum of data's octets, in 16 bits.
func appendChecksum(out, data []byte) []byte {
	var sum uint16
	for _, b := range data {
		sum += uint16(b)
	}
	return binary.BigEndian.AppendUint16(out, sum)
}
