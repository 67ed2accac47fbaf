// Package content reads what lies inside a message's encryption: one literal
// data packet, within any mix of compression and signatures (RFC 9580,
// section 10.3).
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
	// NeedSignature stops before the data if no signature has been announced.
	NeedSignature bool
	// Note, if not nil, is told of each packet.
	Note func(packets.Note)
}

// ErrDetached is the error for signatures that come without any data.
var ErrDetached = fault.Unsupportedf("a detached signature, without the data that it covers")

// Read copies the literal data in r to dst exactly as it is stored, and returns
// its length and its signatures, which are still to be checked.
func Read(ctx context.Context, dst io.Writer, r io.Reader, o Options) (int64, []*Signature, error) {
	w := &walker{Options: o, dst: dst, budget: budget{ctx: ctx}}
	switch err := w.walk(packets.NewReader(r), 0); {
	case err != nil:
		return 0, nil, err
	case w.literal == nil && len(w.signatures) > 0:
		return 0, nil, ErrDetached
	case w.literal == nil:
		return 0, nil, fault.Corruptf("it holds no data")
	case len(w.announced) > 0:
		return 0, nil, fault.Corruptf("a signature is announced but missing")
	}
	for _, s := range w.signatures {
		if s.Packet != nil {
			s.Packet.Metadata = w.literal // version 5 signs it
		}
	}
	return w.size, w.signatures, nil
}

type walker struct {
	Options
	dst        io.Writer
	budget     budget
	announced  []*digest // one-pass signatures whose packet is yet to come
	signatures []*Signature
	literal    *packet.LiteralData // nil until it has been read
	size       int64
}

func (w *walker) note(depth int, tag packets.Tag, keyID uint64, detail string) {
	if w.Note != nil {
		w.Note(packets.Note{Depth: depth, Tag: tag, KeyID: keyID, Detail: detail})
	}
}

func (w *walker) walk(r *packets.Reader, depth int) error {
	for {
		tag, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case tag.Ignorable():
			w.note(depth, tag, 0, "")
		case tag == packets.Signature:
			err = w.signature(r, depth)
		case w.literal != nil:
			err = fault.Corruptf("a %v packet follows the data", tag)
		case tag == packets.OnePass:
			err = w.onePass(r, depth)
		case tag == packets.Compressed:
			err = w.compressed(r, depth)
		case tag == packets.Literal:
			err = w.data(r, depth)
		case tag == packets.PublicKeySession, tag == packets.PasswordSession:
			err = fault.Unsupportedf("an encrypted message where data or a signature belongs")
		default:
			w.note(depth, tag, 0, "")
			err = fault.Unsupportedf("a %v packet where data or a signature belongs", tag)
		}
		if err != nil {
			return err
		}
	}
}

func (w *walker) roomForSignature() error {
	if len(w.announced)+len(w.signatures) == MaxSignatures {
		return errTooManySignatures
	}
	return nil
}

func (w *walker) onePass(r *packets.Reader, depth int) error {
	if err := w.roomForSignature(); err != nil {
		return err
	}
	body, err := r.Body(maxSignatureSize)
	if err != nil {
		return err
	}
	d, keyID := parseOnePass(body)
	w.note(depth, packets.OnePass, keyID, d.String())
	w.announced = append(w.announced, d)
	return nil
}

func (w *walker) signature(r *packets.Reader, depth int) error {
	s, err := readSignature(r)
	if err != nil {
		return err
	}
	w.note(depth, packets.Signature, s.KeyID(), s.String())
	if w.literal == nil {
		if err := w.roomForSignature(); err != nil {
			return err
		}
		w.signatures = append(w.signatures, s)
		return nil
	}
	if len(w.announced) == 0 {
		return fault.Corruptf("a signature follows the data but was not announced")
	}
	// Signatures should come in the reverse order of their announcements, but
	// any that was hashed the same way will do.
	i := slices.IndexFunc(w.announced, s.digest.sameAs)
	if i >= 0 {
		s.digest = w.announced[i]
	} else {
		i = len(w.announced) - 1
		if s.Err == nil {
			s.Err = fault.Corruptf("a signature differs from its announcement")
		}
	}
	w.announced = slices.Delete(w.announced, i, i+1)
	w.signatures = append(w.signatures, s)
	return nil
}

// data reads a literal data packet (section 5.9).
func (w *walker) data(r *packets.Reader, depth int) error {
	var header [2 + 255 + 4]byte // format, name with its length, date
	if err := packets.ReadFull(r, header[:2]); err != nil {
		return err
	}
	dateAt := 2 + int(header[1])
	if err := packets.ReadFull(r, header[2:dateAt+4]); err != nil {
		return err
	}
	w.literal = &packet.LiteralData{
		Format:   header[0],
		FileName: string(header[2:dateAt]),
		Time:     binary.BigEndian.Uint32(header[dateAt:]),
	}
	digests := append(digestsOf(w.signatures), w.announced...)
	if w.NeedSignature && len(digests) == 0 {
		return fault.ErrUnsigned
	}
	dst := w.dst
	if w.Hash {
		dst = io.MultiWriter(dst, startHashing(digests))
	}
	var err error
	if w.size, err = io.Copy(dst, r); err != nil {
		return err
	}
	detail := fmt.Sprintf("format %q, %d bytes", w.literal.Format, w.size)
	if w.literal.FileName != "" {
		detail += fmt.Sprintf(", name %q", w.literal.FileName)
	}
	w.note(depth, packets.Literal, 0, detail)
	return nil
}
