//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgpfs/e2e/internal/harness"
)

func TestTrustOfAnOlderLogLosesNoName(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault("--hide-names", "--member", b.Cert())
	putFiles(t, a, vault, "dir/by-a")
	putFiles(t, b, vault, "dir/by-b")
	older := forkVault(a, vault)
	a.Pgpfs("member", "add", vault, c.Cert()).Run()
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	a.Sh(`rm -r "$1"/.pgpfs; mv "$2"/.pgpfs "$1"`, vault, older).Run()

	a.Pgpfs("trust", vault).Run()
	wantReadable(t, a, vault, "dir/by-a", "dir/by-b")
	a.Pgpfs("rekey", vault).Run()
	a.Pgpfs("fsck", vault).Run()
	wantReadable(t, b, vault, "dir/by-a", "dir/by-b")
}

func TestRepairLeavesAMovedVaultAlone(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	vault, moved := a.NewVault(), a.NewVault("--hide-names")
	putFiles(t, a, moved, "x")
	a.Sh(`mv "$1" "$1".old; mv "$2" "$1"`, vault, moved).Run()

	wantUnchanged := freeze(t, vault)
	result := a.Pgpfs("fsck", "--repair", vault).Try()
	wantExit(t, result, codeTampered)
	wantMention(t, result.Stdout, "written for another vault", "pgpfs trust "+vault)
	wantUnchanged()
	a.Pgpfs("trust", vault).Run()
	wantReadable(t, a, vault, "x")
}

func TestRepairReadsThePassphraseOnce(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	vault := a.NewVault()
	putFiles(t, a, vault, "x")
	a.Pgpfs("key", "passwd", "--new-passphrase-file", a.NewFile("passphrase", "right")).Run()
	harness.Must(t, os.RemoveAll(filepath.Join(vault, ".pgpfs")))
	a.Pgpfs("fsck", "--repair", vault, "--passphrase-file", "-").Stdin("right").Run()
}

func TestSalvageWithoutTheLog(t *testing.T) {
	t.Parallel()
	const damage, remove = `for f in "$1"/.pgpfs/log/*; do echo end >>"$f"; done`, `rm -r "$1"/.pgpfs`
	const removeNewest = `rm $(grep -l ^remove "$1"/.pgpfs/log/*)`
	for name, c := range map[string]struct {
		hidden, pinned bool
		script         string
		named          bool
	}{
		"damaged":                   {false, false, damage, true},
		"missing":                   {false, false, remove, true},
		"hidden, damaged":           {true, false, damage, true},
		"hidden, missing, pinned":   {true, true, remove, true},
		"hidden, missing":           {true, false, remove, false},
		"hidden, only an older key": {true, false, removeNewest, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := keyedUser(t, "A"), keyedUser(t, "B")
			flags := []string{"--member", b.Cert()}
			if c.hidden {
				flags = append(flags, "--hide-names")
			}
			vault := a.NewVault(flags...)
			putFiles(t, a, vault, "dir/by-a")
			putFiles(t, b, vault, "dir/by-b")
			a.Pgpfs("member", "remove", vault, b.Email).Run()
			a.Sh(c.script, vault).Run()
			if !c.pinned {
				harness.Must(t, os.RemoveAll(filepath.Join(a.PgpfsHome, "pins")))
			}

			dest, wantUnchanged := a.NewPath("out"), freeze(t, vault)
			result := a.Pgpfs("export", "--salvage", "--allow-unsigned", vault, dest).Try()
			if c.script == removeNewest { // what is left of the log looks sound
				wantExit(t, result, 18)
				wantMention(t, result.Stderr, "exported under that stored name")
			} else {
				wantExit(t, result, 0)
				wantMention(t, result.Stderr, "without a member list")
			}
			wantUnchanged()
			var contents []string
			for path, content := range recoveredFiles(t, dest) {
				if contents = append(contents, content); c.named != (path == content) {
					t.Errorf("%q is in %q", content, path)
				}
			}
			if slices.Sort(contents); !slices.Equal(contents, []string{"dir/by-a", "dir/by-b"}) {
				t.Fatalf("salvaged %q", contents)
			}
		})
	}
}
