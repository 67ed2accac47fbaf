package xattrs

import (
	"bytes"
	"maps"
	"testing"
)

func TestEncoding(t *testing.T) {
	attrs := map[string][]byte{"user.b": {}, "user.a": []byte("xy")}
	const want = "\x06\x00\x02user.axy\x06\x00\x00user.b"
	if got := Encode(attrs); string(got) != want {
		t.Errorf("Encode = %q", got)
	}
	if got, err := Decode([]byte(want)); err != nil || !maps.EqualFunc(got, attrs, bytes.Equal) {
		t.Errorf("Decode = %q, %v", got, err)
	}
	if _, err := Decode([]byte(want[:len(want)-1])); err == nil {
		t.Error("a cut list was accepted")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Encode(map[string][]byte{"user.a": []byte("xy"), "user.b": nil}))
	f.Fuzz(func(t *testing.T, data []byte) {
		attrs, err := Decode(data)
		if err != nil {
			return
		}
		if again, err := Decode(Encode(attrs)); err != nil || !maps.EqualFunc(again, attrs, bytes.Equal) {
			t.Fatalf("%q came back as %q, %v", attrs, again, err)
		}
	})
}
