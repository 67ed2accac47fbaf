package quote

import (
	"os/exec"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

var awkwardNames = map[string]string{
	"plain é 名.txt":    "plain é 名.txt",
	"a\nb\r\t":         `a\nb\r\t`,
	"\x1b[2J\x7f":      `\x1b[2J\x7f`,
	"\u009b\u2028":     `\u009b\u2028`,
	"exe.\u202etxt":    `exe.\u202etxt`,
	"\xff\ufffd":       `\xff` + "\ufffd",
	`it's $x \n "*"`:   `it's $x \n "*"`,
	"it's\x01 \\ $(x)": `it's\x01 \ $(x)`,
	"":                 "",
}

func TestPrintable(t *testing.T) {
	for name, want := range awkwardNames {
		if got := Printable(name); got != want {
			t.Errorf("Printable(%q) = %q, want %q", name, got, want)
		}
	}
}

func TestShellQuotesOnlyWhenNeeded(t *testing.T) {
	for name, want := range map[string]string{
		"/home/a/vault-2.0": "/home/a/vault-2.0",
		"a@example.org":     "a@example.org",
		"Bücher":            "Bücher",
		"My Documents":      "'My Documents'",
		"~":                 "'~'",
	} {
		if got := Shell(name); got != want {
			t.Errorf("Shell(%q) = %s, want %s", name, got, want)
		}
	}
}

func TestShellSurvivesAShell(t *testing.T) {
	for name := range awkwardNames {
		shell := exec.Command("bash", "-c", "printf '[%s]' "+Printable(Shell(name)))
		shell.Env = []string{"LC_ALL=C.UTF-8"}
		if got, err := shell.Output(); err != nil || string(got) != "["+name+"]" {
			t.Errorf("%q came back as %q, %v", name, got, err)
		}
	}
}

func FuzzQuote(f *testing.F) {
	for name := range awkwardNames {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, s string) {
		for _, got := range []string{Printable(s), Shell(s)} {
			if !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) || Printable(got) != got {
				t.Errorf("%q is not printable", got)
			}
		}
	})
}
