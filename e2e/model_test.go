//go:build linux

package e2e

import (
	"errors"
	"flag"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"pgpfs/e2e/internal/harness"
)

// TestModel makes the same random system calls on a mount and on a plain
// directory, and requires the same results.
func TestModel(t *testing.T) {
	onMounts(t, allVariants, func(t *testing.T, m *harness.Mount) {
		// Each variant gets other operations.
		seed := harness.Setting(t, "PGPFS_TEST_SEED", 1)<<32 + int(crc32.ChecksumIEEE([]byte(t.Name())))
		operations := harness.Setting(t, "PGPFS_TEST_OPS", 1500)
		harness.Must(t, errors.Join(flag.Set("rapid.checks", "1"), flag.Set("rapid.steps", "300"), flag.Set("rapid.nofailfile", "true")))
		plain := m.User.NewDir("plain")
		done, recoveries := 0, 0
		for run := 1; done < operations; run++ {
			harness.Must(t, flag.Set("rapid.seed", strconv.Itoa(seed+run)))
			rapid.Check(t, func(rt *rapid.T) {
				w := &world{m: m, run: seed + run, sides: [2]*side{newSide(rt, filepath.Join(plain, "w")), newSide(rt, m.Path("w"))}}
				defer w.discard(rt)
				rt.Repeat(map[string]func(*rapid.T){"step": w.step})
				w.remount(rt)
				done, recoveries = done+w.steps, recoveries+w.recoveries
			})
		}
		t.Logf("%d operations, of which %d were crashes that left work to recover", done, recoveries)
	})
}

// A world is a plain directory and a directory of the mount that must agree.
type world struct {
	m     *harness.Mount
	sides [2]*side
	run   int // varies the choice of operations

	steps, recoveries int
}

// A side is one of the two directories and its open descriptors.
type side struct {
	root string
	fds  [4]int // -1 if closed
}

func newSide(t *rapid.T, root string) *side {
	s := &side{root: root, fds: [4]int{-1, -1, -1, -1}}
	err := errors.Join(os.MkdirAll(s.path("d"), 0o755), os.WriteFile(s.path("a"), noise(0, 3*miB/2), 0o644),
		os.WriteFile(s.path("d/a"), noise(1, 5000), 0o644))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *side) path(name string) string { return filepath.Join(s.root, name) }

func (s *side) close(slot int) error {
	fd := s.fds[slot]
	if fd < 0 {
		return nil
	}
	s.fds[slot] = -1
	return unix.Close(fd)
}

func (s *side) closeAll() (err error) {
	for slot := range s.fds {
		err = errors.Join(err, s.close(slot))
	}
	return err
}

// A call acts on one side and describes what it saw.
type call func(*side) (string, error)

// step draws an operation and runs it on both sides.
func (w *world) step(t *rapid.T) {
	w.steps++
	// rapid prefers small numbers; the hash gives each operation its weight.
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "operation"), uint64(w.run<<12+w.steps)))
	args := arguments{t, w.sides[0]}
	op := weightedOperations[random.IntN(len(weightedOperations))]
	switch n := random.IntN(500); {
	case n == 0:
		t.Log("remount")
		w.remount(t)
		return
	case n <= 2:
		t.Log("crash")
		w.crash(t, args)
		return
	case len(args.openSlots()) < 2 && n%2 == 0 || len(args.openSlots()) == 0:
		op = openOperation
	}
	t.Log(op.name)
	w.both(t, op.draw(args))
}

func (w *world) both(t *rapid.T, do call) {
	var results [2]string
	for i, s := range w.sides {
		saw, err := do(s)
		var errno unix.Errno
		if errors.As(err, &errno) {
			err = errno // without the path
		}
		results[i] = fmt.Sprintf("%s (error %v)", saw, err)
	}
	if results[0] != results[1] {
		t.Fatalf("the plain directory gave\n%s\nthe mount gave\n%s", results[0], results[1])
	}
}

func (w *world) remount(t *rapid.T) {
	w.both(t, func(s *side) (string, error) { return "", s.closeAll() })
	w.m.Remount()
	w.both(t, describeTree)
}

// crash kills the daemon once all that was written has been acknowledged.
// The last change to each file is small, so that large ones have a journal.
func (w *world) crash(t *rapid.T, args arguments) {
	for _, slot := range args.openSlots() {
		off := args.offset()
		sync := act(func(s *side) error { return unix.Fsync(s.fds[slot]) })
		w.both(t, sync)
		w.both(t, act(func(s *side) error { return errorOf(unix.Pwrite(s.fds[slot], []byte("last"), off)) }))
		w.both(t, sync)
	}
	w.m.Kill()
	if len(workFiles(w.m.Vault)) > 0 {
		w.recoveries++
	}
	for _, s := range w.sides {
		_ = s.closeAll()
	}
	w.m.Start()
	w.both(t, describeTree)
}

func (w *world) discard(t *rapid.T) {
	for _, s := range w.sides {
		if err := errors.Join(s.closeAll(), os.RemoveAll(s.root)); err != nil {
			t.Error(err)
		}
	}
}

func digest(data []byte) string {
	return fmt.Sprintf("%d bytes, CRC %08x", len(data), crc32.ChecksumIEEE(data))
}

// describeStat renders what two filesystems must agree on.
func describeStat(st *unix.Statx_t) string {
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		return fmt.Sprintf("mode %o", st.Mode)
	}
	mtime := "recent"
	if st.Mtime.Sec <= longAgo.Sec {
		mtime = fmt.Sprint(st.Mtime.Sec, ".", st.Mtime.Nsec)
	}
	return fmt.Sprintf("mode %o, size %d, links %d, mtime %s", st.Mode, st.Size, st.Nlink, mtime)
}

func describe(fd int, path string, flags int) (string, error) {
	var st unix.Statx_t
	err := unix.Statx(fd, path, flags|unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS, &st)
	return describeStat(&st), err
}

func describeTree(s *side) (string, error) {
	var tree strings.Builder
	err := filepath.WalkDir(s.root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		stat, statErr := describe(unix.AT_FDCWD, path, 0)
		attrs, attrErr := xattrsOf(path)
		target, _ := os.Readlink(path)
		var content []byte
		if d.Type().IsRegular() {
			content, err = os.ReadFile(path)
		}
		fmt.Fprintf(&tree, "%.40s: %v %s, %s %s %s\n", path[len(s.root):], d.Type(), stat, digest(content), attrs, target)
		return errors.Join(err, statErr, attrErr)
	})
	return tree.String(), err
}
