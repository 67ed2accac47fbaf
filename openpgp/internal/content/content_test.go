package content

import (
	"bytes"
	"compress/flate"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"slices"
	"strings"
	"testing"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

// Two bzip2 streams: the header of a literal packet that runs to the end of its
// container, and 40,000,000 zeros.
var (
	bzip2Header, _ = hex.DecodeString("425a68393141592653598ec4d44e0000034110600010000000a0002121a0cd34d4178bb9229c284847626a2700")
	bzip2Zeros, _  = hex.DecodeString("425a6839314159265359d8ecddfe01325f4008c00000100008200030cc09aa69a04a515b501294578bb9229c28486c766eff00")
)

var (
	literal = packets.Frame(packets.Literal, []byte("t\x01n\x00\x00\x00\x00a\nb\r\n"))
	onePass = packets.Frame(packets.OnePass, []byte("\x03\x01\x08\x1bKKKKKKKK\x01"))
	// A well-formed Ed25519 text signature with SHA-256.
	signature = packets.Frame(packets.Signature, append([]byte("\x04\x01\x1b\x08\x00\x06\x05\x02TIME\x00\x00hh"), make([]byte, 64)...))
	padding   = packets.Frame(packets.Padding, make([]byte, 9))
)

func zip(t testing.TB, parts ...[]byte) []byte {
	t.Helper()
	out := bytes.NewBuffer([]byte{1})
	w, _ := flate.NewWriter(out, flate.BestSpeed)
	if _, err := w.Write(slices.Concat(parts...)); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return packets.Frame(packets.Compressed, append(out.Bytes(), "padding after the stream"...))
}

func nest(t testing.TB, depth int, inner []byte) []byte {
	t.Helper()
	for range depth {
		inner = zip(t, inner)
	}
	return inner
}

func TestGrammar(t *testing.T) {
	canonical := sha256.Sum256([]byte("a\r\nb\r\n"))
	for name, c := range map[string]struct {
		parts      [][]byte
		signatures int
	}{
		"bare":                    {[][]byte{literal}, 0},
		"ignorable packets":       {[][]byte{padding, packets.Frame(60, nil), literal, padding}, 0},
		"one-pass":                {[][]byte{onePass, literal, signature}, 1},
		"prefixed":                {[][]byte{signature, literal}, 1},
		"both":                    {[][]byte{signature, onePass, onePass, literal, signature, signature}, 3},
		"signed, then compressed": {[][]byte{zip(t, onePass, literal, signature), padding}, 1},
		"compressed, then signed": {[][]byte{onePass, zip(t, literal), signature}, 1},
		"nested to the limit":     {[][]byte{nest(t, MaxNesting, literal)}, 0},
	} {
		var got bytes.Buffer
		n, signatures, err := Read(t.Context(), &got, bytes.NewReader(slices.Concat(c.parts...)), Options{Hash: true})
		if err != nil || n != 5 || got.String() != "a\nb\r\n" || len(signatures) != c.signatures {
			t.Errorf("%s: got %q, %d signatures, %v", name, got.String(), len(signatures), err)
		}
		for _, s := range signatures {
			if s.Err != nil || !bytes.Equal(s.Hashes()[0].Sum(nil), canonical[:]) {
				t.Errorf("%s: the hash is not that of the canonical text (%v)", name, s.Err)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, parts := range map[string][][]byte{
		"holds no data":                 {padding},
		"detached":                      {signature},
		"literal data packet follows":   {literal, literal},
		"compressed data packet follow": {zip(t, literal), zip(t, literal)},
		"announced but missing":         {onePass, literal},
		"not announced":                 {literal, signature},
		"an encrypted message":          {packets.Frame(packets.PasswordSession, nil)},
		"type 39":                       {packets.Frame(39, nil), literal},
		"compression algorithm 4":       {packets.Frame(packets.Compressed, []byte{4})},
		"compressed data is malformed":  {packets.Frame(packets.Compressed, []byte{2, 0x78, 0x9c, 0xff})},
		"nested more than 8":            {nest(t, MaxNesting+1, literal)},
		"more than 32 signatures":       {bytes.Repeat(onePass, MaxSignatures+1)},
		"more than 4096 packets":        {zip(t, bytes.Repeat(padding, 3000), zip(t, bytes.Repeat(padding, 3000), literal))},
		"signature is larger":           {packets.Frame(packets.Signature, make([]byte, maxSignatureSize+1))},
	} {
		_, _, err := Read(t.Context(), io.Discard, bytes.NewReader(slices.Concat(parts...)), Options{})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestUnsignedDataIsNotUnpacked(t *testing.T) {
	var got bytes.Buffer
	_, _, err := Read(t.Context(), &got, bytes.NewReader(zip(t, literal)), Options{NeedSignature: true})
	if !errors.Is(err, fault.ErrUnsigned) || got.Len() > 0 {
		t.Errorf("got %q, %v", got.String(), err)
	}
}

func TestExpansion(t *testing.T) {
	var densest bytes.Buffer
	w, _ := flate.NewWriter(&densest, flate.BestCompression)
	if _, err := w.Write(append([]byte("\xafb"), make([]byte, 8<<20)...)); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	oneLayer := packets.Frame(packets.Compressed, append([]byte{1}, densest.Bytes()...))
	for name, c := range map[string]struct {
		message []byte
		refused bool
	}{
		"one layer of ZIP": {oneLayer, false},
		"two layers":       {zip(t, oneLayer), true},
		"BZip2":            {packets.Frame(packets.Compressed, slices.Concat([]byte{3}, bzip2Header, bzip2Zeros)), true},
	} {
		// Start where the free expansion has been used up.
		p := &parser{dst: io.Discard, budget: budget{ctx: t.Context(), produced: FreeExpansion}}
		err := p.readPackets(packets.NewReader(bytes.NewReader(c.message)), 0)
		if (err != nil) != c.refused || c.refused && !errors.Is(err, fault.ErrLimit) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

type cancelOnWrite struct{ cancel func() }

func (c cancelOnWrite) Write(p []byte) (int, error) { c.cancel(); return len(p), nil }

func TestDecompressionStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	bomb := packets.Frame(packets.Compressed, slices.Concat([]byte{3}, bzip2Header, bzip2Zeros))
	if _, _, err := Read(ctx, cancelOnWrite{cancel}, bytes.NewReader(bomb), Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func FuzzTextHasher(f *testing.F) {
	for split := range uint(12) {
		f.Add([]byte("a\r\r\n\r\rb\n\n\r\nc"), split)
		f.Add([]byte("a\r\nb\r\rc\n"), split)
		f.Add([]byte("a\nb\r"), split)
	}
	f.Fuzz(func(t *testing.T, text []byte, split uint) {
		split %= uint(len(text) + 1)
		hasher := &textHasher{kept: sha256.New(), trimmed: sha256.New()}
		_, _ = hasher.Write(text[:split])
		_, _ = hasher.Write(text[split:])
		kept := strings.NewReplacer("\r\n", "\r\n", "\n", "\r\n").Replace(string(text))
		var trimmed []string
		for line := range strings.SplitSeq(string(text), "\n") {
			trimmed = append(trimmed, strings.TrimRight(line, "\r"))
		}
		readings := slices.Compact([]string{kept, strings.Join(trimmed, "\r\n")})
		if !slices.EqualFunc(hasher.hashes(), readings, func(h hash.Hash, reading string) bool {
			return [32]byte(h.Sum(nil)) == sha256.Sum256([]byte(reading))
		}) {
			t.Fatalf("the hashes are not those of %q", readings)
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add(slices.Concat(signature, onePass, literal, signature, padding))
	f.Add(slices.Concat(onePass, zip(f, literal), signature))
	f.Add(slices.Concat([]byte{0xa3, 0}, packets.Frame(packets.OnePass, append([]byte{6, 0, 8, 27, 16}, make([]byte, 49)...)), literal, signature))
	f.Add(append([]byte{0xa3, 3}, bzip2Header...))
	f.Fuzz(func(t *testing.T, data []byte) {
		var got bytes.Buffer
		p := &parser{Options: Options{Hash: true, Note: func(packets.Note) {}}, dst: &got}
		p.budget = budget{ctx: t.Context(), produced: FreeExpansion}
		err := p.readPackets(packets.NewReader(bytes.NewReader(data)), 0)
		if err != nil && !errors.Is(err, fault.ErrCorrupt) && !errors.Is(err, fault.ErrUnsupported) && !errors.Is(err, fault.ErrLimit) {
			t.Fatalf("not a refusal: %v", err)
		}
		if got.Len() > MaxRatio*len(data) {
			t.Fatalf("%d bytes became %d", len(data), got.Len())
		}
		for _, s := range p.signatures {
			if err == nil && p.literal != nil && s.Err == nil && s.Hashes()[0] == nil {
				t.Fatal("a signature has neither a hash nor an error")
			}
		}
	})
}
