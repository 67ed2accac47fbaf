package passphrase

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"pgpfs/keys/internal/fault"
)

// savedAs is the passphrase of a file with this content.
func savedAs(content string) Source {
	return Source{Get: func(string, int) ([]byte, error) { return []byte(content), nil }}
}

// typedAs is a person who gives these answers and no more.
func typedAs(answers ...string) Source {
	return Source{Interactive: true, Get: func(string, int) ([]byte, error) {
		if len(answers) == 0 {
			return nil, errors.New("asked once too often")
		}
		answer := answers[0]
		answers = answers[1:]
		return []byte(answer), nil
	}}
}

func isCandidate(raw, passphrase []byte) bool {
	return slices.ContainsFunc(Candidates(raw), func(r []byte) bool { return bytes.Equal(r, passphrase) })
}

func TestPassphraseFilesAsPeopleSaveThem(t *testing.T) {
	const want = "pä s"
	for _, saved := range []string{
		"pä s", "pä s\n", "pä s\r\n", "pä s\r", "pä s \t\n\n", "\npä s\n", "\ufeffpä s\r\n", "pä s\nlogin: a\n",
		"\xff\xfep\x00\xe4\x00 \x00s\x00\r\x00\n\x00", "\xfe\xff\x00p\x00\xe4\x00 \x00s", "p\x00\xe4\x00 \x00s\x00",
	} {
		if got, err := savedAs(saved).Choose(""); string(got) != want || !isCandidate([]byte(saved), []byte(want)) {
			t.Errorf("%q gives the new passphrase %q (%v) and the candidates %q", saved, got, err, Candidates([]byte(saved)))
		}
	}
}

func TestCandidatesOpenOtherProgramsKeys(t *testing.T) {
	for saved, want := range map[string]string{
		"a \r\n":       "a \r", // gpg --passphrase-file
		"\ufeffa \r\n": "a ",
		"a\nb\n":       "a\nb",
		"a\n":          "a\n", // sq's password files
		" a\n":         "a",
		"a\u0308":      "ä",
		"ä":            "a\u0308",
		"\xe4\r\n":     "ä",
	} {
		if !isCandidate([]byte(saved), []byte(want)) {
			t.Errorf("%q is not read as %q", saved, want)
		}
	}
	if got := Candidates([]byte("a \n")); string(got[0]) != "a " || len(got) != 3 {
		t.Errorf("the candidates are %q", got)
	}
}

func TestChoosePassphrase(t *testing.T) {
	if got, err := typedAs("", "a", "b", "c ", "c ").Choose(""); string(got) != "c " {
		t.Errorf("chose %q, %v", got, err)
	}
	for _, c := range []struct {
		source Source
		kind   error
		text   string
	}{
		{Source{}, fault.ErrNeedPassphrase, "--passphrase-file"},
		{savedAs("\ufeff \r\n"), fault.ErrPassphrase, "empty"},
		{savedAs("x\n\x93\xfa\xc1"), fault.ErrPassphrase, "base64"},
		{savedAs("x\x01y"), fault.ErrPassphrase, "base64"},
		{typedAs("a", "b", "a", "b", "a", "b"), fault.ErrPassphrase, "twice"},
	} {
		if _, err := c.source.Choose(""); !errors.Is(err, c.kind) || !strings.Contains(err.Error(), c.text) {
			t.Errorf("got %v, want %q", err, c.text)
		}
	}
}

// A file that set a passphrase must unlock with it.
func FuzzPassphraseFile(f *testing.F) {
	f.Add([]byte("\xff\xfep\x00\xe4\x00 \x00\r\x00\n\x00"))
	f.Add([]byte("\ufeff\n a\u0308\u00a0\r\nb"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if chosen, err := passphraseInFile(raw); err == nil && (len(chosen) == 0 || !isCandidate(raw, chosen)) {
			t.Errorf("chose %q", chosen)
		}
		if n := len(Candidates(raw)); n == 0 || n > 9 {
			t.Errorf("%d candidates", n)
		}
	})
}
