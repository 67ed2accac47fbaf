package testenv

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// A MountEntry is a line of the kernel's mount table.
type MountEntry struct {
	Source, Dir, Type string
	Options           []string
}

// MountsUnder lists the mounts on dir and beneath it, the latest first.
func MountsUnder(dir string) []MountEntry {
	table, _ := os.ReadFile("/proc/self/mounts")
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace
	var entries []MountEntry
	for line := range strings.Lines(string(table)) {
		if f := strings.Split(line, " "); len(f) >= 4 && strings.HasPrefix(unescape(f[1])+"/", dir+"/") {
			entries = append(entries, MountEntry{unescape(f[0]), unescape(f[1]), f[2], strings.Split(f[3], ",")})
		}
	}
	slices.Reverse(entries)
	return entries
}

// Detach lazily unmounts the topmost mount on dir.
func Detach(dir string) {
	if syscall.Unmount(dir, syscall.MNT_DETACH) != nil {
		_ = exec.Command("fusermount3", "-uz", dir).Run()
	}
}

// RemoveTree is like os.RemoveAll, but it first detaches the mounts in the
// tree, and it copes with read-only directories.
func RemoveTree(dir string) error {
	for _, e := range MountsUnder(dir) {
		Detach(e.Dir)
	}
	if left := MountsUnder(dir); len(left) > 0 {
		return fmt.Errorf("cannot unmount %s", left[0].Dir)
	}
	if os.RemoveAll(dir) == nil {
		return nil
	}
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() {
			_ = os.Chmod(path, 0o700)
		}
		return nil
	})
	return os.RemoveAll(dir)
}
