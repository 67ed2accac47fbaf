//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func setMtime(t *testing.T, path string, mtime unix.Timespec) {
	t.Helper()
	harness.Must(t, unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{{Nsec: unix.UTIME_OMIT}, mtime}, unix.AT_SYMLINK_NOFOLLOW))
}

// futimens sets the times of an open file; nil means now.
func futimens(fd int, times []unix.Timespec) error {
	return unix.UtimesNanoAt(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", fd), times, 0)
}

var longAgo = unix.Timespec{Sec: 1_000_000_000, Nsec: 123_456_789}

func TestNanosecondTimes(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("dir/file"), "content")
		harness.Must(t, os.Symlink("dir/file", m.Path("link")))
		harness.Must(t, unix.Mkfifo(m.Path("fifo"), 0o600))
		times := map[string]unix.Timespec{
			"dir/file": longAgo, "dir": {Sec: 1 << 32, Nsec: 1}, "link": {Sec: -1000, Nsec: 5}, "fifo": {}, ".": {Sec: 7},
		}
		for name, mtime := range times {
			setMtime(t, m.Path(name), mtime)
		}
		// These change a file's record but not its content.
		harness.Must(t, os.Chmod(m.Path("dir/file"), 0o600))
		harness.Must(t, unix.Setxattr(m.Path("dir/file"), "user.a", []byte("b"), 0))
		harness.Must(t, unix.Setxattr(m.Path("dir"), "user.a", []byte("b"), 0))
		acrossRemount(m, func() {
			for name, mtime := range times {
				wantEqual(t, "mtime of "+name, lstat(t, m.Path(name)).Mtim, mtime)
			}
		})

		atime := unix.Timespec{Sec: 4_000_000_000, Nsec: 9}
		harness.Must(t, unix.UtimesNano(m.Path("dir/file"), []unix.Timespec{atime, {Nsec: unix.UTIME_OMIT}}))
		wantEqual(t, "atime", lstat(t, m.Path("dir/file")).Atim, atime)
		wantEqual(t, "mtime after setting only atime", lstat(t, m.Path("dir/file")).Mtim, longAgo)
	})
}

func TestTimeSetBeforeCloseHolds(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		for _, size := range []int{0, 100, 2 * miB} {
			f := openFile(t, m.Path(strconv.Itoa(size)), os.O_CREATE|os.O_WRONLY)
			write(t, f, harness.Bytes(1, size))
			harness.Must(t, futimens(fdOf(f), []unix.Timespec{longAgo, longAgo}))
			harness.Must(t, f.Close())
		}
		acrossRemount(m, func() {
			for _, name := range namesIn(t, m.Dir) {
				wantEqual(t, "mtime of "+name, lstat(t, m.Path(name)).Mtim, longAgo)
			}
		})
	})
}

// Editors and git compare the times that they saw before closing with later ones.
func TestCloseDoesNotChangeMtime(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		f := openFile(t, m.Path("x"), os.O_CREATE|os.O_WRONLY)
		write(t, f, "content")
		written := lstat(t, m.Path("x")).Mtim
		time.Sleep(clockTick)
		harness.Must(t, f.Close())
		acrossRemount(m, func() { wantEqual(t, "mtime", lstat(t, m.Path("x")).Mtim, written) })
	})
}

// clockTick is longer than a step of the kernel's clock for file times.
const clockTick = 20 * time.Millisecond

func TestWhichTimesChange(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.Need(t, "setfattr")
		for i, c := range []struct{ script, want string }{
			{"cat x", ""},
			{"echo more >> x", "x.mtime x.ctime"},
			{"echo new > x", "x.mtime x.ctime"},
			{"truncate -s 2 x", "x.mtime x.ctime"},
			{"touch x", "x.mtime x.ctime"},
			{"chmod 600 x", "x.ctime"},
			{"setfattr -n user.a -v b x", "x.ctime"},
			{"ln x y", "x.ctime dir.mtime dir.ctime"},
			{"mv x y; mv y x", "x.ctime dir.mtime dir.ctime"},
			{"touch y", "dir.mtime dir.ctime"},
			{"mkdir y", "dir.mtime dir.ctime"},
			{"ln -s x y", "dir.mtime dir.ctime"},
			{"rm other", "dir.mtime dir.ctime"},
		} {
			dir := m.Path(strconv.Itoa(i))
			paths := []string{filepath.Join(dir, "x"), dir}
			harness.WriteFile(t, paths[0], "content")
			harness.WriteFile(t, filepath.Join(dir, "other"), "")
			before := []unix.Stat_t{lstat(t, paths[0]), lstat(t, paths[1])}
			time.Sleep(clockTick)
			m.User.Sh(c.script).In(dir).Run()
			var changed []string
			for j, name := range []string{"x", "dir"} {
				after := lstat(t, paths[j])
				if after.Mtim != before[j].Mtim {
					changed = append(changed, name+".mtime")
				}
				// Storing a file renames it into its directory, and no
				// program can set a ctime back.
				if after.Ctim != before[j].Ctim && (name == "x" || after.Mtim != before[j].Mtim) {
					changed = append(changed, name+".ctime")
				}
			}
			wantEqual(t, "times changed by "+c.script, strings.Join(changed, " "), c.want)
		}
	})
}
