package names

import (
	"strings"
	"testing"
)

func TestMarksAfterTheEndingAreShown(t *testing.T) {
	for _, c := range []*Codec{codecWith(t), codecWith(t, 1)} {
		for _, name := range []string{"plan", ".rc", "a.gpg", "%%a", strings.Repeat("long", 50)} {
			for _, mark := range []string{"..path1", "..path2", ".conflict1", ".conflict12", "..path1..path2"} {
				for _, ending := range []string{".gpg", ".asc", ".pgp", ""} {
					isDir := ending == ""
					s := c.Encode(name, isDir)
					stored := strings.TrimSuffix(s.Name, suffix(isDir)) + ending + mark
					if got, form := c.Decode(stored, isDir, sidecarIn(s)); got != Extend(name, mark) || !IsConflict(got) {
						t.Errorf("%q appears as %q, form %d", stored, got, form)
					}
				}
			}
		}
	}
}

func TestPartialDownloadsAreNeitherShownNorStray(t *testing.T) {
	for _, stored := range []string{
		".a.gpg.conflict1.Xy12Ab", ".a.gpg..path1.Xy12Ab", "a.gpg.conflict1.1a2b3c4d.partial", ".a.gpg.conflict1.~1a2b3c",
		".syncthing.a.gpg.conflict1.tmp", ".a.gpg.Xy12Ab", "a.gpg.part", ".DS_Store", "Thumbs.db", ".pgpfs-name-x",
	} {
		if InTree(stored, false) || IsStray(stored) {
			t.Errorf("%q: in the tree: %v; stray: %v", stored, InTree(stored, false), IsStray(stored))
		}
	}
	for _, stored := range []string{"holiday.jpg", ".env", "notes.tmp", ".a.backup", "a.gpg.txt"} {
		if !IsStray(stored) {
			t.Errorf("%q is not stray", stored)
		}
	}
}

func TestShortNamesComeBack(t *testing.T) {
	for _, c := range []*Codec{codecWith(t), codecWith(t, 1)} {
		s := c.Short("name", false)
		if got, form := c.Decode(s.Name, false, sidecarIn(s)); got != "name" || form != Shortened {
			t.Errorf("%q appears as %q, form %d", s.Name, got, form)
		}
	}
	old := codecWith(t, 1).Short("name", false)
	if got, form := codecWith(t, 2, 1).Decode(old.Name, false, sidecarIn(old)); got != "name" || form != Alternate {
		t.Errorf("under an old key it appears as %q, form %d", got, form)
	}
}
