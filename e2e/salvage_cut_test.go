//go:build linux

package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"pgpfs/e2e/internal/harness"
)

func cutTail(t *testing.T, path string, n int64) {
	t.Helper()
	harness.Must(t, os.Truncate(path, lstat(t, path).Size-n))
}

func TestSalvageOfACutFile(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		a := harness.NewUser(t, "A").WithKey(v.keyFlags...)
		vault := a.NewVault(v.initFlags...)
		files := map[string]struct{ size, cut, atLeast int }{
			"small":          {100, 1, 100},
			"small, cut far": {3000, 1000, 2000},
			"large":          {3 * miB, 100, 3 * miB},
			"large, cut far": {3 * miB, miB, 2 * miB},
		}
		for name, f := range files {
			src := a.NewDir("source")
			harness.WriteFile(t, filepath.Join(src, name), harness.Bytes(1, f.size))
			cutTail(t, storedBy(t, vault, func() { a.Pgpfs("import", vault, src).Run() }), int64(f.cut))
		}

		dest := a.NewPath("export")
		a.Pgpfs("export", vault, dest, "--allow-unsigned").Fail()
		a.Pgpfs("export", vault, dest, "--salvage").Fail("--allow-unsigned")
		wantNames(t, dest)
		result := a.Pgpfs("export", vault, dest, "--salvage", "--allow-unsigned").Fail("not authentic")
		wantExit(t, result, 18)
		for name, f := range files {
			wantMention(t, result.Stderr, name+": salvaged")
			if got := harness.ReadFile(t, filepath.Join(dest, name)); len(got) < f.atLeast || !bytes.HasPrefix(harness.Bytes(1, f.size), got) {
				t.Errorf("%s came back as %d bytes, want its first %d or more", name, len(got), f.atLeast)
			}
		}
	})
}

func TestSalvageOfGnuPGsCutMessagesGetsAsFarAsGnuPG(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	a.GPGPeer()
	vault, content := a.NewVault(), harness.Bytes(2, 300*kiB)
	printed := map[string]string{}
	for name, flags := range map[string][]string{"compressed": {"--sign"}, "armored": {"--armor"}, "uncompressed": {"-z", "0"}} {
		stored := filepath.Join(vault, name+".gpg")
		a.GPG("--encrypt", "--recipient", a.Email, "--output", stored).Args(flags...).Stdin(string(content)).Run()
		cutTail(t, stored, 50_001)
		printed[name] = a.GPG("--decrypt", stored).Try().Stdout
	}
	dest := a.NewPath("export")
	a.Pgpfs("export", vault, dest, "--salvage", "--allow-unsigned").Fail("not authentic")
	for name, byGnuPG := range printed {
		if got := harness.ReadFile(t, filepath.Join(dest, name)); len(got) < max(len(byGnuPG), 200*kiB) || !bytes.HasPrefix(content, got) {
			t.Errorf("%s came back as %d bytes, and from gpg as %d", name, len(got), len(byGnuPG))
		}
	}
}
