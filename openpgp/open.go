package openpgp

import (
	"context"
	"errors"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/layout"
)

// Peek reads the header of the message of the given size in src, without a key.
// For up to ten Curve25519 recipients that takes one small read. It fails only
// if src does, or if the message claims the stored layout and cannot be whole.
func Peek(src io.ReaderAt, size int64) (Header, error) {
	h, err := layout.ReadHeader(src, size)
	if errors.Is(err, layout.ErrForeign) {
		return Header{}, nil
	}
	if err != nil {
		return Header{}, err
	}
	recipients := make([]uint64, len(h.Wrapped))
	for i, w := range h.Wrapped {
		recipients[i] = w.KeyID
	}
	return Header{
		Stored: true, Kind: Kind(h.Kind), HasAttrs: h.HasAttrs, Size: h.Size,
		Generation: int(h.Generation), Recipients: recipients, SEIPDv2: h.SEIPDv2,
	}, nil
}

// Open authenticates the message of the given size in src, and returns a reader
// of its content. src must stay open, and allow concurrent reads, until the
// Reader is closed. ctx covers only this call.
//
// A stored message of up to 1 MiB is checked whole. Of a longer one only the
// signature is checked now, and each segment when it is read. Any other
// writer's message is decrypted and checked in one pass.
func Open(ctx context.Context, src io.ReaderAt, size int64, o Options) (*Reader, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	r, err := openStored(ctx, src, size, o)
	if !errors.Is(err, layout.ErrForeign) {
		return r, err
	}
	if o.Keyring != nil {
		o.Keyring = foreignKeyring{o.Keyring, src}
	}
	content, n, signer, err := openForeign(ctx, src, size, o)
	if err != nil {
		return nil, err
	}
	return &Reader{size: n, signer: signer, foreign: content}, nil
}

// foreignKeyring refuses a stored message whose header was damaged or stripped,
// and which would now pass for another writer's. Reading it that way would drop
// its kind and attributes. A regular file without attributes has nothing to lose,
// so it is accepted if a tool has clearly re-encoded it, for example in armor.
type foreignKeyring struct {
	Keyring
	src io.ReaderAt
}

func (k foreignKeyring) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	if value, ok := labelOf(sig); ok {
		plain := len(value) >= checkpointsAt && Kind(value[kindAt]) == File && value[attrsLenAt]|value[attrsLenAt+1] == 0
		if !plain || layout.ResemblesStored(k.src) {
			return nil, corruptf("its header or framing was changed")
		}
	}
	return k.Keyring.Verifier(sig)
}
