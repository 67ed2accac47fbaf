package symmetric

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"slices"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

// MaxChunk is the largest AEAD chunk that is read, which is the largest that
// GnuPG has ever written. A chunk must be held whole until its tag is checked.
const MaxChunk = 128 << 20

// chunkReader decrypts a series of chunks, each with its tag, and checks a final tag
// that covers their total length.
type chunkReader struct {
	*Data
	aead   cipher.AEAD
	key    []byte
	nonce  []byte // of chunk 0
	index  uint64
	total  uint64
	buffer []byte
	ahead  []byte // what follows the last chunk: the next one's start or the final tag
}

func (d *Data) newChunkReader(key []byte) (io.Reader, error) {
	size := d.cipher.KeySize()
	if len(key) != size {
		return nil, ErrIntegrity
	}
	nonce := d.salt
	if d.Format == SEIPDv2 {
		derived, err := hkdf.Key(sha256.New, key, d.salt, string(d.header), size+d.mode.nonceSize()-8)
		if err != nil {
			return nil, err
		}
		key, nonce = derived[:size], slices.Concat(derived[size:], make([]byte, 8))
	}
	aead, err := d.mode.newAEAD(d.cipher, key)
	chunks := &chunkReader{Data: d, aead: aead, key: key, nonce: nonce}
	if d.Unverified {
		return &pieceReader{next: chunks.nextUnverified}, err
	}
	return &pieceReader{next: chunks.nextChunk}, err
}

func (r *chunkReader) nextChunk() ([]byte, error) {
	last, err := r.fill()
	if err != nil {
		return nil, err
	}
	end := len(r.buffer) - tagSize
	if end < 0 {
		return nil, ErrIntegrity
	}
	var plain []byte
	if r.ahead = r.buffer[end:]; end > 0 {
		if plain, err = r.open(r.buffer[:end], nil); err != nil {
			return nil, err
		}
		r.total += uint64(len(plain))
	}
	if last {
		if _, err = r.open(r.ahead, binary.BigEndian.AppendUint64(nil, r.total)); err != nil {
			return nil, err
		}
		err = io.EOF
	}
	return plain, err
}

// fill reads a chunk, its tag and one tag more. The buffer grows with the data
// and not with the size that the header claims.
func (r *chunkReader) fill() (last bool, err error) {
	want := int(min(r.chunkSize, MaxChunk+1)) + 2*tagSize
	r.buffer = append(r.buffer[:0], r.ahead...)
	for have := len(r.buffer); have < want; have = len(r.buffer) {
		size := min(want, max(4*have, firstStep, cap(r.buffer)))
		if size > cap(r.buffer) {
			r.buffer = append(make([]byte, 0, size), r.buffer...)
		}
		n, err := packets.Fill(r.body, r.buffer[have:size])
		if r.buffer = r.buffer[:have+n]; err != nil || have+n < size {
			return true, err
		}
	}
	if r.chunkSize > MaxChunk {
		return false, fault.Limitf("an encrypted chunk is larger than %s", formatSize(MaxChunk))
	}
	return false, nil
}

func (r *chunkReader) nonceOf(index uint64) []byte {
	nonce := slices.Clone(r.nonce)
	counter := nonce[len(nonce)-8:]
	binary.BigEndian.PutUint64(counter, binary.BigEndian.Uint64(counter)^index)
	return nonce
}

// open decrypts the next chunk in place.
func (r *chunkReader) open(sealed, suffix []byte) ([]byte, error) {
	if len(sealed) < tagSize {
		return nil, ErrIntegrity
	}
	nonce := r.nonceOf(r.index)
	associated := slices.Clone(r.header)
	if r.Format == LibreAEAD {
		associated = binary.BigEndian.AppendUint64(associated, r.index)
	}
	r.index++
	plain, err := r.aead.Open(sealed[:0], nonce, sealed, append(associated, suffix...))
	if err != nil {
		return nil, ErrIntegrity
	}
	return plain, nil
}
