//go:build linux

package e2e

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pgpfs/e2e/internal/harness"
)

// recipeFromManual returns the two shell blocks of the manual: the key import
// and the script.
func recipeFromManual(t *testing.T) (importKey, script string) {
	t.Helper()
	manual := string(harness.ReadFile(t, "../docs/openpgp.md"))
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(manual, -1)
	if len(blocks) != 2 {
		t.Fatalf("the manual has %d shell blocks, want 2", len(blocks))
	}
	return blocks[0][1], blocks[1][1]
}

// recoveredFiles maps the path of each file under root to its content.
func recoveredFiles(t *testing.T, root string) map[string]string {
	t.Helper()
	files := map[string]string{}
	harness.Must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[strings.TrimPrefix(path, root+"/")] = string(harness.ReadFile(t, path))
		}
		return err
	}))
	return files
}

func TestRecoveryRecipe(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A").WithKey()
	importKey, text := recipeFromManual(t)
	script := a.NewFile("recover", text)
	a.Sh(importKey).Run()

	want := map[string]string{"empty": "", "large": string(harness.Bytes(1, 1<<20+1))}
	for _, name := range []string{
		"plain.txt", "x", "x.gpg/y", "message.gpg", "key.asc", "-rf", "-/-", " spaced out ", "*", `back\slash %41`, "$(id)'\"",
		"line\nbreak\n", "\xff\xfe", "日本語", ".hidden", "..two", ".git/config", ".pgpfs/format", ".pgpfs-name-x", ".stfolder/x",
		"%%41", "%%-x", "%%\n", "%%%s\\n\xe9/\n", strings.Repeat("n", 255), strings.Repeat("é", 127) + "\n",
		strings.Repeat("d", 251) + ".gpg/" + strings.Repeat("f", 252),
	} {
		want[name] = "content of " + name
	}
	source := a.NewDir("source")
	for name, content := range want {
		harness.WriteFile(t, filepath.Join(source, name), content)
	}
	then := time.Unix(1e9, 0)
	harness.Must(t, os.Chtimes(source+"/x", then, then))
	harness.Must(t, os.Chmod(source+"/x", 0o755))
	harness.Must(t, os.Symlink("../target", source+"/link"))
	want["link"] = "../target"

	vault, dest := a.NewVault(), a.NewPath("dest")
	a.Pgpfs("import", vault, source).Run()
	a.Command("sh", script, vault, dest).Run()
	got := recoveredFiles(t, dest)
	if !maps.Equal(got, want) {
		t.Errorf("recovered %q,\nwant %q, or a content differs", slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want)))
	}
	if info, err := os.Stat(dest + "/x"); err != nil || !info.ModTime().Equal(then) || info.Mode() != 0o700 {
		t.Errorf("x: got %v, %v", info, err)
	}
	a.Command("sh", script, vault, dest).Fail("exists")

	// Damage is reported, a forged name stays inside, and the rest is recovered.
	harness.Must(t, os.Truncate(vault+"/large.gpg", 5000))
	harness.Must(t, os.Rename(vault+"/x.gpg", vault+"/%%%2E%2E%2Fescaped.gpg"))
	dest = a.NewPath("dest")
	a.Command("sh", script, vault, dest).Fail("CHECK: " + vault + "/large.gpg")
	harness.WantFile(t, dest+"/%%%2E%2E%2Fescaped", want["x"])
	harness.WantFile(t, dest+"/plain.txt", want["plain.txt"])

	hidden, dest := a.NewVault("--hide-names"), a.NewPath("dest")
	a.Pgpfs("import", hidden, source).Run()
	a.Command("sh", script, hidden, dest).Run()
	if got := recoveredFiles(t, dest); !slices.Equal(slices.Sorted(maps.Values(got)), slices.Sorted(maps.Values(want))) {
		t.Errorf("hidden names: recovered %d files of %d, or a content differs", len(got), len(want))
	}
}
