package layout

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/bits"

	"pgpfs/openpgp/internal/fault"
)

// Three encodings of the marker packet, which every reader ignores (RFC 9580,
// section 5.8). The choice among them is the only way to carry data in the clear,
// since other programs reject private packet types.
const (
	flagMarker = "\xCA\xFF\x00\x00\x00\x03PGP"
	zeroMarker = "\xCA\x03PGP"
	oneMarker  = "\xA8\x03PGP"
)

const (
	// Generations is the number of distinct generations.
	Generations = 16
	// MaxRecipients bounds the header.
	MaxRecipients = 1024
	// MaxKind is the highest kind of message.
	MaxKind = 8

	maxClass = 9
	hintBits = 11
)

// V2Params is how version 2 encrypted data starts: its version, AES-256, GCM
// and a chunk size of Chunk.
const V2Params = "\x02\x09\x03\x06"

// ErrForeign says that a message is not in the stored layout.
var ErrForeign = errors.New("not a stored message")

// Hint holds the fields that the marker packets encode in the clear. They are not
// authentic until the signature has been found to agree with them.
type Hint struct {
	Kind       uint8
	HasAttrs   bool
	V6, SHA512 bool  // of the signature
	Class      uint8 // of the signature values' length
	Generation uint8
}

func bit(set bool, place int) uint {
	if set {
		return 1 << place
	}
	return 0
}

// AppendMarkers appends the markers that encode h.
func (h Hint) AppendMarkers(dst []byte) []byte {
	dst = append(dst, flagMarker...)
	if h == (Hint{}) {
		return dst
	}
	word := uint(h.Kind) | bit(h.HasAttrs, 4) | bit(h.V6, 5) | bit(h.SHA512, 6) | uint(h.Class)<<7
	for i := range hintBits + int(h.Generation) {
		if word>>i&1 == 1 {
			dst = append(dst, oneMarker...)
		} else {
			dst = append(dst, zeroMarker...)
		}
	}
	return dst
}

// parseMarkers returns the hint at the start of b, and the length of its markers.
func parseMarkers(b []byte) (h Hint, length int, ok bool) {
	var word uint
	count := 0
	for rest := b[min(len(b), len(flagMarker)):]; count < hintBits+Generations-1; count++ {
		one := bytes.HasPrefix(rest, []byte(oneMarker))
		if !one && !bytes.HasPrefix(rest, []byte(zeroMarker)) {
			break
		}
		word |= bit(one, count)
		rest = rest[len(zeroMarker):]
	}
	h = Hint{
		Kind: uint8(word & 15), HasAttrs: word>>4&1 == 1, V6: word>>5&1 == 1, SHA512: word>>6&1 == 1,
		Class: uint8(word >> 7 & 15), Generation: uint8(max(0, count-hintBits)),
	}
	var buf [len(flagMarker) + (hintBits+Generations)*len(zeroMarker)]byte
	want := h.AppendMarkers(buf[:0])
	ok = bytes.HasPrefix(b, want) && len(want) == len(flagMarker)+count*len(zeroMarker)
	return h, len(want), ok && h.Kind <= MaxKind && h.Class <= maxClass
}

// ResemblesStored reports whether src starts with the flag marker, allowing one
// wrong byte.
func ResemblesStored(src io.ReaderAt) bool {
	var b [len(flagMarker)]byte
	if ReadFull(src, b[:], 0) != nil {
		return false
	}
	wrong := 0
	for i := range b {
		if b[i] != flagMarker[i] {
			wrong++
		}
	}
	return wrong <= 1
}

// Wrapped is one public-key encrypted session key packet.
type Wrapped struct {
	Raw   []byte
	KeyID uint64
}

// Header is everything before the encrypted data, and what follows from it.
type Header struct {
	Geometry
	Wrapped []Wrapped
	Raw     []byte // the markers and wrapped keys; the encrypted data comes next
}

const (
	// firstRead covers the header of up to four Curve25519 recipients.
	firstRead = 512
	maxRead   = 1 << 20
)

// ReadHeader parses the start of the message of the given size in src. It
// returns ErrForeign for another writer's message, and ErrCorrupt for one that
// has the flag marker but an impossible length.
func ReadHeader(src io.ReaderAt, size int64) (Header, error) {
	var buf []byte
	// peek returns up to n bytes from pos: fewer only at the message's end.
	peek := func(pos, n int) ([]byte, error) {
		if have := len(buf); pos+n > have && int64(have) < size {
			grown := make([]byte, min(size, int64(max(pos+n, have+min(4*have, maxRead)))))
			copy(grown, buf)
			if err := ReadFull(src, grown[have:], int64(have)); err != nil {
				return nil, err
			}
			buf = grown
		}
		return buf[min(pos, len(buf)):min(pos+n, len(buf))], nil
	}
	b, err := peek(0, firstRead)
	if err != nil {
		return Header{}, err
	}
	hint, pos, ok := parseMarkers(b)
	if !ok {
		return Header{}, ErrForeign
	}
	h := Header{Geometry: Geometry{Hint: hint}}
	const longestStart = 6 + len(V2Params)
	for {
		if b, err = peek(pos, longestStart); err != nil {
			return Header{}, err
		}
		if len(b) < longestStart {
			return Header{}, fault.Corruptf("cut short in the header")
		}
		if b[0] != TagPKESK {
			break
		}
		headLen, bodyLen := 2, int(b[1])
		if b[1] >= 192 {
			headLen, bodyLen = 3, (int(b[1])-192)<<8+int(b[2])+192
		}
		if b[1] >= 224 || len(h.Wrapped) == MaxRecipients {
			return Header{}, ErrForeign
		}
		if b, err = peek(pos, headLen+bodyLen); err != nil {
			return Header{}, err
		}
		if len(b) < headLen+bodyLen {
			return Header{}, fault.Corruptf("cut short in the header")
		}
		id, ok := recipientOf(b[headLen:])
		if !ok {
			return Header{}, ErrForeign
		}
		h.Wrapped = append(h.Wrapped, Wrapped{Raw: b, KeyID: id})
		pos += len(b)
	}
	h.Raw = buf[:pos]
	if err := h.measure(b, size-int64(pos)); err != nil {
		return Header{}, err
	}
	return h, nil
}

// measure completes the geometry from the start and the length of the encrypted data packet.
func (h *Header) measure(start []byte, packetLen int64) error {
	if len(h.Wrapped) == 0 || start[0] != TagSEIPD {
		return ErrForeign
	}
	outer, ok := framingOf(packetLen)
	var body []byte
	switch stated := binary.BigEndian.Uint32(start[2:]); {
	case start[1] == partialLength:
		body, ok = start[2:], ok && outer > Chunk
	case start[1] == fiveOctets && stated <= Chunk:
		body, ok = start[6:], ok && outer == Framing(stated)
	default:
		return ErrForeign
	}
	h.SEIPDv2 = bytes.HasPrefix(body, []byte(V2Params))
	if !h.SEIPDv2 && body[0] != 1 {
		return ErrForeign
	}
	if !ok || !h.solve(outer) {
		return fault.Corruptf("cut short or extended")
	}
	return nil
}

// recipientOf returns the key ID in the body of a wrapped key that names its
// recipient (RFC 9580, sections 5.1.1, 5.1.2 and 5.5.4).
func recipientOf(body []byte) (id uint64, ok bool) {
	var idAt, algorithmAt int
	switch {
	case bytes.HasPrefix(body, []byte{3}):
		idAt, algorithmAt = 1, 9
	case bytes.HasPrefix(body, []byte{6, 21, 4}):
		idAt, algorithmAt = 15, 23
	case bytes.HasPrefix(body, []byte{6, 33, 6}):
		idAt, algorithmAt = 3, 35
	default:
		return 0, false
	}
	if len(body) <= algorithmAt {
		return 0, false
	}
	return binary.BigEndian.Uint64(body[idAt:]), canonical(body[algorithmAt], body[algorithmAt+1:])
}

// canonical checks the bits of a wrapped key that decryption would ignore, so
// that a change to them is noticed like any other.
func canonical(algorithm byte, fields []byte) bool {
	const rsa, rsaEncryptOnly, elGamal, ecdh = 1, 2, 16, 18
	if algorithm != rsa && algorithm != rsaEncryptOnly && algorithm != elGamal && algorithm != ecdh {
		return true
	}
	if len(fields) < 3 {
		return false
	}
	bitCount, value := int(binary.BigEndian.Uint16(fields)), fields[2:]
	n := (bitCount + 7) / 8
	if n > len(value) || bitCount != 8*(n-1)+bits.Len8(value[0]) {
		return false
	}
	curve25519 := algorithm == ecdh && n == 33
	return !curve25519 || value[0] == 0x40 && value[32] < 0x80
}
