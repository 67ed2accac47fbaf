//go:build linux

package e2e

import (
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// TestConcurrentCalls has several threads fight over a few names. No order of
// their calls is right, but each call may fail only as it could on ext4, one
// mount never conflicts with itself, and what it shows at the end is stored.
func TestConcurrentCalls(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		const threads = 4
		seed, calls := harness.Setting(t, "PGPFS_TEST_SEED", 1), harness.Setting(t, "PGPFS_TEST_OPS", 800)
		harness.Must(t, os.Mkdir(m.Path("d"), 0o755))
		var workers sync.WaitGroup
		for thread := range threads {
			workers.Go(func() {
				random := rand.New(rand.NewPCG(uint64(seed), uint64(thread)))
				for i := 0; i < calls/threads && !t.Failed(); i++ {
					what, err := contend(m, random)
					if err != nil {
						wantErrno(t, what, err, unix.ENOENT, unix.EEXIST)
					}
				}
			})
		}
		workers.Wait()

		tree := &side{root: m.Dir}
		before, err := describeTree(tree)
		harness.Must(t, err)
		m.Remount()
		after, err := describeTree(tree)
		harness.Must(t, err)
		if after != before || strings.Contains(after, "conflict") {
			t.Errorf("before the remount:\n%s\nafter it:\n%s", before, after)
		}
	})
}

// contend makes one random change.
func contend(m *harness.Mount, random *rand.Rand) (what string, err error) {
	names := []string{"a", "b", "d/a", "e/a"}
	path, other := m.Path(names[random.IntN(len(names))]), m.Path(names[random.IntN(len(names))])
	size := []int{100, 100, 64 * kiB, 3 * miB / 2}[random.IntN(4)]
	switch random.IntN(12) {
	case 0:
		return "rename", unix.Rename(path, other)
	case 1:
		return "exchange", unix.Renameat2(unix.AT_FDCWD, path, unix.AT_FDCWD, other, unix.RENAME_EXCHANGE)
	case 2:
		dirs := []string{m.Path("d"), m.Path("e")}
		if random.IntN(2) == 0 {
			slices.Reverse(dirs)
		}
		return "rename a directory", unix.Rename(dirs[0], dirs[1])
	case 3:
		return "link", unix.Link(path, other)
	case 4:
		return "unlink", unix.Unlink(path)
	case 5:
		return "truncate", unix.Truncate(path, int64(size))
	case 6:
		return "set an attribute", unix.Setxattr(path, "user.a", noise(random.IntN(100), 10), 0)
	case 7:
		return "read", errorOf(os.ReadFile(path))
	case 8:
		return "list and stat", errors.Join(errorOf(os.ReadDir(m.Dir)), errorOf(os.Stat(path)))
	case 9:
		return "overwrite", os.WriteFile(path, noise(random.IntN(100), size), 0o644)
	}
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o644)
	if err != nil {
		return "open", err
	}
	for range 3 {
		err = errors.Join(err, errorOf(f.WriteAt(noise(random.IntN(100), 5000), int64(random.IntN(size)))), f.Sync())
	}
	if err = errors.Join(err, f.Chmod(0o600), f.Close()); err != nil {
		// No errno is excused on an open descriptor, so only the text is kept.
		return "edit", errors.New(err.Error())
	}
	return "edit", nil
}
