package text

import (
	"testing"
	"unicode/utf8"

	encodings "golang.org/x/text/encoding/unicode"
)

func TestDecode(t *testing.T) {
	for saved, want := range map[string]string{
		"":                            "",
		"a":                           "a",
		"\xef\xbb\xbfa\r\n":           "a\r\n",
		"\xff\xfea\x00\xe4\x00":       "aä",
		"\xfe\xff\x00a\x00\xe4":       "aä",
		"a\x00b\x00\n":                "ab",
		"\x00a\x00b":                  "ab",
		"\xff\xfe\x3d\xd8\x11\xdd":    "🔑",
		"latin-1 \xe4 stays as it is": "latin-1 \xe4 stays as it is",
	} {
		if got := string(Decode([]byte(saved))); got != want {
			t.Errorf("Decode(%q) = %q, want %q", saved, got, want)
		}
	}
}

func FuzzText(f *testing.F) {
	f.Add("pässword 🔑\r\n")
	f.Add("\xff\xfea\x00\x1b")
	f.Fuzz(func(t *testing.T, s string) {
		Decode([]byte(s)) // must not panic
		if !utf8.ValidString(s) {
			return
		}
		for _, order := range []encodings.Endianness{encodings.LittleEndian, encodings.BigEndian} {
			saved, err := encodings.UTF16(order, encodings.UseBOM).NewEncoder().String(s)
			if got := string(Decode([]byte(saved))); err != nil || got != s {
				t.Errorf("%q came back from UTF-16 as %q, %v", s, got, err)
			}
		}
	})
}
