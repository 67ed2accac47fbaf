//go:build linux

package e2e

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// A team upgrades one machine at a time, and a machine may be downgraded again.
// So these tests have today's binary and a released one take turns on the same
// vaults, keys and pins. .ci/compat runs them for each release.

// withRelease runs body for each variant, with each of the two binaries first.
func withRelease(t *testing.T, body func(t *testing.T, v variant, first, second string)) {
	released := os.Getenv("PGPFS_TEST_RELEASE")
	if released == "" {
		t.Skip("PGPFS_TEST_RELEASE names no released binary; `make compat` builds them")
	}
	t.Parallel()
	for _, v := range allVariants {
		t.Run(v.name+"/upgrade", func(t *testing.T) {
			harness.Isolated(t, func(t *testing.T) { body(t, v, released, harness.Binary(t)) })
		})
		t.Run(v.name+"/downgrade", func(t *testing.T) {
			harness.Isolated(t, func(t *testing.T) { body(t, v, harness.Binary(t), released) })
		})
	}
}

func userOfProgram(t *testing.T, name, program string, v variant) *harness.User {
	t.Helper()
	u := harness.NewUser(t, name)
	u.Program = program
	return u.WithKey(v.keyFlags...)
}

const (
	// makeEveryKind makes each kind of entry and name that a vault stores differently.
	makeEveryKind = `mkdir -p dir/empty x.gpg .git
		echo hello >dir/a.txt; : >empty; echo file >x; echo nested >x.gpg/y; echo head >.git/HEAD
		seq 3000 >several-parts; seq 400000 >several-segments
		for n in 100 143 180 251 255; do echo long >"$(printf "%0${n}d" 0)"; done
		echo odd >"$(printf 'new\nline \377')"
		ln -s dir/a.txt symlink; ln dir/a.txt hardlink; ln x gone; mkfifo fifo
		setfattr -n user.note -v 'on a file' x; setfattr -n user.note -v 'on a directory' dir
		chmod 640 x; chmod 750 dir`
	// changeEveryKind can follow it any number of times, each with a new $1.
	changeEveryKind = `echo "$1" >>hardlink; echo "$1" >>x; echo "$1" >"$(printf %0255d 0)"; rm -f gone
		echo "$1" | dd of=several-segments bs=1 seek=1500000 conv=notrunc status=none
		mkdir "$1"; ln dir/a.txt "$1/link"; echo "$1" >new; mv new several-parts; ln -sfn "$1" symlink
		setfattr -n "user.$1" -v "$1" x dir`
	settleTimes = "\nfind . -exec touch -h -d '2026-01-02 03:04:05.123456789Z' {} +"
)

func TestReleaseSharesFiles(t *testing.T) {
	withRelease(t, func(t *testing.T, v variant, first, second string) {
		a := userOfProgram(t, "A", first, v)
		plain := a.NewDir("plain")
		m := a.Mount(a.NewVault(v.initFlags...))
		wantPlain := func(dir string) {
			t.Helper()
			wantEqual(t, "the tree", a.Sh(listFrozen).In(dir).Run().Stdout, a.Sh(listFrozen).In(plain).Run().Stdout)
		}
		for turn, next := range []string{second, first, second} {
			script := changeEveryKind
			if turn == 0 {
				script = makeEveryKind
			}
			for _, dir := range []string{plain, m.Dir} {
				a.Sh(script+settleTimes, fmt.Sprint("turn", turn)).In(dir).Run()
			}
			m.Unmount()
			a.Program = next
			a.Pgpfs("fsck", m.Vault).Run()
			m.Start()
			wantPlain(m.Dir)
		}
		m.Unmount()

		// What one binary imports and re-encrypts, the other reads.
		m.Vault = a.NewVault(v.initFlags...)
		a.Pgpfs("import", m.Vault, plain).Run()
		a.Pgpfs("rekey", "--all", m.Vault).Run()
		a.Program = first
		dest := a.NewPath("export")
		a.Pgpfs("export", m.Vault, dest).Run()
		wantPlain(dest)
		m.Start()
		wantPlain(m.Dir)
		wantSound(t, m)
	})
}

func TestReleaseSharesMembers(t *testing.T) {
	withRelease(t, func(t *testing.T, v variant, first, second string) {
		a, b := userOfProgram(t, "A", first, v), userOfProgram(t, "B", second, v)
		c, d := userOfProgram(t, "C", first, v), userOfProgram(t, "D", second, v)
		vault := a.NewVault(v.initFlags...)
		team := map[string]*harness.User{"A": a}
		var files []string
		// After each change every member writes a file, and reads all of them.
		wantTeam := func() {
			t.Helper()
			names := slices.Sorted(maps.Keys(team))
			for _, name := range names {
				files = append(files, fmt.Sprint("dir/", name, len(files)))
				putFiles(t, team[name], vault, files[len(files)-1])
			}
			for _, u := range team {
				wantMemberList(t, u, vault, strings.Join(names, ""))
				wantReadable(t, u, vault, files...)
				u.Pgpfs("fsck", vault).Run()
			}
		}
		wantTeam()
		for _, add := range [][2]*harness.User{{a, b}, {b, c}, {a, d}} {
			add[0].Pgpfs("member", "add", vault, add[1].Cert()).Run()
			team[add[1].Name] = add[1]
			wantTeam()
		}
		for _, remove := range [][2]*harness.User{{b, c}, {a, d}} {
			remove[0].Pgpfs("member", "remove", vault, remove[1].Email).Run()
			delete(team, remove[1].Name)
			wantTeam()
			wantExit(t, remove[1].Pgpfs("cat", vault, files[0]).Try(), codeNotMember)
		}
		b.Pgpfs("key", "extend", b.Email, "--expires", "5y").Run()
		a.Pgpfs("member", "add", vault, b.Cert()).Run()
		wantTeam()

		a.Program, b.Program = second, first
		wantTeam()
	})
}

func TestReleaseSharesKeys(t *testing.T) {
	withRelease(t, func(t *testing.T, v variant, first, second string) {
		a := harness.NewUser(t, "A")
		old, changed := a.NewFile("pass", "one"), a.NewFile("pass", "two")
		a.Program = first
		a.Pgpfs("key", "generate", a.ID(), "--passphrase-file", old).Args(v.keyFlags...).Run()
		vault := a.NewVault(append([]string{"--passphrase-file", old}, v.initFlags...)...)
		source := a.NewDir("source")
		harness.WriteFile(t, source+"/x", "content")

		a.Program = second
		a.Pgpfs("import", vault, source, "--passphrase-file", old).Run()
		a.Pgpfs("key", "passwd", "--passphrase-file", old, "--new-passphrase-file", changed).Run()
		backup := a.SecretKey()

		a.Program = first
		restored := harness.NewUser(t, "A")
		restored.Program = first
		restored.Pgpfs("key", "import", backup).Run()
		for _, u := range []*harness.User{a, restored} {
			wantEqual(t, "the file", u.Pgpfs("cat", vault, "x", "--passphrase-file", changed).Run().Stdout, "content")
		}
	})
}

// A pin that the other binary ignored would let the storage host swap the vault.
func TestReleaseSharesPins(t *testing.T) {
	withRelease(t, func(t *testing.T, v variant, first, second string) {
		a, z := userOfProgram(t, "A", first, v), userOfProgram(t, "Z", first, v)
		vault := a.NewVault(v.initFlags...)
		forged := z.NewVault(append([]string{"--member", a.Cert()}, v.initFlags...)...)
		harness.Must(t, os.Rename(vault, a.Path("real")))
		harness.Must(t, os.Rename(forged, vault))

		a.Program = second
		wantExit(t, a.Pgpfs("member", "list", vault).Try(), codeTampered)
		a.Pgpfs("trust", vault).Run()
		a.Program = first
		wantMemberList(t, a, vault, "AZ")
		harness.Must(t, os.Rename(vault, forged))
		harness.Must(t, os.Rename(a.Path("real"), vault))
		wantExit(t, a.Pgpfs("member", "list", vault).Try(), codeTampered)
	})
}

func TestReleaseRecoversJournals(t *testing.T) {
	withRelease(t, func(t *testing.T, v variant, first, second string) {
		a := userOfProgram(t, "A", first, v)
		m := a.Mount(a.NewVault(v.initFlags...))
		for name, repair := range map[string]bool{"by-mount": false, "by-fsck": true} {
			a.Program = first
			m.Remount()
			j := startJournal(t, m, name)
			j.edit()
			harness.Must(t, j.file.Truncate(journaledSize-5000))
			harness.Must(t, j.file.Sync())
			j.crash()
			j.path() // fails if the kill left no journal
			want := j.content[:journaledSize-5000]

			a.Program = second
			if repair {
				a.Pgpfs("fsck", "--repair", m.Vault).Run()
				harness.Must(t, harness.Same([]byte(a.Pgpfs("cat", m.Vault, name).Run().Stdout), want))
			}
			m.Start()
			harness.WantFile(t, m.Path(name), want)
			harness.Eventually(t, func() error { return noWorkFiles(m) })
		}
		wantNames(t, m.Dir, "by-mount", "by-fsck")
		wantSound(t, m)
	})
}
