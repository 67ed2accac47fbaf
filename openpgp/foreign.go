package openpgp

import (
	"context"
	"errors"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/content"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/spool"
	"pgpfs/openpgp/internal/stableread"
)

// Another writer's message has no checkpoints, so it is read whole:
//
//  1. scan lists the session key packets before the encrypted data.
//  2. findSessionKey finds the key under which that data passes its integrity check.
//  3. content.Read parses the plaintext into a spool and hashes it.
//  4. chooseSigner checks the signatures. Only then is the spool handed out.
//
// Step 3 sees only plaintext that is known to be intact. For version 1 data,
// whose check comes last, that takes a pass of its own in step 2. Otherwise
// whoever changed the ciphertext could learn plaintext from how, or how fast,
// parsing it failed, or from the scratch file that it left.

// foreignContent is the verified plaintext of another writer's message.
type foreignContent interface {
	io.ReaderAt
	io.Closer
}

// openForeign verifies a whole message and returns its plaintext, the length of
// that, and its signer, which is nil if o.AllowUnsigned let it pass without one.
func openForeign(ctx context.Context, src io.ReaderAt, size int64, o Options) (foreignContent, int64, *packet.PublicKey, error) {
	plain := spool.New(o.Scratch)
	n, signatures, err := readForeign(ctx, plain, src, size, o, content.Options{Hash: true, NeedSignature: !o.AllowUnsigned})
	var signer *packet.PublicKey
	if err == nil {
		if signer, err = chooseSigner(o.Keyring, signatures); o.AllowUnsigned && lacksSigner(err) {
			err = nil
		}
	}
	if err != nil {
		_ = plain.Close() // the scratch file is unlinked, so nothing is lost
		return nil, 0, nil, err
	}
	return plain, n, signer, nil
}

// Measure returns the length of the plaintext of any encrypted message. It reads
// all of it and checks its integrity, but not its signatures, and needs no
// scratch file. It returns soon after ctx ends.
func Measure(ctx context.Context, src io.ReaderAt, size int64, o Options) (int64, error) {
	n, _, err := readForeign(ctx, io.Discard, src, size, o, content.Options{})
	return n, err
}

// readForeign copies a message's plaintext to dst, which must not release it
// before the signatures have been checked.
func readForeign(ctx context.Context, dst io.Writer, src io.ReaderAt, size int64, o Options, inner content.Options) (int64, []*content.Signature, error) {
	source := stableread.New(src, size)
	outer, err := scan(source.Pass(ctx), inner.Note)
	if err != nil {
		return 0, nil, err
	}
	key, err := findSessionKey(ctx, source, outer, o)
	if err != nil {
		return 0, nil, err
	}
	plain, err := outer.data.Decrypt(key)
	if err != nil {
		return 0, nil, err
	}
	if note := inner.Note; note != nil {
		inner.Note = func(n packets.Note) { n.Depth++; note(n) }
	}
	n, signatures, err := content.Read(ctx, dst, plain, inner)
	if err != nil {
		return 0, nil, err
	}
	if err := outer.finish(); err != nil {
		return 0, nil, err
	}
	return n, signatures, nil
}

// chooseSigner returns the first trusted key that made one of signatures. If
// there is none, it reports an invalid or refused signature in preference to one
// whose signer is merely unknown.
func chooseSigner(ring Keyring, signatures []*content.Signature) (*packet.PublicKey, error) {
	failure := ErrUnsigned
	for i, s := range signatures {
		key, err := checkSignature(ring, s)
		if err == nil {
			return key, nil
		}
		if i == 0 || lacksSigner(failure) && !lacksSigner(err) {
			failure = err
		}
	}
	return nil, failure
}

// checkSignature returns the trusted key that made s.
func checkSignature(ring Keyring, s *content.Signature) (key *packet.PublicKey, err error) {
	if s.Err != nil {
		return nil, s.Err
	}
	for _, h := range s.Hashes() {
		if key, err = acceptSignature(ring, s.Packet, h); !errors.Is(err, ErrCorrupt) {
			break
		}
	}
	return key, err
}
