package layout

import (
	"crypto"

	"pgpfs/openpgp/internal/checkpoint"
)

const (
	// AttrsRoom is the space for attributes in a message that has any.
	AttrsRoom = 8000
	// LiteralHeaderLen is the length of a literal packet's format, empty name and date.
	LiteralHeaderLen = 6
	// MaxSize bounds the plaintext, so that no offset overflows.
	MaxSize = 1 << 60

	// signatureRoom covers every field of a signature but the attributes, the
	// checkpoints and the algorithm's own values.
	signatureRoom = 240
	minValueRoom  = 80

	// TagLen is the length of an AEAD tag.
	TagLen = 16
	// PrefixLen is the length of what version 1 encrypted data puts before the
	// plaintext (RFC 9580, section 5.13.1).
	PrefixLen = 18
	// MDCLen is the length of what it puts after.
	MDCLen = 22
	// V2HeaderLen is the length of the version, cipher, mode, chunk size and
	// salt of version 2 encrypted data (RFC 9580, section 5.13.2).
	V2HeaderLen = 36
)

// ClassFor returns the least class with room for n bytes of signature values.
func ClassFor(n int) uint8 {
	var class uint8
	for minValueRoom<<class < n {
		class++
	}
	return class
}

// Hash is the signature's hash function.
func (h Hint) Hash() crypto.Hash {
	if h.SHA512 {
		return crypto.SHA512
	}
	return crypto.SHA256
}

// SaltLen is the length of the signature's salt (RFC 9580, section 9.5).
func (h Hint) SaltLen() int {
	if !h.V6 {
		return 0
	}
	return h.Hash().Size() / 2
}

// OnePassLen is the length of the one-pass signature packet (RFC 9580, section 5.4).
func (h Hint) OnePassLen() int {
	if h.V6 {
		return 6 + 38 + h.SaltLen()
	}
	return 6 + 13
}

// Geometry gives the place of every part of a stored message. Its inner stream
// is what is encrypted: one-pass signature, literal data and signature.
type Geometry struct {
	Hint
	SEIPDv2 bool
	Size    int64 // of the content
}

// Literal is the framing of the literal data packet, which starts at OnePassLen.
func (g Geometry) Literal() Framing { return Framing(LiteralHeaderLen + g.Size) }

// ContentAt is the offset of the content's first byte in the inner stream.
func (g Geometry) ContentAt() int64 {
	return int64(g.OnePassLen()) + g.Literal().position(0) + LiteralHeaderLen
}

// SignatureAt is the offset of the signature packet in the inner stream.
func (g Geometry) SignatureAt() int64 { return int64(g.OnePassLen()) + g.Literal().Len() }

// CheckpointRoom is the length of the padded list of checkpoints.
func (g Geometry) CheckpointRoom() int { return checkpoint.Room(g.Hash(), g.SaltLen(), g.Size) }

// SignatureLen is the length of the padded signature packet.
func (g Geometry) SignatureLen() int {
	n := 6 + signatureRoom + g.CheckpointRoom() + minValueRoom<<g.Class
	if g.HasAttrs {
		n += AttrsRoom
	}
	return n
}

// InnerLen is the length of the inner stream.
func (g Geometry) InnerLen() int64 { return g.SignatureAt() + int64(g.SignatureLen()) }

// Outer is the framing of the encrypted data packet.
func (g Geometry) Outer() Framing {
	n := g.InnerLen()
	if g.SEIPDv2 {
		return Framing(V2HeaderLen + n + (n+Chunk-1)/Chunk*TagLen + TagLen)
	}
	return Framing(1 + PrefixLen + n + MDCLen)
}

// solve sets Size to the one that gives the framing outer, if any does. Outer
// grows strictly with Size, so bisection finds it.
func (g *Geometry) solve(outer Framing) bool {
	for lo, hi := int64(0), min(int64(outer), MaxSize); lo <= hi; {
		g.Size = lo + (hi-lo)/2
		switch got := g.Outer(); {
		case got < outer:
			lo = g.Size + 1
		case got > outer:
			hi = g.Size - 1
		default:
			return true
		}
	}
	return false
}
