package gpgid

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgpfs/keys/internal/safefile"
)

func TestParse(t *testing.T) {
	got := Parse([]byte("\xef\xbb\xbf# team\r\na@example.org # desk\r\n\n  B Name  \na@example.org\n0x1234!"))
	if want := []string{"a@example.org", "B Name", "0x1234!"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestNearestAndWalk(t *testing.T) {
	root := t.TempDir()
	for dir, name := range map[string]string{".": "top", "a/b": "deep", ".git": "git"} {
		if err := errors.Join(os.MkdirAll(filepath.Join(root, dir), 0o700), os.WriteFile(filepath.Join(root, dir, FileName), []byte(name), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	if err := errors.Join(os.Symlink("b/"+FileName, filepath.Join(root, "a", FileName)), os.Symlink("a/b", filepath.Join(root, "link"))); err != nil {
		t.Fatal(err)
	}
	top, deep := List{".", []string{"top"}}, List{"a/b", []string{"deep"}}
	for dir, want := range map[string]List{"": top, ".": top, "../..": top, "missing/a/b": top, "a/b": deep, "/a/b/new/": deep} {
		if got, err := Nearest(root, dir); err != nil || !reflect.DeepEqual(*got, want) {
			t.Errorf("the list for %q is %v, %v", dir, got, err)
		}
	}
	for _, dir := range []string{"a", "link"} {
		if _, err := Nearest(root, dir); !errors.Is(err, safefile.ErrIrregular) {
			t.Errorf("a link in %q gives %v", dir, err)
		}
	}
	if got, err := All(root); err != nil || !reflect.DeepEqual(got, []List{top, deep}) {
		t.Errorf("All found %v, %v", got, err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("a@example.org # c\r\n0x12!\n"))
	f.Add([]byte("\xff\xfea\x00\n\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, name := range Parse(data) {
			if name == "" || strings.ContainsAny(name, "#\r\n") || !utf8.ValidString(name) {
				t.Fatalf("found the name %q", name)
			}
		}
		if dir := Clean(string(data)); !filepath.IsLocal(dir) {
			t.Fatalf("%q leaves the folder", dir)
		}
	})
}
