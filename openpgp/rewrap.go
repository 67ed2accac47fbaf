package openpgp

import (
	"fmt"
	"io"
	"io/fs"

	"pgpfs/openpgp/internal/layout"
)

// Rewrap writes to dst the same stored message, readable by the recipients in
// to as well as by those it had, with a new generation (see [NewWriter]). The
// session key, the ciphertext and the signature stay. The ciphertext is copied
// unchecked: damage in it stays, and is still noticed.
//
// Before writing anything, it returns ErrNeedsReencrypt if the message is
// another writer's, or is in version 2 and a recipient cannot read that.
func (r *Reader) Rewrap(dst io.Writer, to []Recipient, generation int) error {
	m := r.stored
	switch {
	case r.closed.Load():
		return fs.ErrClosed
	case m == nil:
		return fmt.Errorf("%w: it is not in the stored layout", ErrNeedsReencrypt)
	case m.header.SEIPDv2 && !allTakeV2(to):
		return fmt.Errorf("%w: a recipient cannot read version 2 encrypted data", ErrNeedsReencrypt)
	}
	wrapped, err := wrapForMissing(m.header.Wrapped, to, m.key, m.header.SEIPDv2)
	if err != nil {
		return err
	}
	hint := m.header.Hint
	hint.Generation = generationOf(generation)
	if err := writeAll(dst, encodeHeader(hint, wrapped)); err != nil {
		return err
	}
	buf := batchPool.Get(maxPending)
	defer buf.Release()
	off := int64(len(m.header.Raw))
	for end := off + m.header.Outer().Len(); off < end; {
		b := buf.B[:min(int64(len(buf.B)), end-off)]
		if err := layout.ReadFull(m.opener.Source, b, off); err != nil {
			return err
		}
		if err := writeAll(dst, b); err != nil {
			return err
		}
		off += int64(len(b))
	}
	return nil
}
