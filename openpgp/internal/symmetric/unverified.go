package symmetric

import (
	"cmp"
	"crypto/cipher"
	"errors"
	"io"
	"slices"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

// This file decrypts a packet that is cut short, for [Data.Unverified].

// newUnverifiedCFB decrypts a [SEIPDv1] packet, whose MDC then follows the
// content. Only the two check octets can tell whether the key is right.
func newUnverifiedCFB(src io.Reader, key SessionKey) (io.Reader, error) {
	block, err := newBlock(key.Cipher, key.Key)
	if err != nil {
		return nil, err
	}
	size := block.BlockSize()
	plain := cipher.StreamReader{S: cipher.NewCFBDecrypter(block, make([]byte, size)), R: src} //nolint:staticcheck // the format's mode
	prefix := make([]byte, size+2)
	if err := packets.ReadFull(plain, prefix); err != nil {
		return nil, err
	}
	if !slices.Equal(prefix[size-2:size], prefix[size:]) {
		return nil, ErrIntegrity
	}
	return plain, nil
}

// nextUnverified returns the next chunk even if its tag is missing or wrong. At
// the end, what is left of the tags may be taken for ciphertext.
func (r *chunkReader) nextUnverified() ([]byte, error) {
	last, err := r.fill()
	if err != nil && !errors.Is(err, fault.ErrCorrupt) {
		return nil, err
	}
	sealed := r.buffer[:min(int64(len(r.buffer)), r.chunkSize+tagSize)]
	if r.ahead = r.buffer[len(sealed):]; last {
		err = cmp.Or(err, io.EOF)
	}
	// A short chunk is followed by whatever the cut has left of the final tag.
	index := r.index
	for extra := 0; extra == 0 || last && extra <= min(tagSize, len(sealed)); extra++ {
		r.index = index
		if plain, openErr := r.open(slices.Clone(sealed[:len(sealed)-extra]), nil); openErr == nil {
			return plain, err
		}
	}
	r.index = index + 1
	plain, modeErr := r.mode.decryptUnverified(r.cipher, r.key, r.nonceOf(index), sealed[:min(int64(len(sealed)), r.chunkSize)])
	return plain, cmp.Or(modeErr, err)
}

// decryptUnverified decrypts the start of a chunk without its tag. An AEAD hands
// out nothing unverified, so this makes its encryption do the work.
func (m Mode) decryptUnverified(c Cipher, key, nonce, ciphertext []byte) ([]byte, error) {
	inner, err := newBlock(c, key)
	if err != nil {
		return nil, err
	}
	block := &reversibleBlock{Block: inner}
	aead, err := modes[m].aead(block)
	if err != nil {
		return nil, err
	}
	// EAX and GCM add a key stream, so encrypting again decrypts. OCB masks a
	// whole block alike in both directions (RFC 7253, section 4.3), so it needs
	// only the cipher reversed, once a first call has derived the nonce's masks.
	if m == ocbMode {
		aead.Seal(nil, nonce, nil, nil)
		block.reversed = true
		ciphertext = ciphertext[:len(ciphertext)-len(ciphertext)%inner.BlockSize()]
	}
	return aead.Seal(nil, nonce, ciphertext, nil)[:len(ciphertext)], nil
}

const ocbMode Mode = 2

type reversibleBlock struct {
	cipher.Block
	reversed bool
}

func (b *reversibleBlock) Encrypt(dst, src []byte) {
	if b.reversed {
		b.Decrypt(dst, src)
	} else {
		b.Block.Encrypt(dst, src)
	}
}
