//go:build linux

package harness

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"pgpfs/e2e/testenv"
)

// TempDir is like t.TempDir, but the path is short enough for a socket, other
// uids can enter it, and the clean-up copes with mounts and read-only
// directories left inside.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "pgpfs")
	Must(t, err)
	dir, err = filepath.EvalSymlinks(dir)
	Must(t, err)
	Must(t, os.Chmod(dir, 0o755))
	t.Cleanup(func() {
		// A daemon that was just detached may still be writing its last lines.
		Eventually(t, func() error { return testenv.RemoveTree(dir) })
	})
	return dir
}

// SmallDisk mounts a tmpfs that holds size bytes, and returns its directory.
func SmallDisk(t testing.TB, size int) string {
	t.Helper()
	NeedRoot(t, "mounts a small tmpfs as the backing disk")
	dir := TempDir(t)
	err := syscall.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%d,mode=755", size))
	if errors.Is(err, fs.ErrPermission) {
		testenv.Lacking(t, fmt.Errorf("cannot mount a tmpfs: %w; give the container --cap-add SYS_ADMIN", err))
	}
	Must(t, err)
	return dir
}

// Bytes returns n incompressible bytes that depend only on seed.
func Bytes(seed, n int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], uint64(seed))
	data := make([]byte, n)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

// WriteFile writes a file, making its directories.
func WriteFile[T string | []byte](t testing.TB, path string, data T) {
	t.Helper()
	Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Must(t, os.WriteFile(path, []byte(data), 0o644))
}

// ReadFile returns a file's content.
func ReadFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	Must(t, err)
	return data
}

// WantFile fails the test unless the file holds exactly want.
func WantFile[T string | []byte](t testing.TB, path string, want T) {
	t.Helper()
	Must(t, FileIs(path, want))
}

// AwaitFile waits until the file holds exactly want.
func AwaitFile[T string | []byte](t testing.TB, path string, want T) {
	t.Helper()
	Eventually(t, func() error { return FileIs(path, want) })
}

// FileIs returns an error unless the file holds exactly want.
func FileIs[T string | []byte](path string, want T) error {
	got, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := Same(got, []byte(want)); err != nil {
		return fmt.Errorf("%q: %w", path, err)
	}
	return nil
}

// Same returns an error that shows the first difference, if there is one.
func Same(got, want []byte) error {
	if bytes.Equal(got, want) {
		return nil
	}
	i := 0
	for i < len(got) && i < len(want) && got[i] == want[i] {
		i++
	}
	return fmt.Errorf("got %d bytes, want %d; from offset %d got %q, want %q",
		len(got), len(want), i, got[i:min(len(got), i+32)], want[i:min(len(want), i+32)])
}
