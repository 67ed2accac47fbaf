package sha256x16

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"math/rand/v2"
	"slices"
	"testing"

	"pgpfs/openpgp/internal/checkpoint"
)

func FuzzCompress(f *testing.F) {
	for i := range uint8(2 * Lanes) {
		f.Add([]byte{i}, i, i, 13*i)
	}
	f.Fuzz(func(t *testing.T, seed []byte, lanes, blocks, gap uint8) {
		if !Available {
			defer func() {
				if recover() == nil {
					t.Error("Compress did nothing, in silence")
				}
			}()
		}
		from, to := int(gap), int(gap)+(1+int(blocks))*BlockSize
		random, inputs := rand.NewChaCha8(sha256.Sum256(seed)), make([][]byte, 1+lanes%Lanes)
		var s State
		var want []byte
		for lane := range inputs {
			inputs[lane] = make([]byte, to)
			_, _ = random.Read(inputs[lane])
			h := checkpoint.NewHasher(crypto.SHA256, inputs[lane][:BlockSize])
			s.Set(lane, h.State())
			h.Write(inputs[lane][from:])
			want = append(want, h.State()...)
		}
		s.Compress(inputs, from, to)
		for lane := range inputs {
			if !bytes.Equal(s.Append(nil, lane), want[lane*Size:][:Size]) {
				t.Fatalf("lane %d of %d differs from crypto/sha256", lane, len(inputs))
			}
		}
	})
}

func TestCompressRefusesAShortInput(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("Compress read beyond an input")
		}
	}()
	roomy := make([]byte, 2*BlockSize)
	new(State).Compress([][]byte{roomy, roomy[:BlockSize]}, 0, 2*BlockSize)
}

// Expand is compared with crypto/sha256 in package cfb, whose kernel runs the rounds.

func BenchmarkCompress(b *testing.B) {
	const n = 8 << 10
	data := make([]byte, Lanes*n)
	b.Run("crypto/sha256", func(b *testing.B) {
		b.SetBytes(Lanes * n)
		for b.Loop() {
			sha256.Sum256(data)
		}
	})
	if !Available {
		return
	}
	b.Run("16 lanes", func(b *testing.B) {
		b.SetBytes(Lanes * n)
		for s, inputs := new(State), slices.Collect(slices.Chunk(data, n)); b.Loop(); {
			s.Compress(inputs, 0, n)
		}
	})
	b.Run("schedule only", func(b *testing.B) {
		b.SetBytes(Lanes * BlockSize)
		for s := new(Schedule); b.Loop(); {
			s.Expand((*[Lanes * BlockSize]byte)(data))
		}
	})
}
