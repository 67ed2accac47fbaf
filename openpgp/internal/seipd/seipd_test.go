package seipd

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"pgpfs/openpgp/internal/cfb"
	"pgpfs/openpgp/internal/layout"
)

// island is a huge message that is all zeros but for a few bytes.
type island struct {
	at   int64
	data []byte
}

func (s island) ReadAt(p []byte, off int64) (int, error) {
	for i := range p {
		p[i] = 0
		if at := off + int64(i) - s.at; at >= 0 && at < int64(len(s.data)) {
			p[i] = s.data[at]
		}
	}
	return len(p), nil
}

// framed puts a partial length before each chunk that starts in b, which lies
// at off in a body, and returns where the result lies in the packet.
func framed(b []byte, off int64) (out []byte, at int64) {
	for i, c := range b {
		if (off+int64(i))%layout.Chunk == 0 {
			out = append(out, 0xEC)
		}
		out = append(out, c)
	}
	return out, 1 + (off+layout.Chunk-1)/layout.Chunk + off
}

// The test encrypts one stretch far into a message, with arithmetic of its own.
func TestReadContentFarIn(t *testing.T) {
	key, want := bytes.Repeat([]byte{7}, KeyLen), bytes.Repeat([]byte("0123456789"), 1000)
	for _, off := range []int64{1<<31 - 5000, 1<<32 - 5000, 5 << 30, 1 << 45} {
		for _, v2 := range []bool{false, true} {
			g := layout.Geometry{SEIPDv2: v2, Size: 1 << 46}
			literal, at := framed(want, off+layout.LiteralHeaderLen)
			at += int64(g.OnePassLen())
			var body []byte
			if v2 {
				index := at / layout.Chunk
				inner := make([]byte, 4*layout.Chunk)
				copy(inner[at%layout.Chunk:], literal)
				chunks, err := newChunkCipher(key, make([]byte, 32))
				if err != nil {
					t.Fatal(err)
				}
				for i := range int64(4) {
					nonce := binary.BigEndian.AppendUint64(chunks.iv[:], uint64(index+i))
					body = chunks.aead.Seal(body, nonce, inner[i*layout.Chunk:][:layout.Chunk], chunkData)
				}
				at = layout.V2HeaderLen + index*sealedChunk
			} else {
				at += layout.PrefixLen
				block, err := aes.NewCipher(key)
				if err != nil {
					t.Fatal(err)
				}
				body = append(make([]byte, 16+at%16), literal...)
				cipher.NewCFBEncrypter(block, body[:16]).XORKeyStream(body[16:], body[16:]) //nolint:staticcheck // OpenPGP's mode
				at = 1 + at/16*16 - 16
			}
			packet, at := framed(body, at)
			opener, err := NewOpener(island{data: []byte{layout.TagSEIPD, 0xEC}}, 0, g, key)
			if err != nil {
				t.Fatal(err)
			}
			opener.Source = island{at, packet}
			for _, opener := range []*Opener{opener, opener.SkippingTags()} {
				got := make([]byte, len(want))
				if err := opener.ReadContent(got, off); err != nil || !bytes.Equal(got, want) {
					t.Errorf("v2 %v: wrong content at %d (%v)", v2, off, err)
				}
			}
		}
	}
}

func TestSkippingTagsReadsEveryRange(t *testing.T) {
	key, g := bytes.Repeat([]byte{7}, KeyLen), layout.Geometry{SEIPDv2: true, Size: 3 * window}
	inner, random := make([]byte, g.InnerLen()), rand.New(rand.NewPCG(1, 2))
	_, _ = rand.NewChaCha8([32]byte{}).Read(inner)
	sealer, start, err := NewSealer(key, true)
	if err != nil {
		t.Fatal(err)
	}
	framer := layout.NewFramer(layout.TagSEIPD, start)
	opener, err := NewOpener(bytes.NewReader(framer.Append(nil, sealer.Append(nil, inner, true), true)), 0, g, key)
	if err != nil {
		t.Fatal(err)
	}
	opener = opener.SkippingTags()
	// Ranges begin and end on and beside the boundaries of chunks and of the counter's units.
	place := func() int {
		unit := []int{1, cfb.CounterUnit, layout.Chunk}[random.IntN(3)]
		return min(len(inner), max(0, random.IntN(len(inner)/unit+2)*unit+random.IntN(3)-1))
	}
	for range 3000 {
		a, b := place(), place()
		want := inner[min(a, b):max(a, b)]
		got := make([]byte, len(want))
		if err := opener.ReadInner(got, int64(min(a, b))); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("wrong bytes between %d and %d (%v)", a, b, err)
		}
	}
}
