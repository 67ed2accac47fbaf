package packets

import "fmt"

// Tag is a packet type (RFC 9580, section 5).
type Tag uint8

// The packets that occur in messages.
const (
	PublicKeySession Tag = 1
	Signature        Tag = 2
	PasswordSession  Tag = 3
	OnePass          Tag = 4
	Compressed       Tag = 8
	Unprotected      Tag = 9
	Marker           Tag = 10
	Literal          Tag = 11
	Protected        Tag = 18
	LibreAEAD        Tag = 20 // from LibrePGP; GnuPG 2.3 and later write it
	Padding          Tag = 21
)

var tagNames = map[Tag]string{
	PublicKeySession: "recipient",
	Signature:        "signature",
	PasswordSession:  "password",
	OnePass:          "one-pass signature",
	5:                "secret key",
	6:                "public key",
	7:                "secret subkey",
	Compressed:       "compressed data",
	Unprotected:      "unprotected encrypted data",
	Marker:           "marker",
	Literal:          "literal data",
	12:               "trust",
	13:               "user ID",
	14:               "public subkey",
	17:               "user attribute",
	Protected:        "encrypted data",
	LibreAEAD:        "AEAD encrypted data",
	Padding:          "padding",
}

func (t Tag) String() string {
	if name, ok := tagNames[t]; ok {
		return name
	}
	return fmt.Sprintf("type %d", uint8(t))
}

// Ignorable reports whether a reader must skip packets of this type, wherever
// they are: markers, padding and the non-critical types of section 4.3.
func (t Tag) Ignorable() bool {
	return t == Marker || t == Padding || t >= 40
}

// Note describes one packet, for a listing of a message's packets.
type Note struct {
	Depth  int
	Tag    Tag
	Detail string
	KeyID  uint64 // of the recipient or signer, or 0
}
