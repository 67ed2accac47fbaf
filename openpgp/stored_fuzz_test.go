package openpgp

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"pgpfs/openpgp/internal/layout"
)

// storedEdit applies edits, triples of a 16-bit place and a mask, to a copy of b.
func storedEdit(b, edits []byte) []byte {
	b = bytes.Clone(b)
	for ; len(edits) >= 3; edits = edits[3:] {
		b[(int(edits[0])<<8|int(edits[1]))%len(b)] ^= edits[2]
	}
	return b
}

// FuzzStoredOpen edits a message, inside its encryption and then outside.
func FuzzStoredOpen(f *testing.F) {
	type sample struct {
		user   *storedUser
		inner  []byte
		reseal func([]byte) []byte
	}
	content, label := storedContent(100), Label{Kind: Symlink, Vault: [16]byte{1}, Author: []byte("b")}
	samples := map[bool]sample{}
	for _, u := range []*storedUser{storedV4(), storedV6()} {
		inner, reseal := storedInner(f, u.open(f, u.store(f, content, label, 2)))
		samples[u.v2] = sample{u, inner, reseal}
		f.Add(u.v2, []byte{}, []byte{})
		f.Add(u.v2, []byte{1, 0, 1}, []byte{})
		f.Add(u.v2, []byte{}, []byte{0, 80, 1})
	}
	f.Fuzz(func(t *testing.T, v2 bool, inside, outside []byte) {
		s := samples[v2]
		message := storedEdit(s.reseal(storedEdit(s.inner, inside)), outside)
		r, err := storedOpen(message, Options{Keyring: s.user})
		if err != nil {
			return
		}
		defer r.Close()
		storedReads(t, r, content)
		if got, _ := r.Label(); !reflect.DeepEqual(got, label) {
			t.Fatalf("label = %+v", got)
		}
	})
}

func FuzzStoredTrailer(f *testing.F) {
	for _, u := range []*storedUser{storedV4(), storedV6()} {
		f.Add(u.v2, u.open(f, u.store(f, []byte("x"), Label{}, 0)).stored.trailer.raw)
	}
	f.Fuzz(func(t *testing.T, v6 bool, b []byte) {
		g := layout.Geometry{Hint: layout.Hint{V6: v6}, Size: 1}
		raw := make([]byte, g.SignatureLen())
		copy(raw, b)
		trailer, err := parseTrailer(g, raw)
		if err != nil {
			if !errors.Is(err, ErrCorrupt) {
				t.Fatal(err)
			}
			return
		}
		if table := trailer.table; len(table.Final().State()) != 32+len(table.Salt)+1 || len(innerHead(g, trailer.sig)) != int(g.ContentAt()) {
			t.Fatal("the trailer does not fit the geometry")
		}
	})
}
