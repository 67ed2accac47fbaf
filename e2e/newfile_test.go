//go:build linux

package e2e

import (
	"bytes"
	"io"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// The writer of a new file, its readers and its mappings must share one page cache.

func TestFollowerOfANewFileSeesEveryByte(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		want := bytes.Repeat([]byte("0123456789"), 3000)
		log := openFile(t, m.Path("log"), os.O_CREATE|os.O_WRONLY|os.O_APPEND)
		follower, done := openFile(t, m.Path("log"), os.O_RDONLY), make(chan error, 1)
		go func() {
			var err error
			for off := 0; off < len(want) && err == nil; off += 10 {
				_, err = log.Write(want[off:][:10])
			}
			done <- err
		}()
		var got bytes.Buffer
		for finished := false; !finished; {
			finished = len(done) > 0
			_, err := io.Copy(&got, follower)
			harness.Must(t, err)
		}
		harness.Must(t, <-done)
		harness.Must(t, harness.Same(got.Bytes(), want))
		harness.Must(t, log.Close())
		harness.Must(t, follower.Close())
	})
}

func TestNewFileAndItsMappingShareAPage(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		creator := openFile(t, m.Path("f"), os.O_CREATE|os.O_WRONLY)
		writeAt(t, creator, "----", 0)
		mapper := openFile(t, m.Path("f"), os.O_RDWR)
		page, err := unix.Mmap(int(mapper.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		harness.Must(t, err)
		page[0] = 'm'
		writeAt(t, creator, "w", 1)
		page[2] = 'm'
		wantEqual(t, "the mapping", string(page), "mwm-")
		harness.Must(t, unix.Munmap(page))
		harness.Must(t, creator.Close())
		harness.Must(t, mapper.Close())
		acrossRemount(m, func() { harness.WantFile(t, m.Path("f"), "mwm-") })
	})
}

func TestSynchronousWriteToANewFileSurvivesACrash(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		f := openFile(t, m.Path("f"), os.O_CREATE|os.O_WRONLY|unix.O_DSYNC)
		writeAt(t, f, "synced", 0)
		m.Kill()
		_ = f.Close()
		m.Start()
		harness.WantFile(t, m.Path("f"), "synced")
	})
}
