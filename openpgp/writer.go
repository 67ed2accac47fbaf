package openpgp

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/checkpoint"
	"pgpfs/openpgp/internal/layout"
	"pgpfs/openpgp/internal/seipd"
)

// maxPending is how much a Writer gathers before it does any work. A message
// that is no longer reaches its destination in one write.
const maxPending = 32 << 10

var pendingPool = sync.Pool{New: func() any { return new([maxPending]byte) }}

// Writer writes one signed and encrypted message in the stored layout, in
// bounded memory. Its methods must not be called concurrently.
type Writer struct {
	header layout.Header // its Size counts what Write has taken
	key    []byte
	signer *packet.PrivateKey
	label  Label

	pending    *[maxPending]byte // nil while empty
	pendingLen int
	pipeline   pipeline
	ended      bool     // by Close or Abort
	trailer    *trailer // set by a successful Close
}

// NewWriter starts a message for the recipients of env, signed with signer,
// which must be unlocked. It writes nothing yet.
//
// generation, modulo 16, changes the message's length and nothing else. Giving
// each version of a file the next one lets tools that compare only size and
// time see every change.
//
// dst gets one write at a time, in order, possibly from another goroutine and
// after Write has returned, but never after Close or Abort has.
func NewWriter(dst io.Writer, env *Envelope, signer *packet.PrivateKey, label Label, generation int) (*Writer, error) {
	if signer == nil || signer.Encrypted || signer.Dummy() {
		return nil, errors.New("a stored message needs an unlocked signing key")
	}
	hint, err := hintFor(&signer.PublicKey, label, generation)
	if err != nil {
		return nil, err
	}
	salt := make([]byte, hint.SaltLen())
	rand.Read(salt)
	w, err := startWriter(dst, env, hint, signer.PubKeyAlgo, salt, signer.Fingerprint)
	if err == nil {
		w.signer, w.label = signer, label.clone()
	}
	return w, err
}

// startWriter starts a message whose signature will have the given algorithm, salt and issuer.
func startWriter(dst io.Writer, env *Envelope, hint layout.Hint, algorithm packet.PublicKeyAlgorithm, salt, issuer []byte) (*Writer, error) {
	if env == nil || env.key == nil || env.used.Swap(true) {
		return nil, errors.New("each message needs a new envelope from Seal")
	}
	sealer, bodyStart, err := seipd.NewSealer(env.key, env.v2)
	if err != nil {
		return nil, err
	}
	fused := seipd.StreamOf(sealer)
	if fused == nil || hint.SHA512 || !fused.FusesSHA256() {
		fused = nil
	}
	raw := encodeHeader(hint, env.wrapped)
	return &Writer{
		header: layout.Header{Geometry: layout.Geometry{Hint: hint, SEIPDv2: env.v2}, Wrapped: env.wrapped, Raw: raw},
		key:    env.key,
		pipeline: pipeline{
			recorder: checkpoint.NewRecorder(hint.Hash(), salt),
			onePass:  appendOnePass(make([]byte, 0, hint.OnePassLen()), hint, algorithm, salt, issuer),
			literal:  layout.NewFramer(layout.TagLiteral, literalHeader()),
			sealer:   sealer,
			fused:    fused,
			header:   raw,
			outer:    layout.NewFramer(layout.TagSEIPD, bodyStart),
			dst:      dst,
		},
	}, nil
}

// Write adds p to the content. An error from the destination may surface only
// in a later Write, or in Close.
func (w *Writer) Write(p []byte) (int, error) {
	if w.ended {
		return 0, fs.ErrClosed
	}
	if int64(len(p)) > layout.MaxSize-w.header.Size {
		return 0, fmt.Errorf("%w: message too long", ErrLimit)
	}
	total := len(p)
	for w.pipeline.failure() == nil && w.pendingLen+len(p) > maxPending {
		n := w.pipeline.submit(w.pendingBytes(), p)
		w.dropPending()
		p = p[n:]
	}
	if err := w.pipeline.failure(); err != nil {
		return total - len(p), err
	}
	if len(p) > 0 {
		if w.pending == nil {
			w.pending = pendingPool.Get().(*[maxPending]byte)
		}
		w.pendingLen += copy(w.pending[w.pendingLen:], p)
	}
	w.header.Size += int64(total)
	return total, nil
}

func (w *Writer) pendingBytes() []byte {
	if w.pending == nil {
		return nil
	}
	return w.pending[:w.pendingLen]
}

func (w *Writer) dropPending() {
	if w.pending != nil {
		pendingPool.Put(w.pending)
		w.pending, w.pendingLen = nil, 0
	}
}

// Close signs the content and returns once the destination has the whole
// message. It does not close the destination. Further calls return the same result.
func (w *Writer) Close() error {
	return w.closeWith(func(table *checkpoint.Table) (*trailer, error) {
		return signTrailer(w.header.Geometry, w.signer, w.label, table)
	})
}

// closeWith ends the message with the signature that sign returns.
func (w *Writer) closeWith(sign func(*checkpoint.Table) (*trailer, error)) error {
	if w.ended {
		return w.pipeline.failure()
	}
	w.ended = true
	defer w.dropPending()
	return w.pipeline.finish(w.pendingBytes(), func(table *checkpoint.Table) ([]byte, error) {
		t, err := sign(table)
		if err != nil {
			return nil, err
		}
		w.trailer = t
		return t.raw, nil
	})
}

// Abort gives the message up, and returns once the destination is no longer in
// use. After Close it does nothing.
func (w *Writer) Abort() {
	if !w.ended {
		w.ended = true
		w.pipeline.fail(fs.ErrClosed)
		w.pipeline.drain()
		w.dropPending()
	}
}

// Reopen returns a reader of the message that a successful Close completed,
// which src must hold. It needs no keys and does no public-key work, yet every
// read is verified.
func (w *Writer) Reopen(src io.ReaderAt) (*Reader, error) {
	if w.trailer == nil || w.pipeline.failure() != nil {
		return nil, errors.New("reopen of a message that was not completed")
	}
	opener, err := seipd.NewOpener(src, int64(len(w.header.Raw)), w.header.Geometry, w.key)
	if err != nil {
		return nil, err
	}
	m := &storedMessage{header: w.header, key: w.key, opener: opener, trailer: w.trailer}
	return m.newReader(&w.signer.PublicKey, nil), nil
}
