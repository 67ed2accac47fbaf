//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func wantMentions(t *testing.T, r harness.Result, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(r.Stdout+r.Stderr, phrase) {
			t.Errorf("%q is not in %s", phrase, r)
		}
	}
}

func TestMountFollowsAReplacedFolder(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		large := harness.Bytes(1, 2*miB)
		harness.WriteFile(t, m.Path("d/db"), large)
		harness.WriteFile(t, m.Path("d/small"), "old")
		db, small := openFile(t, m.Path("d/db"), os.O_RDWR), openFile(t, m.Path("d/small"), os.O_WRONLY)
		stream := openFile(t, m.Path("d/stream"), os.O_WRONLY|os.O_CREATE)
		writeAt(t, db, "one", 0)
		harness.Must(t, db.Sync())
		write(t, small, "new")
		write(t, stream, large[:miB])

		m.User.Sh(`cp -a "$1" "$1.new"; mv "$1" "$1.old"; mv "$1.new" "$1"; rm -r "$1.old"`, m.Vault).Run()
		writeAt(t, db, "two", 3)
		write(t, stream, large[miB:])
		harness.Must(t, errors.Join(db.Sync(), small.Close(), stream.Close()))
		harness.WriteFile(t, m.Path("made"), "work")
		m.AwaitLog("replaced")
		m.Kill()
		_ = db.Close()

		m.Start()
		wantNames(t, m.Path("d"), "db", "small", "stream")
		harness.WantFile(t, m.Path("d/db"), "onetwo"+string(large[6:]))
		harness.WantFile(t, m.Path("d/small"), "new")
		harness.WantFile(t, m.Path("d/stream"), large)
		harness.WantFile(t, m.Path("made"), "work")
	})
}

func TestMountStopsWritingWhileItsVaultIsAway(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("x"), "old")
		for i, standIn := range []string{`true`, `mkdir "$1"`, `cp -a "$2" "$1"`} {
			kept := openFile(t, m.Path(fmt.Sprint("kept", i)), os.O_WRONLY|os.O_CREATE)
			write(t, kept, "unsaved")
			m.User.Sh(`mv "$1" "$1.away"; `+standIn, m.Vault, m.User.NewVault()).Run()

			wantErrno(t, "create", errorOf(os.Create(m.Path("new"))), unix.EROFS)
			wantErrno(t, "open", errorOf(os.OpenFile(m.Path("x"), os.O_WRONLY|os.O_TRUNC, 0)), unix.EROFS)
			wantErrno(t, "remove", unix.Unlink(m.Path("x")), unix.EROFS)
			wantErrno(t, "write", errorOf(kept.WriteString("refused")), unix.EROFS)
			_ = kept.Close()
			harness.WantFile(t, m.Path("x"), "old")
			m.AwaitLog("no longer the vault", m.Vault+".away")
			wantMentions(t, m.User.Pgpfs("status", m.Dir).Try(), "no longer the vault", fmt.Sprint("kept", i))

			m.User.Sh(`rm -rf "$1"; mv "$1.away" "$1"`, m.Vault).Run()
			m.Remount()
			harness.WantFile(t, m.Path(fmt.Sprint("kept", i)), "unsaved")
		}
	})
}

func TestPlaintextInTheVaultIsNamed(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		a := harness.NewUser(t, "A").WithKey()
		vault := a.NewDir("vault")
		for _, name := range []string{"holiday.jpg", ".DS_Store", ".git/HEAD", "x.gpg.partial"} {
			harness.WriteFile(t, filepath.Join(vault, name), "plain")
		}
		for i := range 10 {
			harness.WriteFile(t, filepath.Join(vault, "photos", fmt.Sprint(i)), "plain")
		}
		want := []string{`"holiday.jpg"`, `"photos/0"`, "11 files", "6 more"}
		wantMentions(t, a.Pgpfs("init", vault).Args(v.initFlags...).Run(), want...)
		wantMentions(t, a.Pgpfs("status", vault).Run(), want...)
		wantMentions(t, a.Pgpfs("fsck", vault).Run(), want...)
		a.Mount(vault).AwaitLog(want...)
	})
}

func TestBothSidesOfAConflictAreShown(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		var want []string
		for _, name := range []string{"plan", ".rc", strings.Repeat("%", 200)} {
			stored := store(t, m, name, "content")
			for _, mark := range []string{"..path1", ".conflict2"} {
				harness.WriteFile(t, stored+mark, harness.ReadFile(t, stored))
				want = append(want, name+mark)
			}
			harness.Must(t, os.Remove(stored))
		}
		m.User.Sh(`for f in .pgpfs-name-*; do mv $f $f..path1; done`).In(m.Vault).Run()
		awaitNames(t, m.Dir, want...)
		for _, name := range want {
			harness.AwaitFile(t, m.Path(name), "content")
		}
		m.Unmount()
		wantMentions(t, m.User.Pgpfs("status", m.Vault).Run(), "..path1", ".conflict2")
	})
}

func TestStoreWithShortNamesTakesEveryName(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		harness.NeedFUSE(t)
		harness.Need(t, "encfs")
		admin := harness.NewUser(t, "Admin")
		disk := admin.NewDir("encfs")
		admin.Command("encfs", "-f", "--standard", "--stdinpass", admin.NewDir("raw"), disk).Stdin("password\n").Start()
		t.Cleanup(func() { harness.Detach(disk) })
		harness.Eventually(t, func() error {
			if !harness.Mounted(disk) {
				return errors.New("encfs has not mounted")
			}
			return nil
		})
		m := v.mountAt(t, filepath.Join(disk, "vault"))
		for _, length := range []int{95, 200} { // the first is too long only when it is hidden
			stem := strings.Repeat("n", length)
			m.User.Sh(`mkdir $1d; cd $1d; echo 1 > $1f; ln $1f $1h; ln -s $1f $1s; echo 2 > t; mv t $1m; echo 3 > $1x; rm $1x; echo more >> $1f`, stem).In(m.Dir).Run()
			m.User.Pgpfs("rekey", "--all", m.Vault).Run()
			acrossRemount(m, func() {
				wantNames(t, m.Path(stem+"d"), stem+"f", stem+"h", stem+"m", stem+"s")
				wantEqual(t, "content", m.User.Sh(`cat *`).In(m.Path(stem+"d")).Run().Stdout, "1\nmore\n1\nmore\n2\n1\nmore\n")
			})
		}
		wantSound(t, m)
	})
}

func TestUnwritableStoreFailsTheOpen(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		disk := smallDisk(t, 8*miB)
		m := v.mountAt(t, filepath.Join(disk, "vault"))
		dir := storedBy(t, m.Vault, func() { harness.Must(t, os.Mkdir(m.Path("d"), 0o755)) })
		harness.WriteFile(t, m.Path("d/x"), "old")
		for _, readOnly := range []string{dir, filepath.Join(m.Vault, ".pgpfs/work")} {
			harness.Must(t, unix.Mount(readOnly, readOnly, "", unix.MS_BIND, ""))
			harness.Must(t, unix.Mount("", readOnly, "", unix.MS_BIND|unix.MS_REMOUNT|unix.MS_RDONLY, ""))
			wantErrno(t, "create", errorOf(os.Create(m.Path("d/new"))), unix.EROFS)
			wantErrno(t, "open", errorOf(os.OpenFile(m.Path("d/x"), os.O_WRONLY|os.O_TRUNC, 0)), unix.EROFS)
			harness.Must(t, unix.Unmount(readOnly, unix.MNT_DETACH))
		}
		m.AwaitLog("cannot write to")
		harness.WantFile(t, m.Path("d/x"), "old")
		wantSound(t, m)
	})
}
