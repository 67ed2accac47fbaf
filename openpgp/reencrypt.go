package openpgp

import (
	"fmt"
	"io"
	"io/fs"

	"pgpfs/openpgp/internal/checkpoint"
)

// Reencrypt writes to dst the same stored message under the new session key in
// env, with a new generation (see [NewWriter]). The content, the label and the
// signature stay, so it needs no signing key. The content is authenticated on
// the way: after an error, discard what dst has received.
//
// Before writing anything, it returns ErrUnsigned unless the message is in the
// stored layout and its signature was verified.
func (r *Reader) Reencrypt(dst io.Writer, env *Envelope, generation int) error {
	m := r.stored
	switch {
	case r.closed.Load():
		return fs.ErrClosed
	case m == nil || r.signer == nil:
		return fmt.Errorf("%w: it has no signature that could be kept", ErrUnsigned)
	}
	hint, sig := m.header.Hint, m.trailer.sig
	hint.Generation = generationOf(generation)
	w, err := startWriter(dst, env, hint, sig.PubKeyAlgo, sig.Salt(), sig.IssuerFingerprint)
	if err != nil {
		return err
	}
	defer w.Abort()
	buf := batchPool.Get(maxPending)
	defer buf.Release()
	if _, err := io.CopyBuffer(w, io.NewSectionReader(r, 0, r.size), buf.B[:min(len(buf.B), batchSize)]); err != nil {
		return err
	}
	return w.closeWith(func(*checkpoint.Table) (*trailer, error) { return m.trailer, nil })
}
