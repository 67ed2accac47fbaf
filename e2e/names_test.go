//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// awkwardNames are legal, but collide with a vault's own names, with each
// other once stored, or with the limits of a backing store.
func awkwardNames() []string {
	names := []string{
		"x", "x.gpg", "x.gpg.gpg", "x.pgp", "x.asc", "X", "x.GPG", ".gpg", "gpg",
		".pgpfs", ".pgpfs.gpg", ".pgpfs-attrs", ".pgpfs-name-0", ".git", ".gitattributes", ".gpg-id", ".stfolder", ".DS_Store",
		".go-fuse-epoll-hack", ".syncthing.x.gpg.tmp", "x.sync-conflict-20260101-120000-ABCDEFG", "x (conflicted copy 2026-01-01 120000)",
		"%", "%%", "%%x", "%%-0", "%%x.gpg", "%2e", "%%%2e%2e",
		" ", "...", "-", "trailing.", "trailing ", "new\nline", "\x01\x1b[0m\x7f", "\xff\xfe", `back\slash`, `*?"<>|:`,
		"caf\u00e9", "cafe\u0301", strings.Repeat("\u20ac", 85), strings.Repeat("\xff", 255), strings.Repeat("%", 255),
		strings.Repeat("n", 251) + ".gpg", strings.Repeat("n", 254) + "m",
	}
	// Around the lengths at which a suffix, or base32 with a tag, stops fitting.
	for _, n := range []int{127, 128, 139, 140, 141, 142, 143, 144, 250, 251, 252, 255} {
		names = append(names, strings.Repeat("n", n))
	}
	return names
}

func TestEveryLegalNameWorks(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		names := awkwardNames()
		// Each name is a file in one place and a directory in the other, next
		// to neighbours of the opposite kind.
		places := []string{m.Dir, m.Path("sub")}
		file := func(place, i int) string {
			if (place+i)%2 == 0 {
				return filepath.Join(places[place], names[i])
			}
			return filepath.Join(places[place], names[i], names[i])
		}
		for i, name := range names {
			harness.WriteFile(t, file(0, i), name)
			harness.WriteFile(t, file(1, i), name)
		}
		acrossRemount(m, func() {
			wantNames(t, places[0], append(awkwardNames(), "sub")...)
			wantNames(t, places[1], names...)
			for i, name := range names {
				harness.WantFile(t, file(0, i), name)
				harness.WantFile(t, file(1, i), name)
			}
		})
		wantSound(t, m)
		m.Start()
		for _, name := range namesIn(t, m.Dir) {
			harness.Must(t, os.RemoveAll(m.Path(name)))
		}
		wantNames(t, m.Vault, ".gitattributes", ".pgpfs")
	})
}

func TestRenameThroughEveryLegalName(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("file/start"), "content")
		harness.WriteFile(t, m.Path("dir/start/x"), "content")
		from := "start"
		for _, to := range append(awkwardNames(), "end") {
			for _, parent := range []string{"file", "dir"} {
				harness.Must(t, os.Rename(m.Path(parent, from), m.Path(parent, to)))
				wantNames(t, m.Path(parent), to)
			}
			from = to
		}
		m.Remount()
		harness.WantFile(t, m.Path("file/end"), "content")
		harness.WantFile(t, m.Path("dir/end/x"), "content")
	})
}

// Stored paths are longer than plain ones and may pass PATH_MAX first.
func TestDeepTree(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		path := m.Dir
		for len(path) < unix.PathMax-100 {
			path = filepath.Join(path, strings.Repeat("d", 60))
		}
		harness.WriteFile(t, path, "content")
		acrossRemount(m, func() { harness.WantFile(t, path, "content") })
	})
}
