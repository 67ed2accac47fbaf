package cert

import (
	"bytes"
	"io"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// Packet type IDs (RFC 9580, section 5).
const (
	tagSignature     = 2
	tagSecretKey     = 5
	tagPublicKey     = 6
	tagSecretSubkey  = 7
	tagMarker        = 10
	tagTrust         = 12
	tagUserID        = 13
	tagPublicSubkey  = 14
	tagUserAttribute = 17
	tagPadding       = 21
	tagNonCritical   = 40 // and above
)

// stub stands for an absent primary secret: GnuPG's S2K extension 101, mode 1.
// Version 5 adds the lengths of the fields and of the missing data.
const (
	stub         = "\xfe\x00\x65\x00GNU\x01"
	stubVersion5 = "\xfe\x07\x00\x65\x00GNU\x01\x00\x00\x00\x00"
)

// Bytes returns the public certificate in binary.
func (c *Cert) Bytes() []byte { return c.Public().serialize() }

// SecretBytes returns the certificate in binary with its secret keys, protected
// as they were stored.
func (c *Cert) SecretBytes() []byte { return c.serialize() }

func (c *Cert) serialize() []byte {
	var out []byte
	switch {
	case c.primary.secret != nil:
		out = appendPacket(out, tagSecretKey, c.primary.secret.body)
	case c.HasSecret() && c.primary.public.Version == 4:
		out = appendPacket(out, tagSecretKey, slices.Concat(c.primary.body, []byte(stub)))
	case c.HasSecret() && c.primary.public.Version == 5:
		out = appendPacket(out, tagSecretKey, slices.Concat(c.primary.body, []byte(stubVersion5)))
	default:
		out = appendPacket(out, tagPublicKey, c.primary.body)
	}
	out = c.primary.appendTo(out)
	for _, u := range c.userIDs {
		out = u.appendTo(appendPacket(out, tagUserID, []byte(u.name)))
	}
	for _, k := range slices.Concat(c.subkeys, c.unsupported) {
		if k.secret != nil {
			out = k.appendTo(appendPacket(out, tagSecretSubkey, k.secret.body))
		} else if !k.unsigned() {
			out = k.appendTo(appendPacket(out, tagPublicSubkey, k.body))
		}
	}
	return append(out, slices.Concat(c.opaque...)...)
}

func (s signatures) appendTo(out []byte) []byte {
	// A revocation has the same place before and after it is verified.
	revocations := slices.Concat(s.revocations, s.unverified)
	slices.SortStableFunc(revocations, compareSignatures)
	for _, sig := range slices.Concat(revocations, s.bindings) {
		out = appendPacket(out, tagSignature, sig.body)
	}
	return out
}

func appendPacket(out []byte, tag uint8, body []byte) []byte {
	buf := bytes.NewBuffer(out) // writing to it cannot fail
	_ = (&packet.OpaquePacket{Tag: tag, Contents: body}).Serialize(buf)
	return buf.Bytes()
}

// bodyOf serialises a packet and strips its header.
func bodyOf(p interface{ Serialize(io.Writer) error }) ([]byte, error) {
	var buf bytes.Buffer
	if err := p.Serialize(&buf); err != nil {
		return nil, err
	}
	opaque, err := packet.NewOpaqueReader(&buf).Next()
	if err != nil {
		return nil, err
	}
	return opaque.Contents, nil
}

// decode parses the body of a packet into a fresh value. T must match tag.
func decode[T packet.Packet](tag uint8, body []byte) (T, error) {
	p, err := (&packet.OpaquePacket{Tag: tag, Contents: body}).Parse()
	parsed, _ := p.(T)
	return parsed, err
}
