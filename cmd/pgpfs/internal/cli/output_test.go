package cli

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"pgpfs/keys/quote"
)

func TestJSONIsSafeAndKeepsItsMeaning(t *testing.T) {
	for _, name := range []string{"plain é 名.txt", "a\nb\r\t", "\x1b[2J\x7f", "\u009b\u2028", "exe.\u202etxt", "\xff\ufffd", `it's \n "*"`, ""} {
		var out bytes.Buffer
		if err := NewConsole(nil, &out, nil).PrintJSON(name); err != nil {
			t.Fatal(err)
		}
		var back string
		if err := json.Unmarshal(out.Bytes(), &back); err != nil || back != strings.ToValidUTF8(name, "\ufffd") {
			t.Errorf("%q came back as %q, %v", name, back, err)
		}
		if line := strings.TrimSuffix(out.String(), "\n"); quote.Printable(line) != line {
			t.Errorf("%q has a control character", line)
		}
	}
}
