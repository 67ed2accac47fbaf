package dearmor

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"golang.org/x/text/encoding/unicode"

	"pgpfs/openpgp/internal/fault"
)

func armored(t testing.TB, data []byte, checksum bool) string {
	t.Helper()
	var out strings.Builder
	w, err := armor.EncodeWithChecksumOption(&out, "PGP MESSAGE", map[string]string{"Comment": "x = y"}, checksum)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := w.Write(data); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return out.String() + "\n"
}

func read(text string) ([]byte, error) {
	r, err := NewReader(iotest.HalfReader(strings.NewReader(text)))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

func TestFormsThatPeopleSave(t *testing.T) {
	for _, size := range []int{3, 4, 5, 48, 50_000} {
		data := bytes.Repeat([]byte{0xc1, 3, 0xfb, 0xff, 0}, size)[:size]
		plain := armored(t, data, true)
		utf16 := func(order unicode.Endianness) string {
			text, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(plain)
			return text
		}
		const begin, end = "-----BEGIN PGP MESSAGE-----\n", "-----END PGP MESSAGE-----"
		oneLine := base64.StdEncoding.EncodeToString(data)
		for name, text := range map[string]string{
			"binary":             string(data),
			"plain":              plain,
			"no checksum":        armored(t, data, false),
			"wrong checksum":     begin + "\n" + oneLine + "\n=AAAA\n" + end,
			"CRLF":               strings.ReplaceAll(plain, "\n", "\r\n"),
			"CR":                 strings.ReplaceAll(plain, "\n", "\r"),
			"quoted":             "A wrote:\n> " + strings.ReplaceAll(plain, "\n", "\n> "),
			"quoted twice, CR":   ">> " + strings.ReplaceAll(plain, "\n", "\r> > "),
			"in a thread":        "> > " + begin + "> > AAAA\n> " + strings.ReplaceAll(plain, "\n", "\n>"),
			"above a quotation":  plain + "> " + begin + "> AAAA\n",
			"no-break spaces":    strings.ReplaceAll(plain, " ", "\u00a0"),
			"UTF-16 with no BOM": utf16(unicode.LittleEndian)[2:],
			"BOM":                "\ufeff" + plain,
			"UTF-16LE":           utf16(unicode.LittleEndian),
			"UTF-16BE":           utf16(unicode.BigEndian),
			"indented":           strings.ReplaceAll("\n"+plain, "\n", " \t\n  "),
			"double spaced":      strings.ReplaceAll(plain, "\n", "\n\n"),
			"in a mail":          "Über: you\n\n> " + begin + "> AAAA\n" + plain + "-- \nA\n",
			"after a key":        "-----BEGIN PGP PUBLIC KEY BLOCK-----\n\nAAAA\n-----END PGP PUBLIC KEY BLOCK-----\n" + plain,
			"no blank line":      begin + oneLine + "\n" + end,
			"blanks inside":      begin + "\n" + oneLine[:2] + " \t" + oneLine[2:] + "\n" + end,
			"gpg --enarmor":      strings.ReplaceAll(plain, "MESSAGE", "ARMORED FILE"),
			"no END line":        begin + "\n" + oneLine,
			"a very long header": begin + "Comment: " + strings.Repeat("x", 40_000) + "\n\n" + oneLine + "\n" + end,
		} {
			if got, err := read(text); err != nil || !bytes.Equal(got, data) {
				t.Errorf("%s, %d bytes: got %d bytes, %v", name, size, len(got), err)
			}
		}
	}
}

func TestLineBreaksThatBecameSpaces(t *testing.T) {
	data := bytes.Repeat([]byte("0123456789"), 5000)
	text := strings.Replace(armored(t, data, true), "Comment: x = y\n", "", 1)
	if got, err := read(strings.ReplaceAll(text, "\n", " ")); err != nil || !bytes.Equal(got, data) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestSecondBlockIsNotDropped(t *testing.T) {
	first, second := armored(t, []byte("one!"), false), armored(t, []byte("two"), true)
	for _, text := range []string{first + "text\n" + second, strings.TrimSpace(first) + second, "> " + strings.ReplaceAll(first+second, "\n", "\n> ")} {
		if got, err := read(text); err != nil || string(got) != "one!two" {
			t.Errorf("got %q, %v", got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"":                                      "no OpenPGP message",
		"just words\n":                          "no OpenPGP message",
		"-----BEGIN PGP MESSAGE-----\n\nAA*A\n": "base64",
		strings.Repeat("x", MaxPreamble) + "\n" + armored(t, nil, true): "first 1 MiB",
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add([]byte(armored(f, []byte("hello"), true)))
	f.Add([]byte("\xff\xfe-\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := read(string(data)); err != nil && !errors.Is(err, fault.ErrCorrupt) {
			t.Fatalf("not a refusal: %v", err)
		}
		if got, err := read(armored(t, data, len(data)%2 == 0)); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("round trip gave %q, %v", got, err)
		}
	})
}
