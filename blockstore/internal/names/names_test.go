package names

import (
	"bytes"
	"io/fs"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func codecWith(t testing.TB, keys ...byte) *Codec {
	t.Helper()
	var full [][]byte
	for _, k := range keys {
		full = append(full, bytes.Repeat([]byte{k}, 64))
	}
	c, err := New(full)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func sidecarIn(s Stored) func(string) ([]byte, error) {
	return func(name string) ([]byte, error) {
		if name != s.Sidecar {
			return nil, fs.ErrNotExist
		}
		return s.SidecarData, nil
	}
}

func TestVisibleStoredNames(t *testing.T) {
	c := codecWith(t)
	for _, tc := range []struct {
		name  string
		isDir bool
		want  string
	}{
		{"b.txt", false, "b.txt.gpg"},
		{"100% a:b\n", false, "100% a:b\n.gpg"},
		{"x.gpg", false, "x.gpg.gpg"},
		{".git", false, ".git.gpg"},
		{"a", true, "a"},
		{"x.asc", true, "x.asc"},
		{"x.gpg", true, "%%x%2Egpg"},
		{".git", true, "%%%2Egit"},
		{".GIT", true, "%%%2E%47%49%54"},
		{".pgpfs", true, "%%%2Epgpfs"},
		{".pgpfs", false, "%%%2Epgpfs.gpg"},
		{"._a", false, "%%%2E_a.gpg"},
		{"%%a", false, "%%%25%25a.gpg"},
		{strings.Repeat("a", 251), false, strings.Repeat("a", 251) + ".gpg"},
		{strings.Repeat("a", 255), true, strings.Repeat("a", 255)},
	} {
		if got := c.Encode(tc.name, tc.isDir); got.Name != tc.want || got.Sidecar != "" {
			t.Errorf("Encode(%q, %v) = %+v, want %q", tc.name, tc.isDir, got, tc.want)
		}
	}
}

func TestOtherToolsEntriesAreIgnored(t *testing.T) {
	for _, c := range []*Codec{codecWith(t), codecWith(t, 1)} {
		for stored, isDir := range map[string]bool{
			".pgpfs": true, ".git": true, ".stfolder": true, ".stversions": true, "lost+found": true, ".Trash-1000": true,
			".DS_Store": false, "._a.gpg": false, ".syncthing.a.gpg.tmp": false, ".a.gpg.Xy12Ab": false, "a.gpg.part": false,
			".gpg": false, DirAttrs: false,
		} {
			if name, form := c.Decode(stored, isDir, nil); form != Ignored {
				t.Errorf("%q appears as %q", stored, name)
			}
		}
	}
}

var anyName = rapid.Custom(func(t *rapid.T) string {
	pieces := []string{"a", "A", "-", ".", " ", "%", "%%", "%41", "\xff", "\n", "é", ".gpg", ".git", ".pgpfs", strings.Repeat("x", 62)}
	name := strings.Join(rapid.SliceOfN(rapid.SampledFrom(pieces), 1, 12).Draw(t, "pieces"), "")
	return name[:min(len(name), Max)]
}).Filter(Valid)

func TestEveryNameComesBack(t *testing.T) {
	codecs := []*Codec{codecWith(t), codecWith(t, 1)}
	rapid.Check(t, func(t *rapid.T) {
		name, isDir := anyName.Draw(t, "name"), rapid.Bool().Draw(t, "isDir")
		for _, c := range codecs {
			s := c.Encode(name, isDir)
			if got, form := c.Decode(s.Name, isDir, sidecarIn(s)); got != name || form != Canonical || !Valid(s.Name) {
				t.Fatalf("%q is stored as %q, which decodes to %q, form %d", name, s.Name, got, form)
			}
			s = c.Portable(name, isDir)
			if got, _ := c.Decode(s.Name, isDir, sidecarIn(s)); got != name || !FitsWindows(s.Name) {
				t.Fatalf("%q is portably %q, which decodes to %q", name, s.Name, got)
			}
		}
	})
}

func TestPortableNamesDifferWithoutCase(t *testing.T) {
	c := codecWith(t)
	if a, b := c.Portable("readme", false).Name, c.Portable("README", false).Name; strings.EqualFold(a, b) {
		t.Errorf("%q and %q would be one file", a, b)
	}
}

func TestConflictCopiesOfHiddenNames(t *testing.T) {
	c := codecWith(t, 1)
	for _, name := range []string{"report.txt", strings.Repeat("long", 50)} {
		s := c.Encode(name, false)
		for _, added := range []string{".sync-conflict-20260101-120000-ABCDEFG", " (conflicted copy 2026-01-01 120000)"} {
			stored := strings.TrimSuffix(s.Name, Suffix) + added + Suffix
			if got, form := c.Decode(stored, false, sidecarIn(s)); got != name+added || form != Alternate || !IsConflict(got) {
				t.Errorf("%q appears as %q, form %d", stored, got, form)
			}
		}
	}
}

func TestNameKeysRotate(t *testing.T) {
	old := codecWith(t, 1).Encode("a", false).Name
	if name, form := codecWith(t, 2, 1).Decode(old, false, nil); name != "a" || form != Alternate {
		t.Errorf("with the old key kept: %q, form %d", name, form)
	}
	if _, form := codecWith(t, 2).Decode(old, false, nil); form != Undecodable {
		t.Errorf("without the old key: form %d", form)
	}
}

func TestWrongSidecarIsRefused(t *testing.T) {
	c := codecWith(t)
	s := c.Encode(strings.Repeat("a", Max), false)
	s.SidecarData = []byte("other")
	if name, form := c.Decode(s.Name, false, sidecarIn(s)); form != Undecodable {
		t.Errorf("it appears as %q", name)
	}
}

func FuzzDecode(f *testing.F) {
	codecs := []*Codec{codecWith(f), codecWith(f, 1)}
	long := codecs[1].Encode(strings.Repeat("a", Max), false)
	for _, stored := range []string{"a.gpg", "%%%2F.gpg", "%%%2E%2E", "...gpg", "a.gpg.conflict1", codecs[1].Encode("a", false).Name, long.Name} {
		f.Add(stored, false, long.SidecarData)
	}
	f.Fuzz(func(t *testing.T, stored string, isDir bool, sidecar []byte) {
		for _, c := range codecs {
			name, form := c.Decode(stored, isDir, func(string) ([]byte, error) { return sidecar, nil })
			if (form == Canonical || form == Alternate) && !Valid(name) {
				t.Fatalf("%q appears as the impossible name %q", stored, name)
			}
		}
	})
}
