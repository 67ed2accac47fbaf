package checkpoint

import (
	"bytes"
	"crypto"
	"encoding/hex"
	"math/rand/v2"
	"testing"
)

// States are stored in files, so they must be the standard's chaining values
// whatever the standard library's encoding becomes.
func TestKnownStates(t *testing.T) {
	const initial256 = "6a09e667bb67ae853c6ef372a54ff53a510e527f9b05688c1f83d9ab5be0cd19" // FIPS 180-4, section 5.3.3
	if got := hex.EncodeToString(NewHasher(crypto.SHA256, []byte("abc")).State()); got != initial256+"616263" {
		t.Errorf("state = %s", got)
	}
	// The state after a message with its padding is its digest.
	for _, hash := range []crypto.Hash{crypto.SHA256, crypto.SHA512} {
		block := make([]byte, blockSize(hash))
		block[0] = 0x80
		h := NewHasher(hash, nil)
		h.Write(block)
		if !bytes.Equal(h.State(), hash.New().Sum(nil)) {
			t.Errorf("%v: state = %x", hash, h.State())
		}
	}
}

func TestSegmentsDouble(t *testing.T) {
	for _, c := range []struct {
		hash          crypto.Hash
		size, segment int64
		count         int
	}{
		{crypto.SHA256, 0, 1 << 20, 1},
		{crypto.SHA256, 1 << 20, 1 << 20, 1},
		{crypto.SHA256, 1<<20 + 1, 1 << 20, 2},
		{crypto.SHA256, 256 << 20, 1 << 20, 256},
		{crypto.SHA256, 256<<20 + 1, 2 << 20, 129},
		{crypto.SHA256, 100 << 30, 512 << 20, 200},
		{crypto.SHA512, 128<<20 + 1, 2 << 20, 65},
	} {
		if table := NewTable(c.hash, nil, c.size, nil); table.Segment != c.segment || table.Len() != c.count {
			t.Errorf("%v, %d bytes: %d segments of %d", c.hash, c.size, table.Len(), table.Segment)
		}
	}
}

func TestRecorderAcrossDoubling(t *testing.T) {
	content := make([]byte, MinSegment)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	for hash, salt := range map[crypto.Hash][]byte{crypto.SHA256: nil, crypto.SHA512: content[:32]} {
		t.Run(hash.String(), func(t *testing.T) {
			t.Parallel()
			recorder, plain := NewRecorder(hash, salt), NewHasher(hash, salt)
			states := map[int64][]byte{0: bytes.Clone(plain.State())}
			var size int64
			add := func(p []byte) {
				recorder.Add(p)
				plain.Write(p)
				size += int64(len(p))
				states[size] = bytes.Clone(plain.State())
				table := recorder.Table()
				for i := range table.Len() {
					if start, end := table.Bounds(i); !bytes.Equal(table.Before(i), states[start]) || !bytes.Equal(table.After(i), states[end]) {
						t.Fatalf("%d bytes: wrong states for segment %d", size, i)
					}
				}
				if !bytes.Equal(table.Final().Sum(nil), plain.Sum(nil)) || len(table.List()) != Room(hash, len(salt), size) {
					t.Fatalf("%d bytes: wrong digest or list length", size)
				}
			}
			add(nil)
			for range maxSegments(hash) + 3 {
				add(content[:1])
				add(content[1 : MinSegment-1])
				add(content[MinSegment-1:])
			}
		})
	}
}
