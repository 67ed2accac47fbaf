package openpgp

import (
	"context"
	"errors"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/content"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/stableread"
)

// Packet describes one packet of a message. Its texts are for people and may change.
type Packet struct {
	Depth  int // how many packets it lies within
	Name   string
	Detail string
	KeyID  uint64 // of the recipient or the signer that it names, or 0
}

// Inspect lists the packets of a message or detached signature, and returns the
// trusted key that signed the message, if one did. It looks inside the
// encryption if o.Keyring can open it. Where it can go no further, it returns
// the packets so far with the reason. It does not heed o.AllowUnsigned.
func Inspect(ctx context.Context, src io.ReaderAt, size int64, o Options) ([]Packet, *packet.PublicKey, error) {
	var list []Packet
	note := func(n packets.Note) {
		list = append(list, Packet{Depth: n.Depth, Name: n.Tag.String(), Detail: n.Detail, KeyID: n.KeyID})
	}
	_, signatures, err := readForeign(ctx, io.Discard, src, size, o, content.Options{Hash: true, Note: note})
	if errors.Is(err, errNotEncrypted) {
		list = nil
		signatures, err = readSigned(ctx, io.Discard, stableread.New(src, size).Pass(ctx), note)
	}
	if errors.Is(err, content.ErrDetached) {
		return list, nil, nil
	}
	if err != nil {
		return list, nil, err
	}
	signer, err := chooseSigner(o.Keyring, signatures)
	return list, signer, err
}
