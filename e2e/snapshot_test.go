//go:build linux

package e2e

import (
	"fmt"
	"os"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// snapshot links every file of the vault elsewhere, and returns a check that
// neither their content nor their modes, owners and mtimes have changed.
func snapshot(t *testing.T, m *harness.Mount) (wantUnchanged func(after string)) {
	t.Helper()
	dir := m.User.NewPath("snapshot")
	m.User.Command("cp", "-al", m.Vault, dir).Run()
	describe := func() string {
		return m.User.Sh(`find . -type f -printf '%p %m %U %G %T@\n' -exec sha256sum {} + | sort`).In(dir).Run().Stdout
	}
	before := describe()
	return func(after string) {
		t.Helper()
		wantEqual(t, "the snapshot after "+after, describe(), before)
	}
}

func wantLinked(t *testing.T, m *harness.Mount, content string, names ...string) {
	t.Helper()
	for _, name := range names {
		harness.AwaitFile(t, m.Path(name), content)
		harness.Eventually(t, func() error {
			if st, first := lstat(t, m.Path(name)), lstat(t, m.Path(names[0])); int(st.Nlink) != len(names) || st.Ino != first.Ino {
				return fmt.Errorf("%s has %d links and inode %d, want %d and %d", name, st.Nlink, st.Ino, len(names), first.Ino)
			}
			return nil
		})
	}
}

func TestSnapshotsNeverChange(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.Need(t, "setfattr")
		b := harness.NewUser(t, "B").WithKey()
		m.User.Sh(`mkdir d e; echo 0 > lone; echo 0 > d/a; ln d/a e/b; ln d/a c`).In(m.Dir).Run()
		m.Remount() // so that the other names are not known
		for _, script := range []string{
			`echo 1 > lone; echo 1 > d/a`,
			`echo 2 >> lone; echo 2 >> c`,
			`chmod 640 lone d/a`,
			`touch -d @1000000000 lone d/a`,
			`setfattr -n user.a -v 1 lone d/a`,
			`mv e f; truncate -s 2 lone d/a; mv f e`,
			`"$PGPFS" rekey --all "$1"`,
			`"$PGPFS" member add "$1" "$2"`,
			`"$PGPFS" member remove "$1" b@example.org`,
		} {
			wantUnchanged := snapshot(t, m)
			m.User.Sh(script, m.Vault, b.Cert()).In(m.Dir).Run()
			wantUnchanged(script)
		}
		snapshot(t, m)
		acrossRemount(m, func() {
			wantLinked(t, m, "1\n", "lone")
			wantLinked(t, m, "1\n", "d/a", "e/b", "c")
			wantEqual(t, "mode", lstat(t, m.Path("e/b")).Mode&0o777, 0o640)
		})

		out := m.User.NewPath("export")
		m.User.Pgpfs("export", m.Vault, out).Run()
		wantEqual(t, "exported links", fmt.Sprint(lstat(t, out+"/lone").Nlink, lstat(t, out+"/c").Nlink), "1 3")
	})
}

func TestSnapshotOfAnOpenDatabaseNeverChanges(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		content := harness.Bytes(1, 2*miB)
		harness.WriteFile(t, m.Path("db"), content)
		f := openFile(t, m.Path("db"), os.O_RDWR)
		commit := func(text string) {
			writeAt(t, f, text, 10)
			copy(content[10:], text)
			harness.Must(t, f.Sync())
		}
		commit("one")
		wantUnchanged := snapshot(t, m)
		commit("two")
		harness.Must(t, f.Chmod(0o600))
		commit("three")
		harness.Must(t, f.Close())
		wantUnchanged("more commits")
		acrossRemount(m, func() {
			wantNames(t, m.Dir, "db")
			harness.WantFile(t, m.Path("db"), content)
		})
	})
}

func TestRekeyDuringAWriteIsNoConflict(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		b := harness.NewUser(t, "B").WithKey()
		for i, rekey := range []string{
			`"$PGPFS" rekey --all "$1"`,
			`"$PGPFS" member add "$1" "$2"; "$PGPFS" member remove "$1" b@example.org`,
		} {
			dir := fmt.Sprint(i)
			m.User.Sh(`mkdir $1; cd $1; for f in lone a c e; do echo old > $f; done; ln a b; ln c d; ln e f`, dir).In(m.Dir).Run()
			m.Remount()
			lone, a := openFile(t, m.Path(dir, "lone"), os.O_WRONLY|os.O_TRUNC), openFile(t, m.Path(dir, "a"), os.O_WRONLY|os.O_TRUNC)
			c, e := openFile(t, m.Path(dir, "c"), os.O_WRONLY), openFile(t, m.Path(dir, "e"), os.O_WRONLY)
			harness.Must(t, os.Remove(m.Path(dir, "e")))
			m.User.Sh(rekey, m.Vault, b.Cert()).Run()
			wantNames(t, m.Path(dir), "a", "b", "c", "d", "f", "lone")
			for _, f := range []*os.File{lone, a, c, e} {
				write(t, f, "new\n")
				harness.Must(t, f.Close())
			}
			acrossRemount(m, func() {
				wantNames(t, m.Path(dir), "a", "b", "c", "d", "f", "lone")
				for _, names := range [][]string{{dir + "/lone"}, {dir + "/a", dir + "/b"}, {dir + "/c", dir + "/d"}, {dir + "/f"}} {
					wantLinked(t, m, "new\n", names...)
				}
			})
		}
	})
}
