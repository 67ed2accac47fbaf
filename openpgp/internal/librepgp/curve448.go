package librepgp

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/ecdh"
	"github.com/ProtonMail/go-crypto/openpgp/eddsa"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// The sizes of points and secrets. An Ed448 signature is two such values.
const (
	ed448Size = 57
	x448Size  = 56
)

// The curves' object identifiers, each after its length.
const (
	ed448OID = "\x03\x2b\x65\x71"
	x448OID  = "\x03\x2b\x65\x6f"
)

// The fields of a version 5 key on one of these curves start at these offsets.
const (
	curveAt = 1 + 4 + 1 + 4 // after the version, date, algorithm and length
	pointAt = curveAt + len(ed448OID)
)

// ParsePublicKey parses the public key at the start of a key packet's body. tag
// is that of a public key or subkey.
//
// A Curve448 key in GnuPG's encoding gets go-crypto's own curve with that
// encoding put around it, so that go-crypto can use the key like any other.
func ParsePublicKey(tag uint8, body []byte) (*packet.PublicKey, error) {
	key, err := readPublicKey(tag, body)
	if err == nil {
		return key, nil
	}
	point, rest, ok := bareCurve448Point(body)
	if !ok {
		return nil, err
	}
	// go-crypto gave up at the point's encoding, but by then key had all the
	// fields that it serialises and hashes. A copy with the prefix gives the rest.
	prefixed, err := readPublicKey(tag, slices.Concat(body[:pointAt], octetString(slices.Concat([]byte{0x40}, point)).EncodedBytes(), rest))
	if err != nil {
		return nil, err
	}
	switch public := prefixed.PublicKey.(type) {
	case *eddsa.PublicKey:
		bare := eddsa.NewPublicKey(bareEd448{public.GetCurve()})
		bare.X, key.PublicKey = public.X, bare
	case *ecdh.PublicKey:
		bare := ecdh.NewPublicKey(bareX448{public.GetCurve()}, public.Hash, public.Cipher)
		bare.Point, key.PublicKey = public.Point, bare
	}
	key.UpgradeToV5() // computes the fingerprint
	return key, nil
}

// readPublicKey returns what it has parsed even together with an error.
func readPublicKey(tag uint8, body []byte) (*packet.PublicKey, error) {
	var framed bytes.Buffer // writing to it cannot fail
	_ = (&packet.OpaquePacket{Tag: tag, Contents: body}).Serialize(&framed)
	p, err := packet.Read(&framed)
	key, _ := p.(*packet.PublicKey)
	return key, err
}

// bareCurve448Point returns the point of a version 5 Ed448 or X448 key that has
// no prefix octet, and the fields after it.
func bareCurve448Point(body []byte) (point, rest []byte, ok bool) {
	if len(body) < pointAt || body[0] != KeyVersion {
		return nil, nil, false
	}
	var size int
	switch algorithm, curve := packet.PublicKeyAlgorithm(body[5]), string(body[curveAt:pointAt]); {
	case algorithm == packet.PubKeyAlgoEdDSA && curve == ed448OID:
		size = ed448Size
	case algorithm == packet.PubKeyAlgoECDH && curve == x448OID:
		size = x448Size
	default:
		return nil, nil, false
	}
	point, rest = cutMPI(body[pointAt:])
	point = restoreZeros(point, size)
	return point, rest, point != nil
}

// IsBareCurve448 reports whether key is an Ed448 or X448 key in GnuPG's encoding.
// go-crypto cannot parse the secret of such a key: use [ParseCurve448Secret].
func IsBareCurve448(key *packet.PublicKey) (bare bool) {
	switch public := key.PublicKey.(type) {
	case *eddsa.PublicKey:
		_, bare = public.GetCurve().(bareEd448)
	case *ecdh.PublicKey:
		_, bare = public.GetCurve().(bareX448)
	}
	return bare
}

// ParseCurve448Secret parses the decrypted secret fields of key, and checks that
// they belong to it.
func ParseCurve448Secret(key *packet.PublicKey, fields []byte) (*packet.PrivateKey, error) {
	value, _ := cutMPI(fields)
	switch public := key.PublicKey.(type) {
	case *eddsa.PublicKey:
		secret := eddsa.NewPrivateKey(*public)
		if secret.UnmarshalByteSecret(value) == nil && eddsa.Validate(secret) == nil {
			return &packet.PrivateKey{PublicKey: *key, PrivateKey: secret}, nil
		}
	case *ecdh.PublicKey:
		secret := ecdh.NewPrivateKey(*public)
		if secret.UnmarshalByteSecret(value) == nil && ecdh.Validate(secret) == nil {
			return &packet.PrivateKey{PublicKey: *key, PrivateKey: secret}, nil
		}
	}
	return nil, errors.New("the secret does not belong to the public key")
}

// FinishSignature must follow [packet.Signature.Sign]. It puts back the leading
// zeros that go-crypto strips from the halves of an Ed448 signature, since GnuPG
// needs them.
func FinishSignature(sig *packet.Signature, signer *packet.PublicKey) {
	if IsBareCurve448(signer) && sig.EdDSASigR != nil {
		sig.EdDSASigR = octetString(restoreZeros(sig.EdDSASigR.Bytes(), ed448Size))
		sig.EdDSASigS = octetString(restoreZeros(sig.EdDSASigS.Bytes(), ed448Size))
	}
}

// bareEd448 is Ed448 with points and secrets that have no prefix, and signatures
// that are split into R and S.
type bareEd448 struct{ signatureCurve }

type signatureCurve interface {
	GetCurveName() string
	GenerateEdDSA(io.Reader) (public, secret []byte, err error)
	Sign(public, secret, message []byte) ([]byte, error)
	Verify(public, message, signature []byte) bool
	ValidateEdDSA(public, secret []byte) error
}

func (bareEd448) MarshalBytePoint(p []byte) []byte    { return p }
func (bareEd448) MarshalByteSecret(d []byte) []byte   { return d }
func (bareEd448) UnmarshalBytePoint(p []byte) []byte  { return restoreZeros(p, ed448Size) }
func (bareEd448) UnmarshalByteSecret(d []byte) []byte { return restoreZeros(d, ed448Size) }

func (bareEd448) MarshalSignature(sig []byte) (r, s []byte) { return sig[:ed448Size], sig[ed448Size:] }

func (bareEd448) UnmarshalSignature(r, s []byte) []byte {
	if r, s = restoreZeros(r, ed448Size), restoreZeros(s, ed448Size); r == nil || s == nil {
		return nil
	}
	return slices.Concat(r, s)
}

// bareX448 is X448 with points and secrets that have no prefix.
type bareX448 struct{ exchangeCurve }

type exchangeCurve interface {
	GetCurveName() string
	GenerateECDH(io.Reader) (point, secret []byte, err error)
	Encaps(random io.Reader, point []byte) (ephemeral, shared []byte, err error)
	Decaps(ephemeral, secret []byte) (shared []byte, err error)
	ValidateECDH(public, secret []byte) error
}

func (bareX448) MarshalBytePoint(p []byte) []byte    { return p }
func (bareX448) MarshalByteSecret(d []byte) []byte   { return d }
func (bareX448) UnmarshalBytePoint(p []byte) []byte  { return restoreZeros(p, x448Size) }
func (bareX448) UnmarshalByteSecret(d []byte) []byte { return restoreZeros(d, x448Size) }

// Encaps avoids a point that starts with a zero, which go-crypto would strip.
func (c bareX448) Encaps(random io.Reader, point []byte) (ephemeral, shared []byte, err error) {
	for {
		if ephemeral, shared, err = c.exchangeCurve.Encaps(random, point); err != nil || ephemeral[0] != 0 {
			return ephemeral, shared, err
		}
	}
}

// restoreZeros pads value on the left to size. It returns nil if value is empty
// or too long.
func restoreZeros(value []byte, size int) []byte {
	if len(value) == 0 || len(value) > size {
		return nil
	}
	return append(make([]byte, size-len(value), size), value...)
}

// cutMPI returns the octets of the first number in fields (RFC 9580, section
// 3.2), or nil if it is cut short.
func cutMPI(fields []byte) (value, rest []byte) {
	if len(fields) < 2 {
		return nil, nil
	}
	end := 2 + (int(binary.BigEndian.Uint16(fields))+7)/8
	if end > len(fields) {
		return nil, nil
	}
	return fields[2:end], fields[end:]
}
