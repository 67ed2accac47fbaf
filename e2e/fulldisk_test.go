//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// leaveRoom fills a disk but for the given number of bytes, and returns a function that frees it.
func leaveRoom(t *testing.T, disk string, room int) (free func()) {
	t.Helper()
	var st unix.Statfs_t
	harness.Must(t, unix.Statfs(disk, &st))
	filler := filepath.Join(disk, "filler")
	harness.WriteFile(t, filler, make([]byte, int(st.Bavail)*int(st.Bsize)-room))
	return func() { harness.Must(t, os.Remove(filler)) }
}

func onSmallDisk(t *testing.T, size int, body func(t *testing.T, m *harness.Mount, disk string)) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		disk := smallDisk(t, size)
		body(t, v.mountAt(t, filepath.Join(disk, "vault")), disk)
	})
}

func TestReplacingByRenameOnAFullDiskKeepsTheOriginal(t *testing.T) {
	onSmallDisk(t, 4*miB, func(t *testing.T, m *harness.Mount, disk string) {
		m.User.Sh("seq 30000 >data").In(m.Dir).Run()
		want := harness.ReadFile(t, m.Path("data"))
		leaveRoom(t, disk, 64*kiB)
		m.User.Sh(`cat data >new && mv new data`).In(m.Dir).Fail("No space")
		m.User.Sh(`seq 40000 >data`).In(m.Dir).Fail("No space")
		acrossRemount(m, func() { harness.WantFile(t, m.Path("data"), want) })
	})
}

// Each file alone would fit, and no program looks at what close returns.
func TestEveryWriteThatSucceedsIsStored(t *testing.T) {
	onSmallDisk(t, 4*miB, func(t *testing.T, m *harness.Mount, disk string) {
		leaveRoom(t, disk, 1500*kiB)
		files, written, refused := map[string]*os.File{}, map[string][]byte{}, 0
		for round := range 12 {
			for i := range 8 {
				name := fmt.Sprint("open", i)
				if files[name] == nil {
					files[name] = openFile(t, m.Path(name), os.O_CREATE|os.O_WRONLY)
				}
				data := harness.Bytes(round*8+i, i*10*kiB)
				n, err := files[name].Write(data)
				if written[name] = append(written[name], data[:n]...); err != nil {
					wantErrno(t, "write", err, unix.ENOSPC)
					refused++
				}
			}
		}
		for _, f := range files {
			harness.Must(t, f.Close())
		}
		for i := 0; ; i++ {
			name := fmt.Sprint("small", i)
			if err := os.WriteFile(m.Path(name), []byte(name), 0o644); err != nil {
				wantErrno(t, "a small file", err, unix.ENOSPC)
				break
			}
			written[name] = []byte(name)
		}
		if refused == 0 {
			t.Fatal("the disk never filled")
		}
		m.User.Pgpfs("unmount", m.Dir).Run()
		m.Wait()
		m.Start()
		for name, content := range written {
			harness.WantFile(t, m.Path(name), content)
		}
	})
}

func TestAppendNeedsRoomOnlyForTheChange(t *testing.T) {
	onSmallDisk(t, 8*miB, func(t *testing.T, m *harness.Mount, disk string) {
		want := map[string][]byte{"large": harness.Bytes(1, 3*miB), "small": harness.Bytes(2, 500*kiB)}
		for name, content := range want {
			harness.WriteFile(t, m.Path(name), content)
		}
		free := leaveRoom(t, disk, 400*kiB)
		for round := range 3 { // the later rounds take over the journal of an earlier mount
			for name := range want {
				m.User.Sh(`echo "line $2" >>"$1"`, name, fmt.Sprint(round)).In(m.Dir).Run()
				want[name] = fmt.Appendln(want[name], "line", round)
				harness.Must(t, harness.Same([]byte(m.User.Pgpfs("cat", m.Vault, name).Run().Stdout), want[name]))
			}
			m.Remount()
			for name, content := range want {
				harness.WantFile(t, m.Path(name), content)
			}
		}
		free()
		harness.Eventually(t, func() error { return noWorkFiles(m) })
		acrossRemount(m, func() { harness.WantFile(t, m.Path("large"), want["large"]) })
		wantNames(t, m.Dir, "large", "small")
		wantSound(t, m)
	})
}

func TestEmptyingOrRemovingAJournaledFileFreesTheDisk(t *testing.T) {
	onSmallDisk(t, 8*miB, func(t *testing.T, m *harness.Mount, _ string) {
		for _, script := range []string{": >big", "truncate -s 0 big", "rm big"} {
			harness.Eventually(t, func() error { return os.WriteFile(m.Path("big"), make([]byte, 6*miB), 0o644) })
			m.User.Sh("echo more >>big").In(m.Dir).Run()
			m.Remount()
			m.User.Sh(script).In(m.Dir).Run()
			harness.Eventually(t, func() error { return noWorkFiles(m) })
		}
		harness.Eventually(t, func() error { return os.WriteFile(m.Path("other"), make([]byte, 6*miB), 0o644) })
		m.Remount()
		wantNames(t, m.Dir, "other")
	})
}

func TestFailedOverwriteKeepsTheJournalOfTheOldVersion(t *testing.T) {
	onSmallDisk(t, 8*miB, func(t *testing.T, m *harness.Mount, _ string) {
		old := harness.Bytes(1, 5*miB)
		harness.WriteFile(t, m.Path("x"), old)
		m.User.Sh("printf more >>x").In(m.Dir).Run()
		wantErrno(t, "overwriting", os.WriteFile(m.Path("x"), make([]byte, 5*miB), 0o644), unix.ENOSPC)
		acrossRemount(m, func() { harness.WantFile(t, m.Path("x"), append(old, "more"...)) })
	})
}

// Another program takes the room between the last write and the close.
func TestSaveThatFailsIsKeptAndTriedAgain(t *testing.T) {
	onSmallDisk(t, 16*miB, func(t *testing.T, m *harness.Mount, disk string) {
		want := map[string][]byte{"new": []byte("new"), "streamed": harness.Bytes(1, 2*miB), "edited": []byte("old and new")}
		for _, end := range []string{"room is made", "the daemon is ended"} {
			harness.WriteFile(t, m.Path(end, "edited"), "old")
			var files []*os.File
			for name, content := range want {
				files = append(files, openFile(t, m.Path(end, name), os.O_CREATE|os.O_WRONLY))
				write(t, files[len(files)-1], content)
			}
			free := fillDisk(t, disk)
			for _, f := range files {
				_ = f.Close()
			}
			if r := m.User.Pgpfs("unmount", m.Dir).Fail(end+"/new", "still mounted"); r.Code != 17 {
				t.Errorf("unmount: %v", r)
			}
			if status := m.User.Pgpfs("status", m.Dir).Run().Stdout; !strings.Contains(status, end+"/edited") {
				t.Errorf("status does not name the file:\n%s", status)
			}
			harness.WantFile(t, m.Path(end, "new"), "new")

			if end == "room is made" {
				free()
				harness.Eventually(t, func() error {
					return harness.Same([]byte(m.User.Pgpfs("cat", m.Vault, end+"/edited").Try().Stdout), want["edited"])
				})
				m.Remount()
				harness.WantFile(t, m.Path(end, "edited"), want["edited"])
			} else {
				wantEqual(t, "exit code", m.Stop(unix.SIGTERM).Code, 17)
				free()
				m.Start()
				copies, _ := filepath.Glob(m.Path(end, "edited.conflict-*"))
				if len(copies) != 1 {
					t.Fatalf("the mount holds %q", namesIn(t, m.Path(end)))
				}
				harness.WantFile(t, copies[0], want["edited"])
			}
			harness.WantFile(t, m.Path(end, "new"), want["new"])
			harness.WantFile(t, m.Path(end, "streamed"), want["streamed"])
		}
		wantSound(t, m)
	})
}

func TestMappedPagesAreKeptOnAFullDisk(t *testing.T) {
	onSmallDisk(t, 4*miB, func(t *testing.T, m *harness.Mount, disk string) {
		harness.WriteFile(t, m.Path("x"), make([]byte, 8*kiB))
		f := openFile(t, m.Path("x"), os.O_RDWR)
		mapping, err := unix.Mmap(fdOf(f), 0, 8*kiB, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		harness.Must(t, err)
		harness.Must(t, f.Close())
		free := fillDisk(t, disk)
		copy(mapping, "mapped")
		want := bytes.Clone(mapping)
		harness.Must(t, unix.Munmap(mapping))
		m.AwaitLog("cannot save")
		free()
		m.Remount()
		harness.WantFile(t, m.Path("x"), want)
	})
}

func TestRunningOutOfInodesFailsTheOpen(t *testing.T) {
	forVariants(t, []variant{visibleNames}, func(t *testing.T, v variant) {
		disk := smallDisk(t, 8*miB)
		m := v.mountAt(t, filepath.Join(disk, "vault"))
		harness.Must(t, unix.Mount("", disk, "", unix.MS_REMOUNT, "nr_inodes=30"))
		made := m.User.Sh(`for i in $(seq 40); do if (echo $i >$i) 2>/dev/null; then echo $i; fi; done`).In(m.Dir).Run().Stdout
		if n := len(strings.Fields(made)); n < 10 || n >= 30 {
			t.Fatalf("%d files were made", n)
		}
		m.Remount()
		for name := range strings.FieldsSeq(made) {
			harness.WantFile(t, m.Path(name), name+"\n")
		}
	})
}
