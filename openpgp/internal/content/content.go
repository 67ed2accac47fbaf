// Package content reads what lies inside a message's encryption: one literal
// data packet, within any mix of compression and signatures (RFC 9580,
// section 10.3).
//
// It makes one pass. The signatures and one-pass signature packets before the
// data say which hashes to start; the data is then copied and hashed; and each
// signature after it is paired with its one-pass packet. A compressed packet is
// read by recursion, under limits on depth and expansion. Checking the
// signatures is left to the caller.
package content

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

// Options says what [Read] does besides copying the data.
type Options struct {
	// Hash asks for the hash that each signature is to be checked against.
	Hash bool
	// NeedSignature stops before the data if no signature or one-pass packet precedes it.
	NeedSignature bool
	// Note, if not nil, is called for each packet.
	Note func(packets.Note)
}

// ErrDetached is the error for signatures that come without any data.
var ErrDetached = fault.Unsupportedf("a detached signature, without the data that it covers")

// Read copies the literal data in r to dst exactly as it is stored, and returns
// its length and its signatures, which are still to be checked.
func Read(ctx context.Context, dst io.Writer, r io.Reader, o Options) (int64, []*Signature, error) {
	p := &parser{Options: o, dst: dst, budget: budget{ctx: ctx}}
	switch err := p.readPackets(packets.NewReader(r), 0); {
	case err != nil:
		return 0, nil, err
	case p.literal == nil && len(p.signatures) > 0:
		return 0, nil, ErrDetached
	case p.literal == nil:
		return 0, nil, fault.Corruptf("it holds no data")
	case len(p.onePasses) > 0:
		return 0, nil, fault.Corruptf("a signature is announced but missing")
	}
	for _, s := range p.signatures {
		if s.Packet != nil {
			s.Packet.Metadata = p.literal // a version 5 signature covers its header
		}
	}
	return p.size, p.signatures, nil
}

// A parser holds what has been read of one message.
type parser struct {
	Options
	dst        io.Writer
	budget     budget
	onePasses  []*digest // one-pass signatures whose packet is yet to come
	signatures []*Signature
	literal    *packet.LiteralData // nil until it has been read
	size       int64
}

func (p *parser) note(depth int, tag packets.Tag, keyID uint64, detail string) {
	if p.Note != nil {
		p.Note(packets.Note{Depth: depth, Tag: tag, KeyID: keyID, Detail: detail})
	}
}

func (p *parser) readPackets(r *packets.Reader, depth int) error {
	for {
		tag, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case tag.Ignorable():
			p.note(depth, tag, 0, "")
		case tag == packets.Signature:
			err = p.readSignature(r, depth)
		case p.literal != nil:
			err = fault.Corruptf("a %v packet follows the data", tag)
		case tag == packets.OnePass:
			err = p.readOnePass(r, depth)
		case tag == packets.Compressed:
			err = p.readCompressed(r, depth)
		case tag == packets.Literal:
			err = p.readLiteral(r, depth)
		case tag == packets.PublicKeySession, tag == packets.PasswordSession:
			err = fault.Unsupportedf("an encrypted message where data or a signature belongs")
		default:
			p.note(depth, tag, 0, "")
			err = fault.Unsupportedf("a %v packet where data or a signature belongs", tag)
		}
		if err != nil {
			return err
		}
	}
}

func (p *parser) checkSignatureCount() error {
	if len(p.onePasses)+len(p.signatures) == MaxSignatures {
		return errTooManySignatures
	}
	return nil
}

func (p *parser) readOnePass(r *packets.Reader, depth int) error {
	if err := p.checkSignatureCount(); err != nil {
		return err
	}
	body, err := r.Body(maxSignatureSize)
	if err != nil {
		return err
	}
	d, keyID := parseOnePass(body)
	p.note(depth, packets.OnePass, keyID, d.String())
	p.onePasses = append(p.onePasses, d)
	return nil
}

func (p *parser) readSignature(r *packets.Reader, depth int) error {
	s, err := readSignature(r)
	if err != nil {
		return err
	}
	p.note(depth, packets.Signature, s.KeyID(), s.String())
	if p.literal == nil {
		if err := p.checkSignatureCount(); err != nil {
			return err
		}
		p.signatures = append(p.signatures, s)
		return nil
	}
	if len(p.onePasses) == 0 {
		return fault.Corruptf("a signature follows the data but was not announced")
	}
	// Signatures should come in the reverse order of their one-pass packets, but
	// any one-pass packet that asked for the same hash will do.
	i := slices.IndexFunc(p.onePasses, s.digest.sameAs)
	if i >= 0 {
		s.digest = p.onePasses[i]
	} else {
		i = len(p.onePasses) - 1
		if s.Err == nil {
			s.Err = fault.Corruptf("a signature differs from its announcement")
		}
	}
	p.onePasses = slices.Delete(p.onePasses, i, i+1)
	p.signatures = append(p.signatures, s)
	return nil
}

// readLiteral reads a literal data packet (section 5.9).
func (p *parser) readLiteral(r *packets.Reader, depth int) error {
	var header [2 + 255 + 4]byte // format, name with its length, date
	if err := packets.ReadFull(r, header[:2]); err != nil {
		return err
	}
	dateAt := 2 + int(header[1])
	if err := packets.ReadFull(r, header[2:dateAt+4]); err != nil {
		return err
	}
	p.literal = &packet.LiteralData{
		Format:   header[0],
		FileName: string(header[2:dateAt]),
		Time:     binary.BigEndian.Uint32(header[dateAt:]),
	}
	digests := append(digestsOf(p.signatures), p.onePasses...)
	if p.NeedSignature && len(digests) == 0 {
		return fault.ErrUnsigned
	}
	dst := p.dst
	if p.Hash {
		dst = io.MultiWriter(dst, startHashing(digests))
	}
	var err error
	if p.size, err = io.Copy(dst, r); err != nil {
		return err
	}
	detail := fmt.Sprintf("format %q, %d bytes", p.literal.Format, p.size)
	if p.literal.FileName != "" {
		detail += fmt.Sprintf(", name %q", p.literal.FileName)
	}
	p.note(depth, packets.Literal, 0, detail)
	return nil
}
