package verified

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	"sync"

	"pgpfs/openpgp/internal/checkpoint"
)

const (
	minPiece = 8 << 10
	// maxPieces keeps a file's proofs to 8 MiB until pieces reach blockSize, at 64 GiB.
	maxPieces = 1 << 19
)

// prover makes and checks the proofs of a file's pieces.
//
// A proof is the hash's state after the piece, which a pass gets for nothing.
// But a segment too large for the cache is always read twice, so there a proof
// is a GMAC under a key of this reader's own, which checks several times
// faster. Tags never leave memory, so repeating a nonce reveals nothing.
type prover struct {
	table    *checkpoint.Table
	piece    int
	proofLen int
	mac      cipher.AEAD // nil where proofs are states
	hashers  sync.Pool
}

// hasher is one goroutine's working memory.
type hasher struct {
	*checkpoint.Hasher
	nonce [12]byte
	tag   [16]byte
}

func newProver(table *checkpoint.Table) prover {
	if cacheable(table) {
		return prover{table: table, piece: minPiece, proofLen: len(table.Before(0))}
	}
	piece := minPiece
	for piece < blockSize && table.Size/int64(piece) > maxPieces {
		piece *= 2
	}
	var key [32]byte
	rand.Read(key[:])
	block, err := aes.NewCipher(key[:])
	if err != nil {
		panic(err) // the key's length is right
	}
	mac, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // and so is the block's
	}
	return prover{table: table, piece: piece, proofLen: mac.Overhead(), mac: mac}
}

func (p *prover) hasher() *hasher {
	if h, ok := p.hashers.Get().(*hasher); ok {
		return h
	}
	return &hasher{Hasher: p.table.NewHasher()}
}

// listLen returns room for the proofs of n bytes. The state after the
// content's last piece may be longer than the others, by less than a block.
func (p *prover) listLen(n int64) int {
	return int((n+int64(p.piece)-1)/int64(p.piece))*p.proofLen + 2*p.table.Hash.Size()
}

// appendProof appends the proof of the piece at off, which h has just taken in.
func (p *prover) appendProof(dst []byte, h *hasher, piece []byte, off int64) []byte {
	if p.mac == nil {
		return append(dst, h.State()...)
	}
	binary.BigEndian.PutUint64(h.nonce[:], uint64(off))
	return p.mac.Seal(dst, h.nonce[:], nil, piece)
}

// holds reports whether b, whole pieces of segment i from off, matches the segment's proofs.
func (p *prover) holds(h *hasher, i int, proofs, b []byte, off int64) bool {
	start, _ := p.table.Bounds(i)
	index := int((off - start) / int64(p.piece))
	if p.mac == nil {
		before := p.table.Before(i)
		if index > 0 {
			before = proofs[(index-1)*p.proofLen:][:p.proofLen]
		}
		h.Resume(before, off)
		h.Write(b)
		last := index + (len(b)-1)/p.piece
		return bytes.HasPrefix(proofs[last*p.proofLen:], h.State())
	}
	for ; len(b) > 0; index++ {
		n := min(len(b), p.piece)
		if subtle.ConstantTimeCompare(p.appendProof(h.tag[:0], h, b[:n], off), proofs[index*p.proofLen:][:p.proofLen]) != 1 {
			return false
		}
		b, off = b[n:], off+int64(n)
	}
	return true
}
