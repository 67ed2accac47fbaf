//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// forSizes runs body in a new directory for a small file and for one that is
// streamed and journaled.
func forSizes(t *testing.T, m *harness.Mount, body func(dir string, content []byte)) {
	t.Helper()
	for _, size := range []int{100, 2*miB + 100} {
		dir := m.Path(strconv.Itoa(size))
		harness.Must(t, os.Mkdir(dir, 0o755))
		body(dir, harness.Bytes(size, size))
	}
}

func TestRenameWhileOpen(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			harness.Must(t, os.Mkdir(dir+"/before", 0o755))
			f := openFile(t, dir+"/before/x.part", os.O_CREATE|os.O_WRONLY)
			write(t, f, content)
			harness.Must(t, os.Rename(dir+"/before/x.part", dir+"/before/x"))
			write(t, f, "more")
			harness.Must(t, os.Rename(dir+"/before", dir+"/after"))
			write(t, f, "last")
			harness.Must(t, f.Close())
			acrossRemount(m, func() {
				wantNames(t, dir, "after")
				wantNames(t, dir+"/after", "x")
				harness.WantFile(t, dir+"/after/x", append(content, "morelast"...))
			})
		})
	})
}

func TestUnlinkWhileOpen(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			harness.WriteFile(t, dir+"/sub/x", content)
			f := openFile(t, dir+"/sub/x", os.O_RDWR|os.O_APPEND)
			write(t, f, "before")
			harness.Must(t, os.RemoveAll(dir+"/sub"))
			harness.WriteFile(t, dir+"/sub/x", "successor")
			write(t, f, "after")
			harness.Must(t, errors.Join(f.Sync(), f.Chmod(0o600)))
			wantContent(t, f, append(content, "beforeafter"...))
			var st unix.Stat_t
			harness.Must(t, unix.Fstat(fdOf(f), &st))
			wantEqual(t, "links", st.Nlink, 0)
			wantEqual(t, "mode", st.Mode&0o777, 0o600)
			harness.Must(t, f.Truncate(10))
			wantContent(t, f, content[:10])
			harness.Must(t, f.Close())
			acrossRemount(m, func() {
				wantNames(t, dir+"/sub", "x")
				harness.WantFile(t, dir+"/sub/x", "successor")
			})
		})
	})
}

func TestRenameOverAnOpenFile(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			harness.WriteFile(t, dir+"/x", content)
			f := openFile(t, dir+"/x", os.O_RDWR|os.O_APPEND)
			write(t, f, "doomed")
			harness.WriteFile(t, dir+"/new", "successor")
			harness.Must(t, os.Rename(dir+"/new", dir+"/x"))
			wantContent(t, f, append(content, "doomed"...))
			harness.Must(t, f.Close())
			acrossRemount(m, func() {
				wantNames(t, dir, "x")
				harness.WantFile(t, dir+"/x", "successor")
			})
		})
	})
}

func TestOpenDuringSaveByRename(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("x"), "content\n")
		saver := m.User.Sh("for i in $(seq 100); do echo content > new; mv new x; done").In(m.Dir).Start()
		for !saver.Exited() {
			harness.WantFile(t, m.Path("x"), "content\n")
			harness.Must(t, errorOf(os.Stat(m.Path("x"))))
		}
		wantEqual(t, "exit code", saver.Wait().Code, 0)
	})
}

// This is how a shell hands a here-document to a program that wants a path.
func TestReopenUnlinkedFile(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		got := m.User.Sh("echo content > x; exec 3< x; rm x; echo more >> /dev/fd/3; cat /dev/fd/3").In(m.Dir).Run().Stdout
		wantEqual(t, "content", got, "content\nmore\n")
	})
}

func TestRenameFlags(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		rename := func(from, to string, flag uint) error {
			return unix.Renameat2(unix.AT_FDCWD, m.Path(from), unix.AT_FDCWD, m.Path(to), flag)
		}
		long := strings.Repeat("n", 255)
		harness.WriteFile(t, m.Path("a"), "saved")
		harness.WriteFile(t, m.Path("dir/inner"), "inner")
		f := openFile(t, m.Path(long), os.O_CREATE|os.O_WRONLY)
		write(t, f, "open")

		wantErrno(t, "no replacing a file", rename(long, "a", unix.RENAME_NOREPLACE), unix.EEXIST)
		wantErrno(t, "no replacing an unsaved file", rename("a", long, unix.RENAME_NOREPLACE), unix.EEXIST)
		wantErrno(t, "no replacing a directory", rename("a", "dir", unix.RENAME_NOREPLACE), unix.EEXIST)
		wantErrno(t, "exchange with nothing", rename("a", "missing", unix.RENAME_EXCHANGE), unix.ENOENT)
		harness.Must(t, rename("a", "b", unix.RENAME_NOREPLACE))
		harness.Must(t, rename("b", long, unix.RENAME_EXCHANGE))
		// A file and a directory of one name are stored under different names.
		harness.Must(t, rename("b", "dir", unix.RENAME_EXCHANGE))
		write(t, f, " and moved")
		harness.Must(t, f.Close())

		acrossRemount(m, func() {
			wantNames(t, m.Dir, "b", "dir", long)
			harness.WantFile(t, m.Path(long), "saved")
			harness.WantFile(t, m.Path("dir"), "open and moved")
			harness.WantFile(t, m.Path("b/inner"), "inner")
		})
	})
}

func TestTmpfile(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			dropped, kept := openFile(t, dir, unix.O_TMPFILE|os.O_RDWR), openFile(t, dir, unix.O_TMPFILE|os.O_RDWR)
			write(t, dropped, content)
			write(t, kept, content)
			harness.Must(t, kept.Sync())
			wantNames(t, dir)
			harness.Must(t, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", kept.Fd()), unix.AT_FDCWD, dir+"/kept", unix.AT_SYMLINK_FOLLOW))
			write(t, kept, "more")
			harness.Must(t, errors.Join(dropped.Close(), kept.Close()))
			acrossRemount(m, func() {
				wantNames(t, dir, "kept")
				harness.WantFile(t, dir+"/kept", append(content, "more"...))
			})
		})
	})
}

func TestDuplicatedDescriptor(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			f := openFile(t, dir+"/x", os.O_CREATE|os.O_WRONLY)
			harness.Must(t, flush(fdOf(f)))
			write(t, f, content)
			fd, err := unix.Dup(fdOf(f))
			harness.Must(t, err)
			harness.Must(t, f.Close())
			dup := os.NewFile(uintptr(fd), "duplicate")
			write(t, dup, "more")
			harness.Must(t, dup.Close())
			m.Kill()
			m.Start()
			harness.WantFile(t, dir+"/x", append(content, "more"...))
		})
	})
}

func TestHandlesShareOneContent(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			writer := openFile(t, dir+"/x", os.O_CREATE|os.O_WRONLY)
			reader, editor := openFile(t, dir+"/x", os.O_RDONLY), openFile(t, dir+"/x", os.O_RDWR)
			write(t, writer, content)
			wantContent(t, reader, content)
			wantEqual(t, "size", lstat(t, dir+"/x").Size, int64(len(content)))

			writeAt(t, editor, "edit", 10)
			copy(content[10:], "edit")
			wantContent(t, reader, content)
			harness.Must(t, harness.Same([]byte(m.User.Command("cat", dir+"/x").Run().Stdout), content))

			// The writer's offset stays, so what lay before it reads as zeros.
			harness.Must(t, os.Truncate(dir+"/x", 0))
			write(t, writer, "end")
			want := append(make([]byte, len(content)), "end"...)
			wantContent(t, editor, want)
			harness.Must(t, errors.Join(writer.Close(), editor.Close()))
			wantContent(t, reader, want)
			harness.Must(t, reader.Close())
			m.Remount()
			harness.WantFile(t, dir+"/x", want)
		})
	})
}

func TestConcurrentAppendsAndCreates(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		m.User.Sh(`for p in 1 2 3 4; do
			(for i in $(seq 25); do
				echo "$p $i" >> log
				if (set -C; echo $p > "lock$i") 2>/dev/null; then echo "$i" >> winners; fi
			done) &
		done; wait`).In(m.Dir).Run()
		acrossRemount(m, func() {
			wantEqual(t, "lines, distinct lines and winners of O_EXCL",
				m.User.Sh("wc -l < log; sort -u log | wc -l; wc -l < winners").In(m.Dir).Run().Stdout, "100\n100\n25\n")
		})
	})
}

func TestSharedMapping(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			f := openFile(t, dir+"/x", os.O_CREATE|os.O_RDWR)
			harness.Must(t, f.Truncate(int64(len(content))))
			mapping, err := unix.Mmap(fdOf(f), 0, len(content), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			harness.Must(t, err)
			copy(mapping, content)
			harness.Must(t, unix.Msync(mapping, unix.MS_SYNC))
			writeAt(t, f, "by write", 20)
			wantEqual(t, "mapping after a write", string(mapping[20:28]), "by write")
			harness.Must(t, f.Close())

			// These pages reach the daemon after the last flush.
			copy(mapping[len(content)-11:], "after close")
			want := bytes.Clone(mapping)
			harness.Must(t, unix.Munmap(mapping))
			acrossRemount(m, func() { harness.WantFile(t, dir+"/x", want) })
		})
	})
}

func TestRunAProgramFromTheMount(t *testing.T) {
	onMounts(t, cipherVariants, func(t *testing.T, m *harness.Mount) {
		m.User.Command("cp", "/bin/sh", m.Path("sh")).Run()
		acrossRemount(m, func() {
			wantEqual(t, "output", m.User.Command(m.Path("sh"), "-c", "echo ran").Run().Stdout, "ran\n")
		})
	})
}

func TestLocks(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.Need(t, "flock")
		holder := openFile(t, m.Path("x"), os.O_CREATE|os.O_RDWR)
		lock := func(f *os.File, command int, start int64) error {
			return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
		}
		harness.Must(t, unix.Flock(fdOf(holder), unix.LOCK_EX))
		harness.Must(t, lock(holder, unix.F_SETLK, 0))

		// The locks outlast a save, which replaces the stored file.
		write(t, holder, "content")
		harness.Must(t, holder.Sync())
		rival := openFile(t, m.Path("x"), os.O_RDWR)
		wantErrno(t, "flock", unix.Flock(fdOf(rival), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
		wantErrno(t, "overlapping range", lock(rival, unix.F_OFD_SETLK, 5), unix.EAGAIN)
		harness.Must(t, lock(rival, unix.F_OFD_SETLK, 10))
		m.User.Command("flock", "--nonblock", m.Path("x"), "true").Fail()

		waiter := m.User.Command("flock", m.Path("x"), "true").Start()
		harness.Must(t, holder.Close())
		wantEqual(t, "exit code of the waiting process", waiter.Wait().Code, 0)
		harness.Must(t, lock(rival, unix.F_OFD_SETLK, 0))
		harness.Must(t, rival.Close())
	})
}

func TestFallocateAndHoles(t *testing.T) {
	onMounts(t, cipherVariants, func(t *testing.T, m *harness.Mount) {
		f := openFile(t, m.Path("x"), os.O_CREATE|os.O_RDWR)
		want := make([]byte, 3*miB)
		write(t, f, "start")
		copy(want, "start")
		harness.Must(t, unix.Fallocate(fdOf(f), 0, 0, miB))
		harness.Must(t, unix.Fallocate(fdOf(f), unix.FALLOC_FL_KEEP_SIZE, 0, 2*miB))
		wantContent(t, f, want[:miB])
		writeAt(t, f, "end", len(want)-3)
		copy(want[len(want)-3:], "end")

		// A filesystem may decline these, but must not pretend.
		for i, mode := range []uint32{unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE} {
			if err := unix.Fallocate(fdOf(f), mode, int64(i), 1); err == nil {
				want[i] = 0
			} else {
				wantErrno(t, "fallocate", err, unix.EOPNOTSUPP)
			}
		}

		// The format has no holes, so the only one is at the end.
		for whence, at := range map[int]int64{unix.SEEK_DATA: miB, unix.SEEK_HOLE: 3 * miB} {
			got, err := unix.Seek(fdOf(f), miB, whence)
			harness.Must(t, err)
			wantEqual(t, "offset", got, at)
			wantErrno(t, "seek at the end", errorOf(unix.Seek(fdOf(f), 3*miB, whence)), unix.ENXIO)
		}
		harness.Must(t, f.Close())
		acrossRemount(m, func() {
			harness.WantFile(t, m.Path("x"), want)
			// tar and cp take a file with too few blocks for a sparse one.
			if blocks := lstat(t, m.Path("x")).Blocks; blocks*512 < 3*miB {
				t.Errorf("a file of 3 MiB has %d blocks", blocks)
			}
		})
	})
}

func TestShrinkThenGrowReadsZeros(t *testing.T) {
	onMounts(t, cipherVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			harness.WriteFile(t, dir+"/x", content)
			f := openFile(t, dir+"/x", os.O_RDWR)
			harness.Must(t, errors.Join(f.Truncate(int64(len(content)-50)), f.Truncate(int64(len(content))), f.Sync()))
			clear(content[len(content)-50:])
			wantContent(t, f, content)
			m.Kill()
			_ = f.Close()
			m.Start()
			harness.WantFile(t, dir+"/x", content)
		})
	})
}
