//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

const (
	kiB = 1 << 10
	miB = 1 << 20
)

// A variant is one way to set up a vault.
type variant struct {
	name                string
	keyFlags, initFlags []string
}

var (
	visibleNames = variant{name: "default"}
	hiddenNames  = variant{name: "hidden", initFlags: []string{"--hide-names"}}
	rfc9580Keys  = variant{name: "rfc9580", keyFlags: []string{"--profile", "rfc9580"}}

	// Names and content are stored independently, so most tests vary only one.
	nameVariants   = []variant{visibleNames, hiddenNames}
	cipherVariants = []variant{visibleNames, rfc9580Keys}
	allVariants    = []variant{visibleNames, hiddenNames, rfc9580Keys}
)

// mount mounts a new vault of a new user.
func (v variant) mount(t *testing.T, flags ...string) *harness.Mount {
	t.Helper()
	harness.NeedFUSE(t)
	a := harness.NewUser(t, "A").WithKey(v.keyFlags...)
	return a.Mount(a.NewVault(v.initFlags...), flags...)
}

// mountAt is like mount for a vault in the given directory.
func (v variant) mountAt(t *testing.T, vault string) *harness.Mount {
	t.Helper()
	harness.NeedFUSE(t)
	a := harness.NewUser(t, "A").WithKey(v.keyFlags...)
	a.Pgpfs("init", vault).Args(v.initFlags...).Run()
	return a.Mount(vault)
}

// forVariants runs body once for each variant, each in its own process.
func forVariants(t *testing.T, variants []variant, body func(*testing.T, variant)) {
	t.Parallel()
	for _, v := range variants {
		t.Run(v.name, func(t *testing.T) {
			harness.Isolated(t, func(t *testing.T) { body(t, v) })
		})
	}
}

// onMounts runs body on a new mount of each variant. The test and the daemon
// run as a normal user, and afterwards fsck must find nothing wrong.
func onMounts(t *testing.T, variants []variant, body func(*testing.T, *harness.Mount)) {
	t.Parallel()
	harness.NeedFUSE(t)
	for _, v := range variants {
		t.Run(v.name, func(t *testing.T) {
			harness.AsNormalUser(t, func(t *testing.T) {
				m := v.mount(t)
				body(t, m)
				wantSound(t, m)
			})
		})
	}
}

// wantSound unmounts and checks the vault.
func wantSound(t *testing.T, m *harness.Mount) {
	t.Helper()
	if harness.Mounted(m.Dir) {
		m.Unmount()
	}
	m.User.Pgpfs("fsck", m.Vault).Run()
}

// acrossRemount runs check, remounts, and runs it again.
func acrossRemount(m *harness.Mount, check func()) {
	check()
	m.Remount()
	check()
}

// storedEntries lists what a vault holds, less pgpfs's own records.
func storedEntries(t *testing.T, vault string) []string {
	t.Helper()
	var paths []string
	harness.Must(t, filepath.WalkDir(vault, func(path string, d fs.DirEntry, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist): // a temp file that has just gone
		case err != nil || path == vault:
			return err
		case d.Name() == ".pgpfs":
			return fs.SkipDir
		case !strings.HasPrefix(d.Name(), ".pgpfs") && d.Name() != ".gitattributes":
			paths = append(paths, path)
		}
		return nil
	}))
	return paths
}

// storedBy returns the one entry that create adds to the vault. That is how a
// test finds a file whose stored name is hidden.
func storedBy(t *testing.T, vault string, create func()) string {
	t.Helper()
	before := storedEntries(t, vault)
	create()
	added := slices.DeleteFunc(storedEntries(t, vault), func(p string) bool { return slices.Contains(before, p) })
	if len(added) != 1 {
		t.Fatalf("the vault gained %q, want one entry", added)
	}
	return added[0]
}

// store writes a new file through the mount and returns its stored path.
func store[T string | []byte](t *testing.T, m *harness.Mount, name string, data T) string {
	t.Helper()
	return storedBy(t, m.Vault, func() { harness.WriteFile(t, m.Path(name), data) })
}

// deliver puts a file in place as a sync tool does, by rename.
func deliver(t *testing.T, path string, data []byte) {
	t.Helper()
	temp := filepath.Join(filepath.Dir(path), ".syncthing.download.tmp")
	harness.WriteFile(t, temp, data)
	harness.Must(t, os.Rename(temp, path))
}

// workFiles lists the vault's temp files, journals and intent records.
func workFiles(vault string) []string {
	var paths []string
	_ = filepath.WalkDir(filepath.Join(vault, ".pgpfs", "work"), func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

func openFile(t *testing.T, path string, flag int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flag, 0o644)
	harness.Must(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func fdOf(f *os.File) int { return int(f.Fd()) }

func write[T string | []byte](t *testing.T, f *os.File, data T) {
	t.Helper()
	_, err := f.Write([]byte(data))
	harness.Must(t, err)
}

func writeAt[T string | []byte](t *testing.T, f *os.File, data T, off int) {
	t.Helper()
	_, err := f.WriteAt([]byte(data), int64(off))
	harness.Must(t, err)
}

// flush closes a duplicate of fd, as a shell does after each command.
func flush(fd int) error {
	dup, err := unix.Dup(fd)
	if err != nil {
		return err
	}
	return unix.Close(dup)
}

// dropCache makes the next read of fd reach the daemon.
func dropCache(fd int) { _ = unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) }

// wantContent checks an open file's whole content, as the daemon has it.
func wantContent[T string | []byte](t *testing.T, f *os.File, want T) {
	t.Helper()
	dropCache(fdOf(f))
	got, err := io.ReadAll(io.NewSectionReader(f, 0, math.MaxInt64))
	harness.Must(t, err)
	harness.Must(t, harness.Same(got, []byte(want)))
}

func wantErrno(t *testing.T, what string, err error, want ...unix.Errno) {
	t.Helper()
	if !slices.ContainsFunc(want, func(e unix.Errno) bool { return errors.Is(err, e) }) {
		t.Errorf("%s: got error %v, want %q", what, err, want)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

// errorOf drops a call's result.
func errorOf[T any](_ T, err error) error { return err }

// lstat asks the daemon, not the kernel's attribute cache.
func lstat(t *testing.T, path string) unix.Stat_t {
	t.Helper()
	harness.Must(t, unix.Statx(unix.AT_FDCWD, path, unix.AT_SYMLINK_NOFOLLOW|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, new(unix.Statx_t)))
	var st unix.Stat_t
	harness.Must(t, unix.Lstat(path, &st))
	return st
}

func namesIn(t *testing.T, dir string) []string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	harness.Must(t, err)
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names
}

func namesAre(t *testing.T, dir string, want ...string) error {
	t.Helper()
	want = slices.Sorted(slices.Values(want))
	if got := namesIn(t, dir); !slices.Equal(got, want) {
		return fmt.Errorf("%s holds %q, want %q", dir, got, want)
	}
	return nil
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	harness.Must(t, namesAre(t, dir, want...))
}

// bothVersionsKept returns an error unless dir holds name and one conflict
// copy, which between them have the two contents, and nothing else.
func bothVersionsKept(t *testing.T, dir, name string, one, other []byte) error {
	t.Helper()
	names := namesIn(t, dir)
	copies := slices.DeleteFunc(slices.Clone(names), func(n string) bool { return n == name })
	if len(names) != 2 || len(copies) != 1 || !strings.Contains(copies[0], "conflict") {
		return fmt.Errorf("%s holds %q, want %q and a conflict copy", dir, names, name)
	}
	first, second := filepath.Join(dir, name), filepath.Join(dir, copies[0])
	if harness.FileIs(first, one) == nil {
		return harness.FileIs(second, other)
	}
	return errors.Join(harness.FileIs(first, other), harness.FileIs(second, one))
}

// digestTree maps each path beneath root to a digest of its content.
// Entries that have one of the names in skip are left out.
func digestTree(root string, skip ...string) (map[string]string, error) {
	tree := map[string]string{}
	return tree, filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, root)
		switch {
		case err != nil:
		case slices.Contains(skip, d.Name()):
			if d.IsDir() {
				return fs.SkipDir
			}
		case d.Type().IsRegular():
			var data []byte
			data, err = os.ReadFile(path)
			tree[name] = fmt.Sprintf("%d bytes, CRC %08x", len(data), crc32.ChecksumIEEE(data))
		default:
			tree[name] = d.Type().String()
		}
		return err
	})
}

func sameTrees(got, want map[string]string) error {
	var errs []error
	for name, w := range want {
		if got[name] != w {
			errs = append(errs, fmt.Errorf("%q: got %q, want %q", name, got[name], w))
		}
	}
	for name, g := range got {
		if _, ok := want[name]; !ok {
			errs = append(errs, fmt.Errorf("%q: got %q, want nothing", name, g))
		}
	}
	return errors.Join(errs...)
}

// freeze returns a function that checks that nothing beneath root has changed.
func freeze(t *testing.T, root string) (wantUnchanged func()) {
	t.Helper()
	before, err := digestTree(root)
	harness.Must(t, err)
	return func() {
		t.Helper()
		after, err := digestTree(root)
		harness.Must(t, err)
		harness.Must(t, sameTrees(after, before))
	}
}

// smallDisk mounts a tmpfs of the given size.
func smallDisk(t *testing.T, size int) string {
	t.Helper()
	return harness.SmallDisk(t, size)
}
