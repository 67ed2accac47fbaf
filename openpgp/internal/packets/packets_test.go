package packets

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/fault"
)

func first(data []byte) (Tag, []byte, error) {
	r := NewReader(bytes.NewReader(data))
	tag, err := r.Next()
	if err != nil {
		return 0, nil, err
	}
	body, err := io.ReadAll(r)
	return tag, body, err
}

var framings = map[string]string{
	"one octet":            "\xcb\x03abc",
	"five octets":          "\xcb\xff\x00\x00\x00\x03abc",
	"partial":              "\xcb\xe1ab\xe0c\x00",
	"legacy, one octet":    "\xac\x03abc",
	"legacy, two octets":   "\xad\x00\x03abc",
	"legacy, four octets":  "\xae\x00\x00\x00\x03abc",
	"legacy, to the end":   "\xafabc",
	"partial, then a long": "\xcb\xe0a\xff\x00\x00\x00\x02bc",
}

func TestFramings(t *testing.T) {
	for name, data := range framings {
		if tag, body, err := first([]byte(data)); err != nil || tag != Literal || string(body) != "abc" {
			t.Errorf("%s: got %v, %q, %v", name, tag, body, err)
		}
		for cut := 1; cut < len(data) && data[0] != 0xaf; cut++ {
			if _, _, err := first([]byte(data[:cut])); err == nil || !strings.Contains(err.Error(), "cut short") {
				t.Errorf("%s cut to %d bytes: got %v", name, cut, err)
			}
		}
	}
}

// Decompressors return their last bytes together with io.EOF.
type eagerEOF struct{ *bytes.Reader }

func (r eagerEOF) Read(p []byte) (int, error) {
	n, _ := r.Reader.Read(p)
	if r.Len() == 0 {
		return n, io.EOF
	}
	return n, nil
}

func TestEndThatComesWithTheLastBytes(t *testing.T) {
	r := NewReader(eagerEOF{bytes.NewReader(Frame(Literal, make([]byte, 20_000)))})
	if _, err := r.Next(); err != nil {
		t.Fatal(err)
	}
	if n, err := Fill(r, make([]byte, 30_000)); n != 20_000 || err != nil {
		t.Errorf("got %d, %v", n, err)
	}
}

func TestWrittenPacketsReadElsewhere(t *testing.T) {
	for _, size := range []int{0, 191, 192, 8383, 8384, partSize - 1, partSize, partSize + 1, 3 * partSize} {
		body := bytes.Repeat([]byte("0123456"), size)[:size]
		var streamed bytes.Buffer
		w := NewWriter(&streamed, Literal)
		if _, err := w.Write(body); err != nil || w.Close() != nil {
			t.Fatal(err)
		}
		for _, data := range [][]byte{streamed.Bytes(), Frame(Literal, body)} {
			theirs, err := packet.NewOpaqueReader(bytes.NewReader(data)).Next()
			if err != nil || !bytes.Equal(theirs.Contents, body) {
				t.Errorf("%d bytes: go-crypto disagrees: %v", size, err)
			}
			if _, ours, err := first(data); err != nil || !bytes.Equal(ours, body) {
				t.Errorf("%d bytes: read back %d, %v", size, len(ours), err)
			}
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, data := range framings {
		f.Add([]byte(data))
	}
	f.Add(Frame(PublicKeySession, []byte("\x06\x15\x04aaaaaaaaaaaabbbbbbbb\x63")))
	f.Add(Frame(PublicKeySession, []byte("\x03bbbbbbbb\x63")))
	f.Fuzz(func(t *testing.T, data []byte) {
		tag, body, err := first(data)
		if err != nil && len(data) > 0 && !errors.Is(err, fault.ErrCorrupt) {
			t.Fatalf("not a refusal: %v", err)
		}
		if err != nil {
			return
		}
		theirs, err := packet.NewOpaqueReader(bytes.NewReader(data)).Next()
		if err != nil || theirs.Tag != uint8(tag) || !bytes.Equal(theirs.Contents, body) {
			t.Fatalf("go-crypto disagrees: %v", err)
		}
		if r, ok := ParseRecipient(body); ok {
			p, err := packet.Read(bytes.NewReader(Frame(PublicKeySession, body)))
			if key, _ := p.(*packet.EncryptedKey); err == nil && (key.KeyId != r.KeyID || byte(key.Algo) != r.Algorithm) {
				t.Fatalf("got %+v, go-crypto %+v", r, key)
			}
		}
	})
}
