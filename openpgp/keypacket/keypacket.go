// Package keypacket reads those packets of OpenPGP keys that go-crypto cannot read
// alone, and returns them as go-crypto's own types. It covers the version 5 and
// Curve448 keys of GnuPG 2.3 and later, secret keys under old ciphers, and old
// forms of signature. Package keys builds on it; most programs need only that.
//
// Importing this package or its parent switches on version 5 packets in go-crypto
// for the whole process.
package keypacket

import (
	"fmt"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/librepgp"
)

// Packet type IDs (RFC 9580, section 5).
const (
	tagSignature    = 2
	tagSecretKey    = 5
	tagPublicKey    = 6
	tagSecretSubkey = 7
	tagPublicSubkey = 14
)

// ParsePublic parses the public key at the start of the body of a public or secret
// key packet.
func ParsePublic(body []byte, subkey bool) (*packet.PublicKey, error) {
	if subkey {
		return librepgp.ParsePublicKey(tagPublicSubkey, body)
	}
	return librepgp.ParsePublicKey(tagPublicKey, body)
}

// MissingFeature names what a key packet needs, if [ParsePublic] found it unsupported.
func MissingFeature(body []byte) string {
	const algorithmAt = 5
	if len(body) <= algorithmAt {
		return "an unknown key format"
	}
	if version := body[0]; version < 4 || version > 6 {
		return fmt.Sprintf("version %d of the key format", version)
	}
	name, supported := algorithm.PublicKeyName(body[algorithmAt])
	if supported {
		return "a curve or variant of " + name
	}
	return name
}

func decode[T packet.Packet](tag uint8, body []byte) (T, error) {
	p, err := (&packet.OpaquePacket{Tag: tag, Contents: body}).Parse()
	parsed, _ := p.(T)
	return parsed, err
}
