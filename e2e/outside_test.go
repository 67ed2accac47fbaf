//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// awaitNames waits until a directory lists exactly these names.
func awaitNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	harness.Eventually(t, func() error { return namesAre(t, dir, want...) })
}

func awaitGone(t *testing.T, path string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%s is still there (error %w)", path, err)
		}
		return nil
	})
}

// awaitChange waits for a file's new content. Until then it must be the old.
func awaitChange(t *testing.T, path string, old, next []byte) {
	t.Helper()
	harness.Eventually(t, func() error {
		got := harness.ReadFile(t, path)
		if !bytes.Equal(got, old) {
			harness.Must(t, harness.Same(got, next))
		}
		return harness.Same(got, next)
	})
}

func TestOutsideChangesAppear(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		// The first two have the same size, and all get the same mtime.
		versions := [][]byte{harness.Bytes(1, 2*miB), harness.Bytes(2, 2*miB), harness.Bytes(3, 100), harness.Bytes(4, 3*miB), harness.Bytes(5, 3*miB)}
		stored := store(t, m, "x", "")
		var messages [][]byte
		for _, content := range versions {
			harness.WriteFile(t, m.Path("x"), content)
			messages = append(messages, harness.ReadFile(t, stored))
		}

		current := versions[len(versions)-1]
		for i, message := range messages {
			if i == len(messages)-1 {
				harness.WriteFile(t, stored, message) // in place, as rsync --inplace does
			} else {
				deliver(t, stored, message)
			}
			setMtime(t, stored, longAgo)
			awaitChange(t, m.Path("x"), current, versions[i])
			current = versions[i]
		}

		harness.Must(t, os.Remove(stored))
		awaitGone(t, m.Path("x"))
		wantNames(t, m.Dir)
		deliver(t, stored, messages[2])
		harness.AwaitFile(t, m.Path("x"), versions[2])
		wantNames(t, m.Dir, "x")
	})
}

// The kernel's caches expire by the clock, however loaded the machine is.
func TestOutsideChangesAppearInAboutASecond(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		message := harness.ReadFile(t, store(t, m, "source", "new"))
		replaced, removed, chmodded := store(t, m, "replaced", "old"), store(t, m, "removed", "old"), store(t, m, "chmodded", "old")
		m.User.Sh("ls -l; cat *; test ! -e added").In(m.Dir).Run()

		deliver(t, replaced, message)
		deliver(t, filepath.Join(m.Vault, "added.gpg"), message)
		harness.Must(t, errors.Join(os.Remove(removed), os.Chmod(chmodded, 0o400)))
		time.Sleep(1500 * time.Millisecond)

		harness.WantFile(t, m.Path("replaced"), "new")
		harness.WantFile(t, m.Path("added"), "new")
		wantErrno(t, "stat", errorOf(os.Stat(m.Path("removed"))), unix.ENOENT)
		wantErrno(t, "write", os.WriteFile(m.Path("chmodded"), nil, 0), unix.EACCES)
		wantNames(t, m.Dir, "added", "chmodded", "replaced", "source")
	})
}

func TestOpenReaderNeverSeesAMix(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		old, next := harness.Bytes(1, 4*miB), harness.Bytes(2, 4*miB)
		message := harness.ReadFile(t, store(t, m, "other", next))
		stored := store(t, m, "x", old)
		m.Remount()
		reader := openFile(t, m.Path("x"), os.O_RDONLY)
		harness.Must(t, errorOf(reader.ReadAt(make([]byte, 10), 0)))

		deliver(t, stored, message)
		awaitChange(t, m.Path("x"), old, next)
		// As after a rename on any filesystem, the descriptor keeps its file.
		wantContent(t, reader, old)
		harness.WantFile(t, m.Path("x"), next)
		harness.Must(t, reader.Close())
	})
}

func TestTwoMountsOfOneVault(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, one *harness.Mount) {
		two := one.User.Mount(one.Vault)
		harness.WriteFile(t, one.Path("d/x"), "from one")
		harness.AwaitFile(t, two.Path("d/x"), "from one")
		harness.WriteFile(t, two.Path("d/x"), "from two")
		awaitChange(t, one.Path("d/x"), []byte("from one"), []byte("from two"))

		harness.Must(t, os.Rename(one.Path("d"), one.Path("e")))
		harness.AwaitFile(t, two.Path("e/x"), "from two")
		awaitGone(t, two.Path("d"))

		// The name changes its kind.
		two.User.Sh("rm e/x; mkdir e/x; echo inner > e/x/y").In(two.Dir).Run()
		harness.AwaitFile(t, one.Path("e/x/y"), "inner\n")

		const fill = `mkdir -p both; for i in $(seq 30); do echo "$1" > "both/$1$i"; done`
		first := one.User.Sh(fill, "one").In(one.Dir).Start()
		two.User.Sh(fill, "two").In(two.Dir).Run()
		wantEqual(t, "exit code", first.Wait().Code, 0)
		two.Unmount()
		wantEqual(t, "files written by both", len(namesIn(t, one.Path("both"))), 60)
	})
}

func TestChangedWhileOpenForWritingKeepsBoth(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		other := m.User.Mount(m.Vault)
		for name, c := range map[string]struct {
			existing []byte
			flag     int
		}{
			"created":     {nil, os.O_CREATE},
			"overwritten": {[]byte("old"), os.O_TRUNC},
			"edited":      {[]byte("old content"), 0},
			"large":       {harness.Bytes(1, 2*miB), 0},
		} {
			path := filepath.Join(name, "notes.txt")
			harness.Must(t, os.Mkdir(m.Path(name), 0o755))
			if c.existing != nil {
				harness.WriteFile(t, m.Path(path), c.existing)
			}
			f := openFile(t, m.Path(path), os.O_WRONLY|c.flag)
			write(t, f, "ours")
			ours := []byte("ours")
			if c.flag == 0 {
				ours = append(ours, c.existing[len(ours):]...)
			}
			harness.WriteFile(t, other.Path(path), "theirs")
			harness.Must(t, f.Close())

			harness.Eventually(t, func() error { return bothVersionsKept(t, m.Path(name), "notes.txt", ours, []byte("theirs")) })
			m.AwaitLog("conflict", name)
		}
		other.Unmount()
	})
}

func TestDeletedOutsideWhileOpenForWriting(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		stored := store(t, m, "x", "old")
		f := openFile(t, m.Path("x"), os.O_WRONLY|os.O_APPEND)
		write(t, f, " and new")
		harness.Must(t, os.Remove(stored))
		harness.Must(t, f.Close())
		m.Remount()
		names := namesIn(t, m.Dir)
		if len(names) != 1 {
			t.Fatalf("the mount holds %q, want the version that was closed", names)
		}
		harness.WantFile(t, m.Path(names[0]), "old and new")
	})
}

func TestConflictCopiesOfSyncTools(t *testing.T) {
	// Each tool puts its mark before the last extension, if there is one.
	marks := map[string]string{
		"Syncthing": ".sync-conflict-20260102-030405-ABCDEFG",
		"Dropbox":   " (B's conflicted copy 2026-01-02)",
		"Nextcloud": " (conflicted copy 2026-01-02 030405)",
	}
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		for tool, mark := range marks {
			for i, c := range []struct{ name, inner string }{
				{"notes.txt", ""}, {"notes", "inner"}, {"notes" + strings.Repeat("n", 180), ""}, {"notes" + strings.Repeat("n", 250), ""},
			} {
				dir := fmt.Sprint(tool, i)
				harness.Must(t, os.Mkdir(m.Path(dir), 0o755))
				var stored string
				if c.inner == "" {
					stored = store(t, m, filepath.Join(dir, c.name), "theirs")
				} else {
					stored = storedBy(t, m.Vault, func() { harness.Must(t, os.Mkdir(m.Path(dir, c.name), 0o755)) })
					harness.WriteFile(t, m.Path(dir, c.name, c.inner), "theirs")
				}
				ext := filepath.Ext(stored)
				m.User.Command("cp", "-a", stored, strings.TrimSuffix(stored, ext)+mark+ext).Run()
				harness.WriteFile(t, m.Path(dir, c.name, c.inner), "ours")

				copies := slices.DeleteFunc(namesIn(t, m.Path(dir)), func(n string) bool { return n == c.name })
				if len(copies) != 1 || !strings.HasPrefix(copies[0], "notes") || !strings.Contains(copies[0], "conflict") {
					t.Errorf("%s: the copy of %.20s is listed as %q", tool, c.name, copies)
					continue
				}
				harness.AwaitFile(t, m.Path(dir, copies[0], c.inner), "theirs")
				harness.WantFile(t, m.Path(dir, c.name, c.inner), "ours")

				// The user settles the conflict for the copy.
				harness.Must(t, os.Rename(m.Path(dir, copies[0], c.inner), m.Path(dir, c.name, c.inner)))
				harness.Must(t, os.RemoveAll(m.Path(dir, copies[0])))
				wantNames(t, m.Path(dir), c.name)
				harness.WantFile(t, m.Path(dir, c.name, c.inner), "theirs")
			}
		}
	})
}

func TestFilesOfSyncToolsAreLeftAlone(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		dir := storedBy(t, m.Vault, func() { harness.Must(t, os.Mkdir(m.Path("d"), 0o755)) })
		stored := store(t, m, "d/x", "content")
		partial, base := harness.ReadFile(t, stored)[:100], filepath.Base(stored)
		var litter []string
		for _, name := range []string{".stfolder/marker", ".stversions/x~1.gpg", ".stignore", ".git/HEAD", ".git/objects/x.gpg", ".DS_Store", ".dropbox.cache/x.gpg"} {
			litter = append(litter, filepath.Join(m.Vault, name))
		}
		for _, name := range []string{".DS_Store", "._" + base, ".syncthing." + base + ".tmp", "." + base + ".Ab12Cd", "." + base + ".~1a2b3c", base + ".partial"} {
			litter = append(litter, filepath.Join(dir, name))
		}
		for _, path := range litter {
			harness.WriteFile(t, path, partial)
		}

		acrossRemount(m, func() {
			wantNames(t, m.Dir, "d")
			wantNames(t, m.Path("d"), "x")
		})
		m.User.Pgpfs("fsck", m.Vault).Run()
		m.User.Pgpfs("fsck", "--repair", m.Vault).Run()
		m.User.Pgpfs("rekey", "--all", m.Vault).Run()
		// The user's own files of those names are kept apart.
		harness.WriteFile(t, m.Path(".git/HEAD"), "mine")
		harness.Must(t, os.RemoveAll(m.Path(".git")))
		for _, path := range litter {
			harness.WantFile(t, path, partial)
		}
	})
}

// Many sync tools take a file with the same size and mtime to be unchanged,
// and some keep only whole seconds.
func TestEveryChangeShowsInSizeOrMtime(t *testing.T) {
	onMounts(t, cipherVariants, func(t *testing.T, m *harness.Mount) {
		harness.Need(t, "setfattr")
		stored := store(t, m, "x", "version 0")
		setMtime(t, m.Path("x"), longAgo)
		b := harness.NewUser(t, "B").WithKey()
		for _, script := range []string{
			`printf 'version 1' > x; touch -d @1000000000 x`,
			`setfattr -n user.a -v 1 x`,
			`setfattr -n user.a -v 2 x`,
			`"$PGPFS" rekey --all "$1"`,
			`"$PGPFS" rekey --all "$1"`,
			`"$PGPFS" member add "$1" "$2"`,
			`"$PGPFS" member remove "$1" b@example.org`,
		} {
			before, message := lstat(t, stored), harness.ReadFile(t, stored)
			m.User.Sh(script, m.Vault, b.Cert()).In(m.Dir).Run()
			after := lstat(t, stored)
			if bytes.Equal(harness.ReadFile(t, stored), message) {
				t.Errorf("%s did not change the message", script)
			} else if after.Size == before.Size && after.Mtim.Sec == before.Mtim.Sec {
				t.Errorf("%s changed neither size nor mtime", script)
			}
		}
	})
}
