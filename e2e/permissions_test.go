//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func TestModeBits(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		modes := []uint32{0, 0o200, 0o400, 0o444, 0o111, 0o777, 0o4755, 0o2755, 0o1644, 0o7777}
		for _, mode := range modes {
			harness.WriteFile(t, m.Path(fmt.Sprint("f", mode)), "content")
			harness.Must(t, os.Mkdir(m.Path(fmt.Sprint("d", mode)), 0o700))
			harness.Must(t, unix.Chmod(m.Path(fmt.Sprint("f", mode)), mode))
			harness.Must(t, unix.Chmod(m.Path(fmt.Sprint("d", mode)), mode))
		}
		// The caller's umask counts, not the daemon's.
		old := unix.Umask(0)
		harness.Must(t, errors.Join(os.WriteFile(m.Path("open"), nil, 0o666), os.Mkdir(m.Path("open-dir"), 0o777)))
		unix.Umask(old)

		acrossRemount(m, func() {
			for _, mode := range modes {
				st := lstat(t, m.Path(fmt.Sprint("f", mode)))
				wantEqual(t, "file's mode", st.Mode, unix.S_IFREG|mode)
				wantEqual(t, "file's size", st.Size, int64(len("content")))
				wantEqual(t, "directory's mode", lstat(t, m.Path(fmt.Sprint("d", mode))).Mode, unix.S_IFDIR|mode)
			}
			wantEqual(t, "mode with no umask", lstat(t, m.Path("open")).Mode&0o777, 0o666)
			wantEqual(t, "directory's mode with no umask", lstat(t, m.Path("open-dir")).Mode&0o777, 0o777)
		})
	})
}

// git creates its objects with mode 0444 and then writes them.
func TestCreateWithAModeThatForbidsAccess(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		for _, mode := range []os.FileMode{0o444, 0o200, 0} {
			for _, content := range [][]byte{[]byte("content"), harness.Bytes(1, 2*miB)} {
				path := m.Path(fmt.Sprint(mode, len(content)))
				f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_RDWR, mode)
				harness.Must(t, err)
				write(t, f, content[:len(content)-3])
				harness.Must(t, f.Sync())
				write(t, f, content[len(content)-3:])
				wantContent(t, f, content)
				harness.Must(t, f.Close())

				m.Remount()
				wantEqual(t, "mode", lstat(t, path).Mode&0o7777, uint32(mode))
				harness.Must(t, os.Chmod(path, 0o400))
				harness.WantFile(t, path, content)
			}
		}
	})
}

func TestModesAreEnforced(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		m.User.Sh(`for mode in 000 200 444; do printf old > $mode; chmod $mode $mode; done
			printf old > linked; ln linked alias; chmod 200 linked`).In(m.Dir).Run()
		m.Remount()
		wantErrno(t, "reading mode 000", errorOf(os.Open(m.Path("000"))), unix.EACCES)
		wantErrno(t, "reading mode 200", errorOf(os.Open(m.Path("200"))), unix.EACCES)
		wantErrno(t, "writing mode 444", os.WriteFile(m.Path("444"), nil, 0), unix.EACCES)

		// Appending makes the daemon read a file that its owner may not.
		m.User.Sh("printf er >> 200; printf er >> linked; mv 000 moved").In(m.Dir).Run()
		m.Remount()
		wantEqual(t, "mode after appending", lstat(t, m.Path("200")).Mode&0o777, 0o200)
		m.User.Sh("chmod 400 200 alias moved").In(m.Dir).Run()
		harness.WantFile(t, m.Path("200"), "older")
		harness.WantFile(t, m.Path("alias"), "older")
		harness.WantFile(t, m.Path("moved"), "old")
	})
}

// Saving replaces the stored file, which the directory's mode would forbid.
func TestWriteInAReadOnlyDirectory(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("d/x"), "old")
		pending := openFile(t, m.Path("d/pending"), os.O_CREATE|os.O_WRONLY)
		harness.Must(t, os.Chmod(m.Path("d"), 0o555))
		harness.WriteFile(t, m.Path("d/x"), "new")
		wantErrno(t, "create", os.WriteFile(m.Path("d/y"), nil, 0o644), unix.EACCES)
		wantErrno(t, "unlink", unix.Unlink(m.Path("d/x")), unix.EACCES)

		harness.Must(t, os.Chmod(m.Path("d"), 0))
		write(t, pending, "late")
		harness.Must(t, pending.Close())
		wantEqual(t, "directory's mode", lstat(t, m.Path("d")).Mode&0o777, 0)

		harness.Must(t, os.Chmod(m.Path("d"), 0o111))
		acrossRemount(m, func() {
			harness.WantFile(t, m.Path("d/x"), "new")
			harness.WantFile(t, m.Path("d/pending"), "late")
			wantErrno(t, "listing", errorOf(os.ReadDir(m.Path("d"))), unix.EACCES)
		})
	})
}

func TestWritingClearsSetuid(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		for _, change := range []string{"echo more >> x", "echo new > x", "truncate -s 1 x", `chown "$(id -u)" x`} {
			m.User.Sh("echo old > x; chmod 6755 x; " + change).In(m.Dir).Run()
			acrossRemount(m, func() { wantEqual(t, "mode after "+change, lstat(t, m.Path("x")).Mode&0o7777, 0o755) })
		}
	})
}

func TestAllowOther(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		harness.NeedRoot(t, "acts as several users")
		const first, second, team = 61001, 61002, 61003
		m := v.mount(t)
		as := func(uid int, script string, groups ...uint32) *harness.Command {
			return m.User.Sh(`cd "$1"; `+script, m.Dir).As(uid, uid, groups...)
		}
		harness.Must(t, os.Chmod(m.Dir, 0o755))
		m.User.Command("ls", m.Dir).As(first, first).Fail("Permission denied")

		m.Flags = []string{"--allow-other"}
		m.Remount()
		as(0, fmt.Sprintf(`mkdir -m 1777 tmp; mkdir team; chgrp %d team; chmod 2770 team
			echo root > private; chmod 600 private`, team)).Run()
		as(first, `cd tmp; echo one > file; mkdir dir; ln -s file link; mkfifo fifo
			echo one > shared; chmod 666 shared; echo one > secret; chmod 600 secret`).Run()
		as(first, "echo one > team/file; mkdir team/dir", team).Run()
		as(second, "echo two >> tmp/shared").Run()

		acrossRemount(m, func() {
			for name, group := range map[string]uint32{
				"tmp/file": first, "tmp/dir": first, "tmp/link": first, "tmp/fifo": first, "tmp/shared": first,
				"team/file": team, "team/dir": team,
			} {
				st := lstat(t, m.Path(name))
				wantEqual(t, "owner of "+name, [2]uint32{st.Uid, st.Gid}, [2]uint32{first, group})
			}
			wantEqual(t, "inherited setgid", lstat(t, m.Path("team/dir")).Mode&unix.S_ISGID, unix.S_ISGID)
			wantEqual(t, "shared file", as(second, "cat tmp/shared").Run().Stdout, "one\ntwo\n")
			for _, script := range []string{"cat private", "cat tmp/secret", "echo x >> tmp/file", "touch new", "ls team"} {
				as(second, script).Fail("Permission denied")
			}
			for _, script := range []string{"rm -f tmp/shared", "chmod 777 tmp/shared", fmt.Sprint("chown ", second, " tmp/shared")} {
				as(second, script).Fail("not permitted")
			}
		})
	})
}
