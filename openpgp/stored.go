package openpgp

import (
	"bytes"
	"context"
	"crypto/subtle"
	"errors"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"golang.org/x/sync/errgroup"

	"pgpfs/openpgp/internal/budget"
	"pgpfs/openpgp/internal/checkpoint"
	"pgpfs/openpgp/internal/layout"
	"pgpfs/openpgp/internal/seipd"
	"pgpfs/openpgp/internal/verified"
)

// smallMessage is the longest message that is fetched in one read, and whose
// content a Reader simply holds.
const smallMessage = 32 << 10

var smallPool = budget.NewPool(smallMessage, 64)

// storedMessage is a message in the stored layout, with its session key.
type storedMessage struct {
	header  layout.Header
	key     []byte
	opener  *seipd.Opener
	trailer *trailer
}

// openStored is Open for the stored layout. It returns layout.ErrForeign for
// what may be another writer's message.
func openStored(ctx context.Context, src io.ReaderAt, size int64, o Options) (*Reader, error) {
	from, small := src, size > 0 && size <= smallMessage
	if small {
		buf := smallPool.Get(int(size))
		defer buf.Release()
		if err := layout.ReadFull(src, buf.B[:size], 0); err != nil {
			return nil, err
		}
		from = bytes.NewReader(buf.B[:size])
	}
	m, err := unlockStored(ctx, from, size, o.Keyring)
	if err != nil {
		return nil, err
	}
	signer, err := m.authenticate(ctx, o.Keyring)
	if err != nil && (!o.AllowUnsigned || !lacksSigner(err)) {
		return nil, err
	}
	if err := m.opener.CheckEnds(); err != nil {
		return nil, err
	}

	if small {
		content, err := m.readSmall()
		if err != nil {
			return nil, err
		}
		m.opener.Source = src
		return m.newReader(signer, content), nil
	}
	r := m.newReader(signer, nil)
	switch {
	case m.oneSegment():
		_, err = r.segments.ReadAt(make([]byte, min(1, r.size)), 0)
	case signer == nil:
		err = r.Check(ctx)
	default:
		err = nil
	}
	if err != nil {
		r.segments.Close()
		return nil, err
	}
	return r, nil
}

// unlockStored reads the header and finds the session key.
func unlockStored(ctx context.Context, src io.ReaderAt, size int64, ring Keyring) (*storedMessage, error) {
	header, err := layout.ReadHeader(src, size)
	if err != nil {
		return nil, foreignIfCorrupt(err)
	}
	wrapped := make([]WrappedKey, len(header.Wrapped))
	for i, w := range header.Wrapped {
		wrapped[i] = WrappedKey(w)
	}
	key, err := unwrapSessionKey(ctx, ring, wrapped, nil)
	if err != nil {
		return nil, err
	}
	if len(key.Key) != seipd.KeyLen || !header.SEIPDv2 && key.Cipher != packet.CipherAES256 {
		return nil, layout.ErrForeign
	}
	opener, err := seipd.NewOpener(src, int64(len(header.Raw)), header.Geometry, key.Key)
	if err != nil {
		return nil, foreignIfCorrupt(err)
	}
	return &storedMessage{header: header, key: bytes.Clone(key.Key), opener: opener}, nil
}

// foreignIfCorrupt turns ErrCorrupt into layout.ErrForeign. It is for faults that
// are found before the inner flag has been seen, since another writer's message
// may start like a stored one.
func foreignIfCorrupt(err error) error {
	if errors.Is(err, ErrCorrupt) {
		return layout.ErrForeign
	}
	return err
}

func (m *storedMessage) oneSegment() bool { return m.header.Size <= checkpoint.MinSegment }

// authenticate returns the signer, or layout.ErrForeign if m lacks the inner flag.
// That flag is the five-octet length of the one-pass signature packet.
//
// The storage host can see from the reads that follow whether the flag was found.
// In CFB mode it could use that to test a guess at some plaintext, by changing a
// block so that it decrypts to the flag if the guess is right. But such a change
// garbles the next block. So the start of the literal packet, which lies in that
// block, must match too. A version 6 signature has its random salt there instead.
// For such a message every fault is therefore handled alike, by the slow path for
// other writers' messages.
func (m *storedMessage) authenticate(ctx context.Context, ring Keyring) (*packet.PublicKey, error) {
	g := m.header.Geometry
	head := make([]byte, g.ContentAt())
	if err := m.opener.ReadInner(head, 0); err != nil {
		return nil, foreignIfCorrupt(err)
	}
	flag := layout.AppendLength([]byte{layout.TagOnePass}, 0)[:5]
	flagged := subtle.ConstantTimeCompare(head[:len(flag)], flag)&subtle.ConstantTimeCompare(head[g.OnePassLen():], appendLiteralStart(nil, g)) == 1
	switch {
	case g.V6 && !g.SEIPDv2:
		signer, err := m.verifyHeadAndTrailer(ctx, ring, head)
		return signer, foreignIfCorrupt(err)
	case flagged: // the message is ours, and any fault is damage
		return m.verifyHeadAndTrailer(ctx, ring, head)
	}
	return nil, layout.ErrForeign
}

// verifyHeadAndTrailer checks the packets before and after the content, and the
// signature. head is the decrypted start of the inner stream.
func (m *storedMessage) verifyHeadAndTrailer(ctx context.Context, ring Keyring, head []byte) (*packet.PublicKey, error) {
	if m.oneSegment() {
		if err := m.opener.CheckMDC(ctx); err != nil {
			return nil, err
		}
	}
	if err := m.readTrailer(); err != nil {
		return nil, err
	}
	if !m.trailer.unhashedIntact || !bytes.Equal(head, innerHead(m.header.Geometry, m.trailer.sig)) {
		return nil, errBadTrailer
	}
	return m.verify(ring)
}

func (m *storedMessage) readTrailer() (err error) {
	g := m.header.Geometry
	raw := make([]byte, g.SignatureLen())
	if err := m.opener.ReadInner(raw, g.SignatureAt()); err != nil {
		return err
	}
	m.trailer, err = parseTrailer(g, raw)
	return err
}

// verify checks the signature from the last checkpoint, which makes the label
// and every checkpoint authentic.
func (m *storedMessage) verify(ring Keyring) (*packet.PublicKey, error) {
	sig, h := m.trailer.sig, m.trailer.table.Final()
	signer, err := acceptSignature(ring, sig, h)
	// go-crypto skips the digest's first two bytes in a version 4 signature.
	if err == nil && !bytes.HasPrefix(h.Sum(nil), sig.HashTag[:]) {
		return nil, corruptf("bad signature")
	}
	return signer, err
}

// readSmall returns the verified content of a message of one segment.
func (m *storedMessage) readSmall() ([]byte, error) {
	content := make([]byte, m.header.Size)
	if err := m.opener.ReadContent(content, 0); err != nil {
		return nil, err
	}
	h := m.trailer.table.NewHasher()
	h.Write(content)
	if !m.trailer.table.Ends(0, h) {
		return nil, corruptf("its content is not what was signed")
	}
	return content, nil
}

// newReader returns a reader of m. content is all of it, verified, or nil.
func (m *storedMessage) newReader(signer *packet.PublicKey, content []byte) *Reader {
	r := &Reader{size: m.header.Size, signer: signer, stored: m, content: content}
	switch {
	case content != nil:
	case m.oneSegment():
		r.segments = verified.NewReader(m.opener, m.trailer.table)
	default:
		r.segments = verified.NewReader(m.opener.SkippingTags(), m.trailer.table)
	}
	return r
}

// check reads the whole message again.
func (m *storedMessage) check(ctx context.Context) error {
	if err := m.recheckHeadAndTrailer(); err != nil {
		return err
	}
	segments := verified.NewReader(m.opener, m.trailer.table)
	defer segments.Close()
	if m.oneSegment() {
		if err := m.opener.CheckMDC(ctx); err != nil {
			return err
		}
		return segments.Check(ctx)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return m.opener.CheckMDC(ctx) })
	group.Go(func() error { return segments.Check(ctx) })
	return group.Wait()
}

// recheckHeadAndTrailer checks that everything before and after the content is
// still as it was when m was opened.
func (m *storedMessage) recheckHeadAndTrailer() error {
	g := m.header.Geometry
	header, err := layout.ReadHeader(m.opener.Source, int64(len(m.header.Raw))+g.Outer().Len())
	if err != nil && !errors.Is(err, layout.ErrForeign) {
		return err
	}
	if err != nil || header.Geometry != g || !bytes.Equal(header.Raw, m.header.Raw) {
		return corruptf("its header changed while open")
	}
	// Version 2's salt is read only when an Opener is made.
	opener, err := seipd.NewOpener(m.opener.Source, int64(len(header.Raw)), g, m.key)
	if err != nil {
		return err
	}
	for at, want := range map[int64][]byte{0: innerHead(g, m.trailer.sig), g.SignatureAt(): m.trailer.raw} {
		got := make([]byte, len(want))
		if err := opener.ReadInner(got, at); err != nil {
			return err
		}
		if !bytes.Equal(got, want) {
			return corruptf("its signature changed while open")
		}
	}
	return opener.CheckEnds()
}
