package openpgp

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/cleartext"
	"pgpfs/openpgp/internal/content"
	"pgpfs/openpgp/internal/dearmor"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/spool"
)

// VerifyDetached checks a binary or armored signature over data and returns the
// trusted key that made it. Of several signatures, one good one is enough.
func VerifyDetached(signature, data io.Reader, ring Keyring) (*packet.PublicKey, error) {
	binary, err := dearmor.NewReader(signature)
	if err != nil {
		return nil, err
	}
	signatures, err := content.ReadDetached(binary, data)
	if err != nil {
		return nil, err
	}
	return chooseSigner(ring, signatures)
}

// Verify checks a message that is signed but not encrypted, as cleartext or as
// packets. If a trusted key signed it, Verify writes the signed data to
// dst and returns that key. It does not heed o.AllowUnsigned.
func Verify(ctx context.Context, dst io.Writer, message io.Reader, o Options) (*packet.PublicKey, error) {
	plain := spool.New(o.Scratch)
	defer plain.Close()
	signatures, err := readSigned(ctx, plain, message, nil)
	if err != nil {
		return nil, err
	}
	signer, err := chooseSigner(o.Keyring, signatures)
	if err != nil {
		return nil, err
	}
	if _, err := io.Copy(dst, io.NewSectionReader(plain, 0, plain.Size())); err != nil {
		return nil, err
	}
	return signer, nil
}

// readSigned copies the data of an unencrypted message to dst. note may be nil.
func readSigned(ctx context.Context, dst io.Writer, message io.Reader, note func(packets.Note)) ([]*content.Signature, error) {
	decoded, err := dearmor.DecodeUTF16(message)
	if err != nil {
		return nil, err
	}
	in := bufio.NewReaderSize(decoded, dearmor.MaxPreamble)
	head, err := in.Peek(dearmor.MaxPreamble)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if dearmor.IsBinary(head) || !cleartext.Begins(head) {
		binary, err := dearmor.NewReader(in)
		if err != nil {
			return nil, err
		}
		_, signatures, err := content.Read(ctx, dst, binary, content.Options{Hash: true, Note: note})
		return signatures, err
	}

	text, armored, err := cleartext.Read(in)
	if err != nil {
		return nil, err
	}
	binary, err := dearmor.NewReader(bytes.NewReader(armored))
	if err != nil {
		return nil, err
	}
	signatures, err := content.ReadDetached(binary, bytes.NewReader(text))
	if err != nil {
		return nil, err
	}
	for _, s := range signatures {
		if s.Packet != nil {
			s.Packet.Metadata = cleartext.Header()
		}
	}
	if note != nil {
		note(packets.Note{Tag: packets.Literal, Detail: fmt.Sprintf("cleartext, %d bytes", len(text))})
		for _, s := range signatures {
			note(packets.Note{Tag: packets.Signature, KeyID: s.KeyID(), Detail: s.String()})
		}
	}
	_, err = dst.Write(append(text, '\n'))
	return signatures, err
}
