package verified

import (
	"bytes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"sync"

	"pgpfs/openpgp/internal/checkpoint"
	"pgpfs/openpgp/internal/ephemeral"
)

const (
	minPiece = 8 << 10
	// maxPieces keeps a file's digests to 8 MiB until pieces reach blockSize, at 64 GiB.
	maxPieces = 1 << 19
)

// digester makes and checks the digests of a file's pieces.
//
// Usually a piece's digest is the state of the signature's hash after it, which
// verifying the segment yields at no cost. But a segment too large for the cache
// is always read twice, so there the digest is a GMAC under a random key, which
// is several times faster to check. The tags never leave memory, so repeating a
// nonce reveals nothing.
type digester struct {
	table     *checkpoint.Table
	pieceLen  int
	digestLen int
	mac       cipher.AEAD // nil where the digests are hash states
	hashers   sync.Pool
}

// hasher is one goroutine's working memory.
type hasher struct {
	*checkpoint.Hasher
	nonce [12]byte
	tag   [16]byte
}

func newDigester(table *checkpoint.Table) digester {
	if cacheable(table) {
		return digester{table: table, pieceLen: minPiece, digestLen: len(table.Before(0))}
	}
	piece := minPiece
	for piece < blockSize && table.Size/int64(piece) > maxPieces {
		piece *= 2
	}
	mac := ephemeral.NewGCM()
	return digester{table: table, pieceLen: piece, digestLen: mac.Overhead(), mac: mac}
}

func (d *digester) hasher() *hasher {
	if h, ok := d.hashers.Get().(*hasher); ok {
		return h
	}
	return &hasher{Hasher: d.table.NewHasher()}
}

// listLen returns room for the digests of n bytes. The state after the
// content's last piece may be longer than the others, by less than a block.
func (d *digester) listLen(n int64) int {
	return int((n+int64(d.pieceLen)-1)/int64(d.pieceLen))*d.digestLen + 2*d.table.Hash.Size()
}

// appendDigest appends the digest of the piece at off, which h has just taken in.
func (d *digester) appendDigest(dst []byte, h *hasher, piece []byte, off int64) []byte {
	if d.mac == nil {
		return append(dst, h.State()...)
	}
	binary.BigEndian.PutUint64(h.nonce[:], uint64(off))
	return d.mac.Seal(dst, h.nonce[:], nil, piece)
}

// matches reports whether b, which is whole pieces of segment i from off,
// agrees with the segment's digests.
func (d *digester) matches(h *hasher, i int, digests, b []byte, off int64) bool {
	start, _ := d.table.Bounds(i)
	index := int((off - start) / int64(d.pieceLen))
	if d.mac == nil {
		before := d.table.Before(i)
		if index > 0 {
			before = digests[(index-1)*d.digestLen:][:d.digestLen]
		}
		h.Resume(before, off)
		h.Write(b)
		last := index + (len(b)-1)/d.pieceLen
		return bytes.HasPrefix(digests[last*d.digestLen:], h.State())
	}
	for ; len(b) > 0; index++ {
		n := min(len(b), d.pieceLen)
		if subtle.ConstantTimeCompare(d.appendDigest(h.tag[:0], h, b[:n], off), digests[index*d.digestLen:][:d.digestLen]) != 1 {
			return false
		}
		b, off = b[n:], off+int64(n)
	}
	return true
}
