//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func TestMountFoldsAJournal(t *testing.T) {
	onMounts(t, allVariants, func(t *testing.T, m *harness.Mount) {
		j := startJournal(t, m, "x")
		j.content = append(j.content[:miB+1], make([]byte, 100)...)
		harness.Must(t, errors.Join(j.file.Truncate(miB+1), j.file.Truncate(miB+101), j.file.Chmod(0o600)))
		j.write()
		harness.Must(t, errors.Join(futimens(fdOf(j.file), []unix.Timespec{longAgo, longAgo}), j.file.Sync()))
		writeAt(t, j.file, "never acknowledged", 0)
		j.crash()

		m.Start()
		harness.Must(t, errors.Join(j.storedIs(newGoCrypto(t, m.User), j.content), noWorkFiles(m)))
		harness.WantFile(t, m.Path("x"), j.content)
		wantEqual(t, "mode", lstat(t, m.Path("x")).Mode&0o777, 0o600)
		wantEqual(t, "mtime", lstat(t, m.Path("x")).Mtim, longAgo)
	})
}

func TestRepairFoldsAJournal(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		j := startJournal(t, m, "x")
		j.write()
		harness.Must(t, flush(fdOf(j.file)))
		j.write()
		harness.Must(t, flush(fdOf(j.file)))
		j.crash()

		wantUnchanged := freeze(t, m.Vault)
		if r := m.User.Pgpfs("fsck", m.Vault).Try(); !strings.Contains(r.Stdout+r.Stderr, "--repair") {
			t.Errorf("fsck does not name the repair: %v", r)
		}
		wantUnchanged()
		m.User.Pgpfs("fsck", "--repair", m.Vault).Run()
		harness.Must(t, errors.Join(j.storedIs(newGoCrypto(t, m.User), j.content), noWorkFiles(m)))
	})
}

func TestTornJournalTail(t *testing.T) {
	onMounts(t, cipherVariants, func(t *testing.T, m *harness.Mount) {
		// Each case gets the journal before and after one more fsync, which the
		// crash is taken to have interrupted.
		for name, tear := range map[string]func(before, after []byte) []byte{
			"first byte": func(before, after []byte) []byte { return after[:len(before)+1] },
			"half":       func(before, after []byte) []byte { return after[:(len(before)+len(after))/2] },
			"last byte":  func(_, after []byte) []byte { return after[:len(after)-1] },
			"flipped":    func(before, after []byte) []byte { return flipped(after, (len(before)+len(after))/2) },
			"zeros":      func(before, _ []byte) []byte { return append(before, make([]byte, 5000)...) },
			"noise":      func(before, _ []byte) []byte { return append(before, harness.Bytes(1, 5000)...) },
		} {
			j := startJournal(t, m, name)
			j.edit()
			before, acknowledged := harness.ReadFile(t, j.path()), bytes.Clone(j.content)
			j.edit()
			j.crash()
			harness.WriteFile(t, j.path(), tear(before, harness.ReadFile(t, j.path())))
			m.Start()
			harness.WantFile(t, m.Path(name), acknowledged)
			harness.Must(t, noWorkFiles(m))
		}
	})
}

func TestBaseReplacedWhileAJournalExists(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		for _, end := range []string{"crash", "close"} {
			harness.Must(t, os.Mkdir(m.Path(end), 0o755))
			theirs := harness.Bytes(7, journaledSize)
			theirMessage := harness.ReadFile(t, store(t, m, end+"/x", theirs))
			harness.Must(t, os.Remove(m.Path(end, "x")))

			j := startJournal(t, m, end+"/x")
			if end == "crash" {
				j.crash()
				deliver(t, j.stored, theirMessage)
				m.Start()
			} else {
				deliver(t, j.stored, theirMessage)
				j.edit()
				harness.Must(t, j.file.Close())
				m.Remount()
			}
			harness.Must(t, bothVersionsKept(t, m.Path(end), "x", theirs, j.content))
		}
	})
}

func TestBaseDeletedWhileAJournalExists(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		j := startJournal(t, m, "x")
		j.crash()
		harness.Must(t, os.Remove(j.stored))
		m.Start()
		names := namesIn(t, m.Dir)
		if len(names) != 1 {
			t.Fatalf("the mount holds %q, want the synced version", names)
		}
		harness.WantFile(t, m.Path(names[0]), j.content)
	})
}

// saveWork copies the work files and returns a function that puts them back.
func saveWork(t *testing.T, m *harness.Mount) (restore func()) {
	t.Helper()
	saved := map[string][]byte{}
	for _, path := range workFiles(m.Vault) {
		saved[path] = harness.ReadFile(t, path)
	}
	return func() {
		for path, data := range saved {
			harness.WriteFile(t, path, data)
		}
	}
}

func TestJournalIsNotReplayedOntoAnotherFile(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		// The twin has the same content as the journal's base.
		twin := store(t, m, "y", harness.Bytes(1, journaledSize))
		j := startJournal(t, m, "x")
		harness.WantFile(t, m.Path("y"), j.base)
		j.crash()
		// The host puts the twin wherever the base was.
		for _, path := range append(workFiles(m.Vault), j.stored) {
			if lstat(t, path).Size > int64(len(j.base)) {
				deliver(t, path, harness.ReadFile(t, twin))
			}
		}
		m.Start()
		for _, name := range namesIn(t, m.Dir) {
			harness.WantFile(t, m.Path(name), j.base)
		}
	})
}

func TestJournalIsNotReplayedOntoALaterVersion(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		j := startJournal(t, m, "x")
		j.crash()
		restore := saveWork(t, m)
		m.Start()
		later := harness.Bytes(9, len(j.base))
		harness.WriteFile(t, m.Path("x"), later)
		m.Unmount()
		restore()
		m.Start()
		harness.WantFile(t, m.Path("x"), later)
	})
}

func TestNamesChangeWhileAJournalExists(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		cases := []struct {
			script string
			want   []string // the paths that then hold the journaled file
		}{
			{"mv d/x y", []string{"y"}},
			{"mv d e", []string{"e/x"}},
			{"echo old > y; mv d/x y", []string{"y"}},
			{"ln d/x y", []string{"d/x", "y"}},
			{"ln d/x y; rm -r d", []string{"y"}},
			{"rm d/x", nil},
			{"mv d/x y; ln -s ../y d/x", []string{"y"}},
			{"ln -s nowhere y; mv y d/x", nil},
		}
		for _, editAgain := range []bool{false, true} {
			dir := func(i int) string { return fmt.Sprint(editAgain, i) }
			var journals []*journaled
			for i, c := range cases {
				harness.Must(t, os.MkdirAll(m.Path(dir(i), "d"), 0o755))
				j := startJournal(t, m, dir(i)+"/d/x")
				m.User.Sh(c.script).In(m.Path(dir(i))).Run()
				if editAgain {
					j.edit()
				}
				journals = append(journals, j)
			}
			for _, j := range journals {
				j.crash()
			}
			m.Start()
			for i, c := range cases {
				files := m.User.Sh(`find . -type f -printf '%P\n' | sort`).In(m.Path(dir(i))).Run().Stdout
				wantEqual(t, "files after "+c.script, fmt.Sprint(strings.Fields(files)), fmt.Sprint(c.want))
				for _, name := range c.want {
					harness.WantFile(t, m.Path(dir(i), name), journals[i].content)
					wantEqual(t, "links after "+c.script, int(lstat(t, m.Path(dir(i), name)).Nlink), len(c.want))
				}
				harness.Must(t, os.RemoveAll(m.Path(dir(i))))
			}
			harness.Must(t, noWorkFiles(m))
		}
	})
}

func TestMembersChangeWhileAJournalExists(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		a, b := harness.NewUser(t, "A").WithKey(), harness.NewUser(t, "B").WithKey()
		vault := a.NewVault(v.initFlags...)
		m := a.Mount(vault)
		for _, when := range []string{"open", "open, then crash", "crashed"} {
			for _, command := range [][]string{
				{"member", "add", vault, b.Cert()}, {"rekey", "--all", vault}, {"member", "remove", vault, b.Email},
			} {
				t.Logf("%s %s: %s", command[0], command[1], when)
				harness.Must(t, os.Mkdir(m.Path("d"), 0o755))
				j := startJournal(t, m, "d/x")
				if when == "crashed" {
					j.crash()
					a.Pgpfs(command...).Run()
				} else {
					j.keepBusy(func() { a.Pgpfs(command...).Run() })
				}
				switch when {
				case "open":
					j.edit()
					harness.Must(t, j.file.Close())
					m.Unmount()
				case "open, then crash":
					j.edit()
					j.crash()
				}
				m.Start()
				wantNames(t, m.Path("d"), "x")
				harness.WantFile(t, m.Path("d/x"), j.content)
				if read := b.Pgpfs("cat", vault, "d/x"); command[1] == "remove" {
					read.Fail()
				} else {
					harness.Must(t, harness.Same([]byte(read.Run().Stdout), j.content))
				}
				a.Pgpfs("fsck", vault).Run()
				harness.Must(t, os.RemoveAll(m.Path("d")))
			}
		}
	})
}

func TestOtherMembersSeeAJournalBeforeItIsFolded(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		b := harness.NewUser(t, "B").WithKey()
		m.User.Pgpfs("member", "add", m.Vault, b.Cert()).Run()
		other := b.Mount(m.Vault)
		j := startJournal(t, m, "x")
		j.crash()
		harness.AwaitFile(t, other.Path("x"), j.content)
		harness.Must(t, j.storedIs(newGoCrypto(t, m.User), j.base))
		m.Start()
		harness.AwaitFile(t, other.Path("x"), j.content)
	})
}
