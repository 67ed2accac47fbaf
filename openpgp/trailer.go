package openpgp

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/checkpoint"
	"pgpfs/openpgp/internal/edsig"
	"pgpfs/openpgp/internal/layout"
)

const (
	// labelNotation names the signed notation that holds the label and the checkpoints.
	labelNotation = "stored-1@pgpfs.invalid"
	// paddingSubpacket is a private type (RFC 9580, section 5.2.3.7).
	paddingSubpacket = 100
	maxAuthorLen     = 32
)

// Offsets in the notation's value.
const (
	kindAt        = 0
	sizeAt        = kindAt + 1
	vaultAt       = sizeAt + 8
	versionAt     = vaultAt + 16
	authorLenAt   = versionAt + 16
	authorAt      = authorLenAt + 1
	attrsLenAt    = authorAt + maxAuthorLen
	attrsDigestAt = attrsLenAt + 2
	checkpointsAt = attrsDigestAt + sha256.Size
)

// hintFor returns the header fields of a message with this signer and label.
func hintFor(signer *packet.PublicKey, label Label, generation int) (layout.Hint, error) {
	switch {
	case label.Kind > layout.MaxKind:
		return layout.Hint{}, fmt.Errorf("%w: kind %d", ErrUnsupported, label.Kind)
	case len(label.Attrs) > MaxAttrs:
		return layout.Hint{}, fmt.Errorf("%w: %d bytes of attributes, of at most %d", ErrLimit, len(label.Attrs), MaxAttrs)
	case len(label.Author) > maxAuthorLen:
		return layout.Hint{}, fmt.Errorf("%w: author's fingerprint of %d bytes", ErrLimit, len(label.Author))
	}
	valueLen, wideHash := signatureNeeds(signer)
	if valueLen == 0 || signer.Version != 4 && signer.Version != 6 {
		return layout.Hint{}, fmt.Errorf("%w: signing with a version %d key of algorithm %d", ErrUnsupported, signer.Version, signer.PubKeyAlgo)
	}
	return layout.Hint{
		Kind: uint8(label.Kind), HasAttrs: len(label.Attrs) > 0, Generation: generationOf(generation),
		V6: signer.Version == 6, SHA512: wideHash, Class: layout.ClassFor(valueLen),
	}, nil
}

// signatureNeeds returns the greatest length of the values in key's signatures,
// or 0 if it cannot sign, and whether it demands a hash of over 256 bits
// (RFC 9580, sections 5.2.3.1 to 5.2.3.5; RFC 9980).
func signatureNeeds(key *packet.PublicKey) (valueLen int, wideHash bool) {
	switch key.PubKeyAlgo {
	case packet.PubKeyAlgoRSA, packet.PubKeyAlgoRSASignOnly:
		if bits, err := key.BitLength(); err == nil {
			return 2 + (int(bits)+7)/8, false
		}
	case packet.PubKeyAlgoDSA, packet.PubKeyAlgoEd25519:
		return 2 * (2 + 32), false
	case packet.PubKeyAlgoECDSA, packet.PubKeyAlgoEdDSA:
		switch curve, _ := key.Curve(); curve {
		case packet.Curve25519, packet.CurveNistP256, packet.CurveBrainpoolP256, packet.CurveSecP256k1:
			return 2 * (2 + 32), false
		default:
			return 2 * (2 + 66), true
		}
	case packet.PubKeyAlgoEd448:
		return 114, true
	case packet.PubKeyAlgoMldsa65Ed25519:
		return 64 + 3309, false
	case packet.PubKeyAlgoMldsa87Ed448:
		return 114 + 4627, true
	case packet.PubKeyAlgoSlhdsaShake128s:
		return 7856, false
	case packet.PubKeyAlgoSlhdsaShake128f:
		return 17088, false
	case packet.PubKeyAlgoSlhdsaShake256s:
		return 29792, true
	}
	return 0, false
}

// appendOnePass appends the one-pass signature packet (RFC 9580, section 5.4).
// Its five-octet length, which no other writer would use for so short a
// packet, flags the stored layout from inside the encryption.
func appendOnePass(dst []byte, hint layout.Hint, algorithm packet.PublicKeyAlgorithm, salt, fingerprint []byte) []byte {
	const sha256ID, sha512ID, lastOnePass = 8, 10, 1
	hashID := byte(sha256ID)
	if hint.SHA512 {
		hashID = sha512ID
	}
	dst = layout.AppendLength(append(dst, layout.TagOnePass), hint.OnePassLen()-6)
	if hint.V6 {
		dst = append(dst, 6, byte(packet.SigTypeBinary), hashID, byte(algorithm), byte(len(salt)))
		dst = append(append(dst, salt...), fingerprint...)
	} else {
		dst = append(dst, 3, byte(packet.SigTypeBinary), hashID, byte(algorithm))
		dst = append(dst, fingerprint[len(fingerprint)-8:]...)
	}
	return append(dst, lastOnePass)
}

// literalHeader returns the header of binary literal data, with no name and no date (RFC 9580, section 5.9).
func literalHeader() []byte { return []byte{'b', 0, 0, 0, 0, 0} }

// innerHead returns the inner stream up to the content's first byte.
func innerHead(g layout.Geometry, sig *packet.Signature) []byte {
	head := appendOnePass(make([]byte, 0, 96), g.Hint, sig.PubKeyAlgo, sig.Salt(), sig.IssuerFingerprint)
	return appendLiteralStart(head, g)
}

func appendLiteralStart(dst []byte, g layout.Geometry) []byte {
	return append(g.Literal().AppendStart(dst, layout.TagLiteral), literalHeader()...)
}

// trailer is a stored message's signature packet, and what it says.
type trailer struct {
	raw   []byte
	sig   *packet.Signature
	label Label
	table *checkpoint.Table
	// unhashedIntact is false if the attributes or the padding, which the
	// signature does not cover directly, are damaged.
	unhashedIntact bool
}

func encodeLabel(label Label, table *checkpoint.Table) []byte {
	value := make([]byte, checkpointsAt, checkpointsAt+len(table.List()))
	value[kindAt] = byte(label.Kind)
	binary.BigEndian.PutUint64(value[sizeAt:], uint64(table.Size))
	copy(value[vaultAt:], label.Vault[:])
	copy(value[versionAt:], label.Version[:])
	value[authorLenAt] = byte(copy(value[authorAt:attrsLenAt], label.Author))
	binary.BigEndian.PutUint16(value[attrsLenAt:], uint16(len(label.Attrs)))
	digest := sha256.Sum256(label.Attrs)
	copy(value[attrsDigestAt:], digest[:])
	return append(value, table.List()...)
}

// signTrailer signs the content that table describes.
func signTrailer(g layout.Geometry, signer *packet.PrivateKey, label Label, table *checkpoint.Table) (*trailer, error) {
	sig := &packet.Signature{
		Version: signer.Version, SigType: packet.SigTypeBinary, PubKeyAlgo: signer.PubKeyAlgo, Hash: g.Hash(),
		CreationTime: signatureTime(signer), IssuerKeyId: &signer.KeyId,
		Notations: []*packet.Notation{{Name: labelNotation, Value: encodeLabel(label, table)}},
	}
	var signed bytes.Buffer
	signed.Grow(g.SignatureLen())
	err := sig.SetSalt(table.Salt)
	if err == nil {
		err = edsig.Sign(sig, table.Final(), signer, &packet.Config{NonDeterministicSignaturesViaNotation: new(false)})
	}
	if err == nil {
		// Sign hides most signers' failures; Serialize notices the missing values.
		err = sig.Serialize(&signed)
	}
	if err != nil {
		return nil, fmt.Errorf("sign with key %016X: %w", signer.KeyId, err)
	}
	body := signed.Bytes()
	switch { // take off the packet's header (RFC 9580, section 4.2.1)
	case body[1] < 192:
		body = body[2:]
	case body[1] < 224:
		body = body[3:]
	default:
		body = body[6:]
	}
	hashed, _, rest, ok := splitSignature(body, g.V6)
	raw := joinSignature(g, hashed, label.Attrs, rest)
	if !ok || raw == nil {
		return nil, fmt.Errorf("%w: key %016X makes signatures of unexpected length", ErrUnsupported, signer.KeyId)
	}
	return &trailer{raw: raw, sig: sig, label: label, table: table, unhashedIntact: true}, nil
}

func countLen(v6 bool) int {
	if v6 {
		return 4
	}
	return 2
}

// splitSignature cuts a signature's body around its unhashed subpackets and
// their count (RFC 9580, section 5.2.3).
func splitSignature(body []byte, v6 bool) (hashed, unhashed, rest []byte, ok bool) {
	width := countLen(v6)
	areaEnd := func(at int) (int, bool) {
		if at+width > len(body) {
			return 0, false
		}
		var count int64
		for _, b := range body[at : at+width] {
			count = count<<8 | int64(b)
		}
		return at + width + int(count), count <= int64(len(body)-at-width)
	}
	hashedEnd, ok := areaEnd(4)
	if !ok {
		return nil, nil, nil, false
	}
	unhashedEnd, ok := areaEnd(hashedEnd)
	if !ok {
		return nil, nil, nil, false
	}
	return body[:hashedEnd], body[hashedEnd+width : unhashedEnd], body[unhashedEnd:], true
}

// paddingHeaderLen is the length of the padding subpacket's length and type.
const paddingHeaderLen = 5 + 1

// joinSignature returns a signature packet of the length that g demands, with
// attrs and zeros as its one unhashed subpacket, or nil if they do not fit.
func joinSignature(g layout.Geometry, hashed, attrs, rest []byte) []byte {
	total, width := g.SignatureLen(), countLen(g.V6)
	unhashedLen := total - 6 - len(hashed) - width - len(rest)
	if unhashedLen < paddingHeaderLen+len(attrs) {
		return nil
	}
	raw := layout.AppendLength(append(make([]byte, 0, total), layout.TagSignature), total-6)
	raw = append(raw, hashed...)
	var count [4]byte
	binary.BigEndian.PutUint32(count[:], uint32(unhashedLen))
	raw = append(raw, count[4-width:]...)
	raw = append(layout.AppendLength(raw, unhashedLen-5), paddingSubpacket)
	raw = append(raw, attrs...)
	return append(raw[:total-len(rest)], rest...)
}

func labelOf(sig *packet.Signature) (value []byte, ok bool) {
	i := slices.IndexFunc(sig.Notations, func(n *packet.Notation) bool { return n.Name == labelNotation })
	if i < 0 {
		return nil, false
	}
	return sig.Notations[i].Value, true
}

var errBadTrailer = corruptf("its end is cut off or damaged")

// parseTrailer parses raw, which has the length that g demands. It does not
// verify the signature.
func parseTrailer(g layout.Geometry, raw []byte) (*trailer, error) {
	hashed, unhashed, rest, ok := splitSignature(raw[6:], g.V6)
	if !ok || raw[0] != layout.TagSignature || len(unhashed) < paddingHeaderLen {
		return nil, errBadTrailer
	}
	p, err := packet.Read(bytes.NewReader(raw))
	sig, ok := p.(*packet.Signature)
	if err != nil || !ok {
		return nil, errBadTrailer
	}
	version, fingerprintLen := 4, 20
	if g.V6 {
		version, fingerprintLen = 6, 32
	}
	value, _ := labelOf(sig)
	if sig.Version != version || sig.Hash != g.Hash() || sig.SigType != packet.SigTypeBinary ||
		len(sig.IssuerFingerprint) != fingerprintLen || len(value) != checkpointsAt+g.CheckpointRoom() {
		return nil, errBadTrailer
	}
	attrsLen, authorLen := int(binary.BigEndian.Uint16(value[attrsLenAt:])), int(value[authorLenAt])
	if value[kindAt] != g.Kind || binary.BigEndian.Uint64(value[sizeAt:]) != uint64(g.Size) || (attrsLen > 0) != g.HasAttrs ||
		attrsLen > min(MaxAttrs, len(unhashed)-paddingHeaderLen) || authorLen > maxAuthorLen {
		return nil, corruptf("its header disagrees with its signature")
	}
	t := &trailer{
		raw: raw, sig: sig,
		label: Label{Kind: Kind(g.Kind), Vault: [16]byte(value[vaultAt:]), Version: [16]byte(value[versionAt:])},
		table: checkpoint.NewTable(g.Hash(), sig.Salt(), g.Size, value[checkpointsAt:]),
	}
	if authorLen > 0 {
		t.label.Author = value[authorAt:][:authorLen]
	}
	if attrsLen > 0 {
		t.label.Attrs = unhashed[paddingHeaderLen:][:attrsLen]
	}
	t.unhashedIntact = sha256.Sum256(t.label.Attrs) == [sha256.Size]byte(value[attrsDigestAt:]) &&
		bytes.Equal(raw, joinSignature(g, hashed, t.label.Attrs, rest))
	return t, nil
}

func (l Label) clone() Label {
	l.Author, l.Attrs = bytes.Clone(l.Author), bytes.Clone(l.Attrs)
	return l
}
