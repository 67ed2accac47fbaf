//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

const secretMarker = "PLAINTEXT-MARKER"

// dirtyWithSecrets leaves the marker everywhere that a daemon keeps data:
// a streamed file, scattered writes beyond what fits in memory, a journal, an
// unlinked file, a symlink and extended attributes. The files stay open.
func dirtyWithSecrets(t *testing.T, m *harness.Mount) {
	t.Helper()
	chunk := bytes.Repeat([]byte(secretMarker), miB/len(secretMarker))

	streamed := openFile(t, m.Path("streamed"), os.O_CREATE|os.O_RDWR)
	for range 8 {
		write(t, streamed, chunk)
	}

	harness.WriteFile(t, m.Path("journaled"), bytes.Repeat(chunk, 8))
	journaled := openFile(t, m.Path("journaled"), os.O_RDWR)
	for i := range 3 {
		writeAt(t, journaled, chunk[:4*kiB], i*miB+1)
		harness.Must(t, journaled.Sync())
	}

	unlinked := openFile(t, m.Path("unlinked"), os.O_CREATE|os.O_RDWR)
	harness.Must(t, os.Remove(m.Path("unlinked")))
	write(t, unlinked, chunk)
	harness.Must(t, unlinked.Sync())

	harness.Must(t, os.Symlink(secretMarker, m.Path("link")))
	harness.WriteFile(t, m.Path("dir/small"), secretMarker)
	for _, name := range []string{"dir", "dir/small"} {
		harness.Must(t, unix.Setxattr(m.Path(name), "user."+secretMarker, []byte(secretMarker), 0))
	}

	scattered := openFile(t, m.Path("scattered"), os.O_CREATE|os.O_RDWR)
	for i := scatteredMiB - 1; i >= 0; i-- {
		writeAt(t, scattered, chunk, i*miB)
	}
	// Removing it spares the test a large save.
	t.Cleanup(func() { _ = os.Remove(m.Path("scattered")) })
}

// scatteredMiB is more than the daemon may hold in memory for one file.
const scatteredMiB = 80

// searchForSecret fails the test if the marker is in a file's name, content or
// attributes. It returns the number of bytes searched.
func searchForSecret(t *testing.T, path string) int {
	t.Helper()
	target, _ := os.Readlink(path)
	attrs := make([]byte, 64*kiB)
	_, _ = unix.Listxattr(path, attrs)
	var content []byte
	if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
		content, err = os.ReadFile(path)
		if !errors.Is(err, fs.ErrNotExist) {
			harness.Must(t, err)
		}
	}
	for _, data := range [][]byte{[]byte(path), []byte(target), attrs, content} {
		if bytes.Contains(data, []byte(secretMarker)) {
			t.Errorf("plaintext in %s %s", path, target)
		}
	}
	return len(content)
}

func searchDisksForSecret(t *testing.T, m *harness.Mount) {
	t.Helper()
	for _, root := range []string{m.Vault, m.User.PgpfsHome, m.User.Tmp} {
		harness.Must(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error {
			searchForSecret(t, path)
			return nil
		}))
	}
	if strings.Contains(m.Log(), secretMarker) {
		t.Error("plaintext in the log")
	}
}

func TestNoPlaintextOnDisk(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		dirtyWithSecrets(t, m)
		if v.name == hiddenNames.name {
			harness.WriteFile(t, m.Path(secretMarker, strings.Repeat(secretMarker, 15)), "")
		}
		searchDisksForSecret(t, m)
		t.Run("descriptors", func(t *testing.T) {
			harness.NeedRoot(t, "the daemon hides /proc/PID/fd from its own user")
			fds, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.Daemon.PID()))
			harness.Must(t, err)
			searched := 0
			for _, fd := range fds {
				if target, _ := os.Readlink(fd); filepath.IsAbs(target) && !strings.HasPrefix(target, "/sys/") {
					searched += searchForSecret(t, fd)
				}
			}
			if searched < scatteredMiB*miB/2 {
				t.Errorf("the daemon's files hold only %d bytes, so the search missed its scratch", searched)
			}
		})
		m.Kill()
		searchDisksForSecret(t, m)
	})
}
