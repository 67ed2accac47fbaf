package sha256x16

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"math/rand/v2"
	"testing"

	"pgpfs/openpgp/internal/checkpoint"
)

func FuzzCompress(f *testing.F) {
	for i := range uint8(20) {
		f.Add([]byte{i}, i, 13*i)
	}
	f.Fuzz(func(t *testing.T, seed []byte, blocks, gap uint8) {
		n := (1 + int(blocks)) * BlockSize
		stride := n + int(gap)
		data := make([]byte, (Lanes-1)*stride+n)
		_, _ = rand.NewChaCha8(sha256.Sum256(seed)).Read(data)
		if !Available {
			defer func() {
				if recover() == nil {
					t.Error("Compress did nothing, in silence")
				}
			}()
		}
		var s State
		var want []byte
		for lane := range Lanes {
			h := checkpoint.NewHasher(crypto.SHA256, data[lane:][:BlockSize])
			s.Set(lane, h.State())
			h.Write(data[lane*stride:][:n])
			want = append(want, h.State()...)
		}
		s.Compress(data, stride, n)
		for lane := range Lanes {
			if !bytes.Equal(s.Append(nil, lane), want[lane*Size:][:Size]) {
				t.Fatalf("lane %d differs from crypto/sha256", lane)
			}
		}
	})
}

func BenchmarkCompress(b *testing.B) {
	const n, stride = 8 << 10, 8<<10 + BlockSize
	data := make([]byte, Lanes*stride)
	b.Run("crypto/sha256", func(b *testing.B) {
		b.SetBytes(Lanes * n)
		for b.Loop() {
			sha256.Sum256(data[:Lanes*n])
		}
	})
	if Available {
		b.Run("sixteen lanes", func(b *testing.B) {
			b.SetBytes(Lanes * n)
			for s := new(State); b.Loop(); {
				s.Compress(data, stride, n)
			}
		})
	}
}
