//go:build linux

package e2e

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// fillDisk uses up the free space and returns a function that frees it.
func fillDisk(t *testing.T, disk string) (free func()) {
	t.Helper()
	filler := openFile(t, filepath.Join(disk, "filler"), os.O_CREATE|os.O_WRONLY)
	var err error
	for block := make([]byte, 256*kiB); err == nil; {
		_, err = filler.Write(block)
	}
	wantErrno(t, "filling the disk", err, unix.ENOSPC)
	return func() { harness.Must(t, filler.Truncate(0)) }
}

// change opens a file, writes at an offset and closes it.
func change(path string, flag int, data []byte, off int64) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flag, 0o644)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(data, off)
	return errors.Join(err, f.Close())
}

func TestFullBackingDisk(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		disk := smallDisk(t, 24*miB)
		m := v.mountAt(t, filepath.Join(disk, "vault"))
		files := map[string][]byte{"small": harness.Bytes(1, 100), "large": harness.Bytes(2, 2*miB), "linked": harness.Bytes(3, 100*kiB)}
		for name, content := range files {
			harness.WriteFile(t, m.Path(name), content)
		}
		harness.Must(t, os.Link(m.Path("linked"), m.Path("alias")))
		m.Remount()

		free := fillDisk(t, disk)
		for name, content := range files {
			wantErrno(t, "overwriting "+name, change(m.Path(name), os.O_TRUNC, harness.Bytes(9, len(content)+miB), 0), unix.ENOSPC)
			wantErrno(t, "editing "+name, change(m.Path(name), 0, []byte("edit"), 10), unix.ENOSPC)
			wantErrno(t, "editing with O_SYNC "+name, change(m.Path(name), os.O_SYNC, []byte("edit"), 10), unix.ENOSPC)
			harness.Must(t, harness.Same([]byte(m.User.Pgpfs("cat", m.Vault, name).Run().Stdout), content))
		}
		wantErrno(t, "creating", os.WriteFile(m.Path("new"), []byte("content"), 0o644), unix.ENOSPC)
		wantErrno(t, "symlink", os.Symlink("target", m.Path("link")), unix.ENOSPC)

		free()
		for name, content := range files {
			harness.WriteFile(t, m.Path(name), content[1:])
		}
		harness.WriteFile(t, m.Path("new"), "content")
		acrossRemount(m, func() {
			for name, content := range files {
				harness.WantFile(t, m.Path(name), content[1:])
			}
			harness.WantFile(t, m.Path("alias"), files["linked"][1:])
		})
		wantSound(t, m)
	})
}

// The disk fills up halfway through the new version.
func TestOverwriteThatDoesNotFit(t *testing.T) {
	forVariants(t, cipherVariants, func(t *testing.T, v variant) {
		m := v.mountAt(t, filepath.Join(smallDisk(t, 16*miB), "vault"))
		old := harness.Bytes(1, 4*miB)
		harness.WriteFile(t, m.Path("x"), old)
		wantErrno(t, "overwriting", os.WriteFile(m.Path("x"), harness.Bytes(2, 20*miB), 0o644), unix.ENOSPC)
		harness.Must(t, harness.Same([]byte(m.User.Pgpfs("cat", m.Vault, "x").Run().Stdout), old))
		// The failed attempt gives its space back.
		harness.Eventually(t, func() error { return os.WriteFile(m.Path("y"), harness.Bytes(3, 8*miB), 0o644) })
		m.Stop(unix.SIGTERM)
		m.Start()
		harness.WantFile(t, m.Path("x"), old)
		wantSound(t, m)
	})
}

func TestFsyncSucceedsOnceThereIsSpace(t *testing.T) {
	forVariants(t, []variant{visibleNames}, func(t *testing.T, v variant) {
		disk := smallDisk(t, 32*miB)
		m := v.mountAt(t, filepath.Join(disk, "vault"))
		forSizes(t, m, func(dir string, content []byte) {
			harness.WriteFile(t, dir+"/x", content)
			m.Remount()
			f := openFile(t, dir+"/x", os.O_RDWR)
			writeAt(t, f, "edit", 10)
			copy(content[10:], "edit")
			free := fillDisk(t, disk)
			wantErrno(t, "fsync", f.Sync(), unix.ENOSPC)
			wantErrno(t, "a second fsync", f.Sync(), unix.ENOSPC)
			free()
			harness.Must(t, f.Sync())
			m.Kill()
			_ = f.Close()
			m.Start()
			harness.WantFile(t, dir+"/x", content)
		})
	})
}

func TestRemovingFilesFreesAFullDisk(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		disk := smallDisk(t, 8*miB)
		m := v.mountAt(t, filepath.Join(disk, "vault"))
		harness.WriteFile(t, m.Path("d/x"), harness.Bytes(1, 2*miB))
		m.Unmount()
		fillDisk(t, disk)
		m.Start()
		harness.WantFile(t, m.Path("d/x"), harness.Bytes(1, 2*miB))
		harness.Must(t, os.RemoveAll(m.Path("d")))
		harness.Eventually(t, func() error { return os.WriteFile(m.Path("y"), harness.Bytes(2, miB), 0o644) })
	})
}

func TestSizeBeyondTheDiskFailsAtOnce(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("x"), "content")
		f := openFile(t, m.Path("x"), os.O_RDWR)
		for _, size := range []int64{1 << 55, math.MaxInt64 - 1} {
			wantErrno(t, "truncate", os.Truncate(m.Path("x"), size), unix.ENOSPC, unix.EFBIG)
			wantErrno(t, "ftruncate", f.Truncate(size), unix.ENOSPC, unix.EFBIG)
			wantErrno(t, "write", errorOf(f.WriteAt([]byte("x"), size)), unix.ENOSPC, unix.EFBIG)
			wantErrno(t, "fallocate", unix.Fallocate(fdOf(f), 0, 0, size), unix.ENOSPC, unix.EFBIG)
		}
		// A refused call does not spoil the descriptor.
		writeAt(t, f, "C", 0)
		harness.Must(t, f.Close())
		acrossRemount(m, func() { harness.WantFile(t, m.Path("x"), "Content") })
	})
}

// The backing disk is another FUSE mount, whose death is as sudden as a pulled cable.
func TestVanishedBackingDisk(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		disk := visibleNames.mount(t)
		m := v.mountAt(t, disk.Path("vault"))
		old := harness.Bytes(1, 2*miB)
		var files []*os.File
		for _, name := range []string{"closed", "synced"} {
			harness.WriteFile(t, m.Path(name), old)
			files = append(files, openFile(t, m.Path(name), os.O_RDWR))
			writeAt(t, files[len(files)-1], "edit", 10)
		}
		disk.Kill()

		for what, err := range map[string]error{
			"close":  files[0].Close(),
			"fsync":  files[1].Sync(),
			"create": os.WriteFile(m.Path("new"), []byte("content"), 0o644),
			"mkdir":  os.Mkdir(m.Path("dir"), 0o755),
		} {
			if err == nil {
				t.Errorf("%s succeeded without a disk", what)
			}
		}
		wantNames(t, disk.Dir) // nothing went into the bare mount point
		if m.Daemon.Exited() {
			t.Fatal("the daemon died with its disk")
		}
		if r := m.Stop(unix.SIGTERM); r.Code <= 0 {
			t.Errorf("exit code %d, though an open file could not be stored", r.Code)
		}

		disk.Start()
		m.Start()
		harness.WantFile(t, m.Path("closed"), old)
		harness.WantFile(t, m.Path("synced"), old)
		wantSound(t, m)
	})
}
