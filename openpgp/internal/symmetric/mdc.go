package symmetric

import (
	"crypto/cipher"
	"crypto/rand"
	"crypto/sha1"
	"crypto/subtle"
	"hash"
	"io"

	"pgpfs/openpgp/internal/cfb"
	"pgpfs/openpgp/internal/packets"
)

// The plaintext of a version 1 packet is a random block, its last two octets
// again, the content, mdcHeader, and the SHA-1 digest of all that.
var mdcHeader = []byte{0xd3, sha1.Size}

const (
	mdcSize = 2 + sha1.Size

	// Most messages are small, so reads start small and grow.
	firstStep = 4 << 10
	lastStep  = 64 << 10
)

// An mdcReader decrypts a [SEIPDv1] packet and checks its digest at the end.
type mdcReader struct {
	src     io.Reader
	decrypt func(p []byte) // takes whole blocks, except in the last call
	digest  hash.Hash
	prefix  int // random octets still to drop
	step    int
	buffer  []byte
	held    []byte // the newest plaintext, which may turn out to be the MDC
}

func newMDCReader(src io.Reader, key SessionKey) (io.Reader, error) {
	block, err := newBlock(key.Cipher, key.Key)
	if err != nil {
		return nil, err
	}
	r := &mdcReader{src: src, digest: sha1.New(), prefix: block.BlockSize() + 2, step: firstStep}
	if key.Cipher.IsAES() {
		fast, err := cfb.New(key.Key)
		var iv [16]byte
		r.decrypt = func(p []byte) { fast.Decrypt(p, p, &iv) }
		return &pieceReader{next: r.nextPiece}, err
	}
	stream := cipher.NewCFBDecrypter(block, make([]byte, block.BlockSize())) //nolint:staticcheck // the format's mode
	r.decrypt = func(p []byte) { stream.XORKeyStream(p, p) }
	return &pieceReader{next: r.nextPiece}, nil
}

func (r *mdcReader) nextPiece() ([]byte, error) {
	if len(r.buffer) < mdcSize+r.step {
		r.buffer = make([]byte, mdcSize+r.step)
	}
	held := copy(r.buffer, r.held)
	n, err := packets.Fill(r.src, r.buffer[held:held+r.step])
	if err != nil {
		return nil, err
	}
	plain := r.buffer[:held+n]
	r.decrypt(plain[held:])
	end := len(plain) - mdcSize
	if end < r.prefix {
		return nil, ErrIntegrity
	}
	r.digest.Write(plain[:end])
	if r.held = plain[end:]; n == r.step {
		r.step = min(4*r.step, lastStep)
	} else {
		r.digest.Write(mdcHeader)
		want := r.digest.Sum([]byte{mdcHeader[0], mdcHeader[1]})
		if subtle.ConstantTimeCompare(want, r.held) != 1 {
			return nil, ErrIntegrity
		}
		err = io.EOF
	}
	plain, r.prefix = plain[r.prefix:end], 0
	return plain, err
}

type mdcWriter struct {
	packet *packets.Writer
	sealer *cfb.Sealer
	buffer []byte
}

// NewMDCWriter starts a [SEIPDv1] packet under an AES key. Close ends it.
func NewMDCWriter(dst io.Writer, key []byte) (io.WriteCloser, error) {
	sealer, err := cfb.NewSealer(key)
	if err != nil {
		return nil, err
	}
	w := &mdcWriter{packet: packets.NewWriter(dst, packets.Protected), sealer: sealer}
	if _, err := w.packet.Write([]byte{1}); err != nil {
		return nil, err
	}
	prefix := make([]byte, 16, 18)
	rand.Read(prefix)
	_, err = w.Write(append(prefix, prefix[14:]...))
	return w, err
}

func (w *mdcWriter) Write(p []byte) (int, error) {
	for written := 0; written < len(p); {
		w.buffer = append(w.buffer[:0], p[written:min(len(p), written+lastStep)]...)
		w.sealer.Encrypt(w.buffer, w.buffer)
		if _, err := w.packet.Write(w.buffer); err != nil {
			return written, err
		}
		written += len(w.buffer)
	}
	return len(p), nil
}

func (w *mdcWriter) Close() error {
	if _, err := w.Write(mdcHeader); err != nil {
		return err
	}
	digest := w.sealer.Sum()
	if _, err := w.Write(digest[:]); err != nil {
		return err
	}
	return w.packet.Close()
}
