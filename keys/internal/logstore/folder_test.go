package logstore

import (
	"strconv"
	"strings"
	"testing"
)

func TestParseFormat(t *testing.T) {
	for text, want := range map[string]int{
		string(formatText(1)): 1, string(formatText(2)): 2, "pgpfs vault format 1\r\n": 1, "pgpfs vault format 12\nmore\n": 12,
		"": 0, "pgpfs vault format": 0, "pgpfs vault format -1\n": 0, "pgpfs vault format 99999999999999999999\n": 0,
	} {
		if got := parseFormat([]byte(text)); got != want {
			t.Errorf("%q gives %d, want %d", text, got, want)
		}
	}
}

func FuzzFormat(f *testing.F) {
	f.Add(string(formatText(1)))
	f.Fuzz(func(t *testing.T, text string) {
		if version := parseFormat([]byte(text)); version < 0 || version > 0 && !strings.Contains(text, strconv.Itoa(version)) {
			t.Fatalf("got version %d", version)
		}
	})
}
