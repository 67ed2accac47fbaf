package openpgp

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/verified"
)

// Reader gives random access to a message's content, and returns no byte before
// it is authenticated. It is safe for concurrent use. All readers of a process
// share one cache of bounded size.
type Reader struct {
	size   int64
	signer *packet.PublicKey
	stored *storedMessage // nil for another writer's message
	closed atomic.Bool

	// One of these serves the content.
	content  []byte // a small stored message
	segments *verified.Reader
	foreign  foreignContent
}

// ReadAt implements [io.ReaderAt]. Damage to a stored message gives an error
// that wraps ErrCorrupt for the segments that it touches; the others still read.
func (r *Reader) ReadAt(p []byte, off int64) (n int, err error) {
	switch {
	case r.closed.Load():
		return 0, fs.ErrClosed
	case off < 0:
		return 0, fmt.Errorf("read at offset %d: %w", off, fs.ErrInvalid)
	case off >= r.size:
		return 0, io.EOF
	}
	within := p[:min(int64(len(p)), r.size-off)]
	switch {
	case len(within) == 0:
	case r.foreign != nil:
		n, err = r.foreign.ReadAt(within, off)
	case r.segments != nil:
		n, err = r.segments.ReadAt(within, off)
	default:
		n = copy(within, r.content[off:])
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Size returns the length of the content.
func (r *Reader) Size() int64 { return r.size }

// Label returns what the signer stated. It reports false unless the message is
// in the stored layout and its signature was verified.
func (r *Reader) Label() (Label, bool) {
	if r.stored == nil || r.signer == nil {
		return Label{}, false
	}
	return r.Claimed(), true
}

// Claimed returns the label as written, even if its signer is unknown. It is
// zero for another writer's message.
func (r *Reader) Claimed() Label {
	if r.stored == nil {
		return Label{}
	}
	return r.stored.trailer.label.clone()
}

// Signer returns the key that signed the message, or nil if it was accepted
// only through Options.AllowUnsigned.
func (r *Reader) Signer() *packet.PublicKey { return r.signer }

// Check reads a stored message from end to end and verifies all of it, its MDC
// or final tag included. It cannot vouch for the session keys wrapped for other
// recipients. Another writer's message was checked in full by Open.
func (r *Reader) Check(ctx context.Context) error {
	if r.closed.Load() {
		return fs.ErrClosed
	}
	if err := ctx.Err(); err != nil || r.stored == nil {
		return err
	}
	return r.stored.check(ctx)
}

// Close frees r's share of the cache and waits for reading ahead to stop. It
// does not close the source. Further calls do nothing.
func (r *Reader) Close() error {
	switch {
	case r.closed.Swap(true):
	case r.foreign != nil:
		return r.foreign.Close()
	case r.segments != nil:
		r.segments.Close()
	}
	return nil
}
