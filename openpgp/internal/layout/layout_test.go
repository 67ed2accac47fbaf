package layout

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"pgpfs/openpgp/internal/fault"
)

func TestFramerMatchesFraming(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	all := make([]byte, 3*Chunk+2)
	_, _ = rand.NewChaCha8([32]byte{}).Read(all)
	for _, n := range []int{1, 2, Chunk - 1, Chunk, Chunk + 1, 2 * Chunk, 2*Chunk + 1, len(all)} {
		body, f, framer := all[:n], Framing(n), NewFramer(TagLiteral, nil)
		var packet []byte
		for piece := range slices.Chunk(body, 1+rng.IntN(n)) {
			packet = framer.Append(packet, piece, false)
		}
		packet = framer.Append(packet, nil, true)
		if int64(len(packet)) != f.Len() || !bytes.HasPrefix(packet, f.AppendStart(nil, TagLiteral)) {
			t.Fatalf("body of %d: packet of %d, want %d", n, len(packet), f.Len())
		}
		for range 200 {
			off := rng.IntN(n) / 64 * 64
			got := make([]byte, 1+rng.IntN(n-off))
			start, length := f.Span(int64(off), len(got))
			if !f.Strip(got, packet[start:][:length:length], int64(off)) || !bytes.Equal(got, body[off:][:len(got)]) {
				t.Fatalf("body of %d: wrong %d bytes at %d", n, len(got), off)
			}
		}
		for at := 1; at < len(packet); at++ {
			packet[at] ^= 1
			if got := make([]byte, n); f.Strip(got, packet[1:], 0) && bytes.Equal(got, body) {
				t.Fatalf("body of %d: byte %d is ignored", n, at)
			}
			packet[at] ^= 1
		}
	}
}

func TestAgreesSeesEveryLengthAndNothingElse(t *testing.T) {
	for _, n := range []int{1, Chunk, Chunk + 1, 2*Chunk + 7} {
		framer, f := NewFramer(TagLiteral, nil), Framing(n)
		packet := framer.Append(nil, make([]byte, n), true)
		lastLength := 1 + (n-1)/Chunk*(Chunk+1)
		for at := range packet {
			isLength := at < lastLength+5 && (at >= lastLength || at%(Chunk+1) == 1)
			packet[at] ^= 1
			around := slices.Concat([]byte{9}, packet, []byte{9})
			if f.LengthsIntact(packet[at:at+1], int64(at)) == isLength || f.LengthsIntact(around, -1) == isLength ||
				!f.LengthsIntact(packet[:at], 0) || !f.LengthsIntact(packet[at+1:], int64(at+1)) {
				t.Fatalf("body of %d bytes: a change of byte %d is misjudged", n, at)
			}
			packet[at] ^= 1
		}
	}
}

func TestFramingOf(t *testing.T) {
	want := Framing(1)
	for length := int64(-3); length < 4*Chunk; length++ {
		got, ok := framingOf(length)
		if ok != (length == want.Len()) || ok && got != want {
			t.Fatalf("framingOf(%d) = %d, %v", length, got, ok)
		}
		if ok {
			want++
		}
	}
}

// These lengths are the format: a change here makes stored files unreadable.
func TestKnownLengths(t *testing.T) {
	v2 := Geometry{Hint: Hint{V6: true}, SEIPDv2: true}
	for _, c := range []struct {
		g          Geometry
		size, want int64
	}{
		{Geometry{}, 0, 500},
		{Geometry{}, 3602, 4102},
		{Geometry{}, 3603, 4104},
		{Geometry{Hint: Hint{HasAttrs: true}}, 0, 8502},
		{v2, 0, 584},
	} {
		c.g.Size = c.size
		if got := c.g.Outer().Len(); got != c.want {
			t.Errorf("%+v has length %d, want %d", c.g, got, c.want)
		}
	}
}

func TestSizeFollowsFromLength(t *testing.T) {
	for _, g := range []Geometry{{}, {SEIPDv2: true}, {Hint: Hint{V6: true, SHA512: true, HasAttrs: true, Class: 6}, SEIPDv2: true}} {
		for shift := 10; shift < 60; shift++ {
			for size := int64(1)<<shift - 40; size < 1<<shift+40; size++ {
				g.Size = size
				outer, ok := framingOf(g.Outer().Len())
				if solved := g; !ok || !solved.solve(outer) || solved.Size != size {
					t.Fatalf("%+v solves to %d", g, solved.Size)
				}
			}
		}
	}
}

func TestMarkers(t *testing.T) {
	for word := range 1 << 11 {
		for _, generation := range []uint8{0, 1, Generations - 1} {
			h := Hint{uint8(word & 15), word&16 != 0, word&32 != 0, word&64 != 0, uint8(word >> 7), generation}
			b := h.AppendMarkers(nil)
			got, n, ok := parseMarkers(append(b, TagPKESK))
			if ok != (h.Kind <= MaxKind && h.Class <= maxClass) || got != h || n != len(b) {
				t.Fatalf("%+v parses as %+v, %d, %v", h, got, n, ok)
			}
		}
	}
	for count := 1; count <= hintBits; count++ {
		if _, _, ok := parseMarkers(append([]byte(flagMarker), bytes.Repeat([]byte(zeroMarker), count)...)); ok {
			t.Errorf("%d zero markers parse", count)
		}
	}
}

// padded is a long message of which only the start matters.
type padded []byte

func (b padded) ReadAt(p []byte, off int64) (int, error) {
	clear(p)
	copy(p, b[min(off, int64(len(b))):])
	return len(p), nil
}

func FuzzReadHeader(f *testing.F) {
	for _, g := range []Geometry{{}, {Hint: Hint{V6: true, Generation: 3}, SEIPDv2: true, Size: 5 << 30}} {
		b := append(g.AppendMarkers(nil), TagPKESK, 13, 3, 1, 2, 3, 4, 5, 6, 7, 8, 1, 0, 1, 1)
		size := int64(len(b)) + g.Outer().Len()
		b = g.Outer().AppendStart(b, TagSEIPD)
		if g.SEIPDv2 {
			b = append(b, V2Params...)
		}
		b = append(b, 1)
		if h, err := ReadHeader(padded(b), size); err != nil || h.Geometry != g {
			f.Fatalf("ReadHeader = %+v, %v, want %+v", h.Geometry, err, g)
		}
		f.Add(b, size)
	}
	f.Fuzz(func(t *testing.T, b []byte, size int64) {
		h, err := ReadHeader(padded(b), size)
		if err != nil {
			if !errors.Is(err, ErrForeign) && !errors.Is(err, fault.ErrCorrupt) {
				t.Fatal(err)
			}
			return
		}
		raw := h.AppendMarkers(nil)
		for _, w := range h.Wrapped {
			raw = append(raw, w.Raw...)
		}
		if !bytes.Equal(raw, h.Raw) || int64(len(raw))+h.Outer().Len() != size {
			t.Fatalf("%+v does not encode to what was read", h)
		}
	})
}
