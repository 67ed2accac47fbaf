package packets

import "encoding/binary"

// Recipient is the clear part of a public-key encrypted session key packet
// (RFC 9580, section 5.1).
type Recipient struct {
	Version   byte
	KeyID     uint64 // 0 if hidden
	Algorithm byte
}

// ParseRecipient reports false for a body that is malformed or of an unknown version.
func ParseRecipient(body []byte) (Recipient, bool) {
	if len(body) >= 10 && body[0] == 3 {
		return Recipient{3, binary.BigEndian.Uint64(body[1:]), body[9]}, true
	}
	if len(body) < 3 || body[0] != 6 || len(body) < 3+int(body[1]) {
		return Recipient{}, false
	}
	key := body[2 : 2+int(body[1])] // its version and fingerprint
	r := Recipient{Version: 6, Algorithm: body[2+len(key)]}
	switch {
	case len(key) == 0:
	case len(key) == 1+20 && key[0] == 4:
		r.KeyID = binary.BigEndian.Uint64(key[1+12:])
	case len(key) == 1+32 && key[0] == 6:
		r.KeyID = binary.BigEndian.Uint64(key[1:])
	default:
		return Recipient{}, false
	}
	return r, true
}
