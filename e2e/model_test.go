//go:build linux

package e2e

import (
	"cmp"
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
// directory, and requires the same results. Snapshots of the vault that it takes
// on the way must never change.
func TestModel(t *testing.T) {
	onMounts(t, allVariants, func(t *testing.T, m *harness.Mount) { runModel(t, m, "") })
}

// TestModelOnAFullDisk also fills the vault's disk. A call that fails for lack
// of room must change nothing, and what succeeds must never be lost. The result
// of close is ignored, as a shell ignores it.
func TestModelOnAFullDisk(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		m, disk := v.mountOnElasticDisk(t)
		runModel(t, m, disk)
		wantSound(t, m)
	})
}

func runModel(t *testing.T, m *harness.Mount, disk elasticDisk) {
	// Each variant gets other operations.
	seed := harness.Setting(t, "PGPFS_TEST_SEED", 1)<<32 + int(crc32.ChecksumIEEE([]byte(t.Name())))
	operations := harness.Setting(t, "PGPFS_TEST_OPS", 1000)
	harness.Must(t, errors.Join(flag.Set("rapid.checks", "1"), flag.Set("rapid.steps", "300"), flag.Set("rapid.nofailfile", "true")))
	plain := m.User.NewDir("plain")
	var total tally
	for run := 1; total.steps < operations; run++ {
		harness.Must(t, flag.Set("rapid.seed", strconv.Itoa(seed+run)))
		rapid.Check(t, func(rt *rapid.T) {
			w := &world{m: m, disk: disk, run: seed + run, total: &total, emptied: map[uint64]bool{}}
			w.plain, w.mounted = newSide(rt, w, filepath.Join(plain, "w")), newSide(rt, w, m.Path("w"))
			defer w.discard(rt)
			rt.Repeat(map[string]func(*rapid.T){"step": w.step})
			w.remount(rt, nil)
		})
	}
	t.Logf("%d operations: %d crashes left work to recover, %d took a snapshot, %d met a full disk, which refused %d",
		total.steps, total.recoveries, total.snapshots, total.onFullDisk, total.refusals)
}

// A tally counts what the runs of one test have covered.
type tally struct{ steps, recoveries, snapshots, onFullDisk, refusals int }

// A world is a plain directory and a directory of the mount that must agree.
type world struct {
	m              *harness.Mount
	plain, mounted *side
	run, steps     int // vary the choice of operations
	total          *tally

	snapshots []*linkedCopy
	// linksInflated is set while the mount may count links in snapshots.
	linksInflated bool

	disk elasticDisk // empty if it cannot be filled
	full bool
	// surprised is set if room was taken while the daemon ran. It may then be
	// unable to store what it has accepted, and must keep that until it can.
	surprised bool
	// emptied has the inodes of the plain files that were emptied under this daemon.
	emptied map[uint64]bool
	// written is how much of its data the mount took in the current call.
	written int
}

// A side is one of the two directories and its open descriptors.
type side struct {
	w    *world // nil outside the model test
	root string
	fds  [4]int // -1 if closed
}

func newSide(t *rapid.T, w *world, root string) *side {
	s := &side{w: w, root: root, fds: [4]int{-1, -1, -1, -1}}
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
	return s.w.closeResult(unix.Close(fd))
}

// closeResult drops the error of a close where the disk can be full.
func (w *world) closeResult(err error) error {
	if w.disk != "" {
		return nil
	}
	return err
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
	w.total.steps++
	// rapid prefers small numbers; the hash gives each operation its weight.
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "operation"), uint64(w.run<<12+w.steps)))
	args := arguments{t, w.plain}
	op := weightedOperations[random.IntN(len(weightedOperations))]
	free := []int{0, 4 * kiB, 64 * kiB, 300 * kiB, miB, 2 * miB, 4 * miB}[random.IntN(7)]
	switch n := random.IntN(500); {
	case n == 0:
		t.Log("remount")
		w.remount(t, func() { w.dropSnapshots(t, 0) })
	case n <= 2 || n >= 485 && w.full && !w.surprised:
		t.Log("crash")
		w.crash(t, args)
	case n <= 8:
		t.Log("snapshot")
		w.snapshot(t)
	case n <= 20 && w.disk != "" && (!w.full || n <= 10):
		t.Log("remount on a disk with free bytes:", free)
		w.remount(t, func() { w.fill(t, free) })
	case n <= 40 && w.disk != "" && !w.full:
		t.Log("fill the disk, leaving bytes:", free)
		w.fill(t, free)
		w.surprised = true
	case n <= 15 && w.full:
		w.makeRoom(t)
	case len(args.openSlots()) < 2 && n%2 == 0 || len(args.openSlots()) == 0:
		w.apply(t, openOperation, args)
	default:
		w.apply(t, op, args)
	}
}

// apply runs an operation on the mount, and on the plain directory unless a
// full disk refused it.
func (w *world) apply(t *rapid.T, op operation, args arguments) {
	t.Log(op.name)
	if op.room == demandsRoom {
		w.makeRoom(t)
	}
	if w.full {
		w.total.onFullDisk++
	}
	do := op.draw(args)
	saw, err := do(w.mounted)
	if w.full && errors.Is(err, unix.ENOSPC) && (op.room == mayNeedRoom || op.room == needsPromisedRoom && w.surprised) {
		t.Log("refused for lack of room")
		w.total.refusals++
		return
	}
	w.compare(t, do, saw, err)
}

func (w *world) both(t *rapid.T, do call) {
	saw, err := do(w.mounted)
	w.compare(t, do, saw, err)
}

// compare makes a call on the plain directory, which must give what the mount gave.
func (w *world) compare(t *rapid.T, do call, saw string, err error) {
	if got, want := describeResult(saw, err), describeResult(do(w.plain)); got != want {
		t.Fatalf("the plain directory gave\n%s\nthe mount gave\n%s", want, got)
	}
}

func describeResult(saw string, err error) string {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno // without the path
	}
	return fmt.Sprintf("%s (error %v)", saw, err)
}

func noError(t *rapid.T, err error) {
	if err != nil {
		t.Fatal(err)
	}
}

func (w *world) fill(t *rapid.T, free int) {
	noError(t, w.disk.leave(free))
	w.full = true
}

func (w *world) makeRoom(t *rapid.T) {
	if w.full {
		t.Log("make room")
		noError(t, w.disk.makeRoom())
		w.full = false
	}
}

func (w *world) snapshot(t *rapid.T) {
	w.dropSnapshots(t, 2)
	s, err := takeSnapshot(w.m.Vault)
	noError(t, err)
	w.snapshots, w.linksInflated = append(w.snapshots, s), true
	w.surprised = w.surprised || w.full // replacing a file no longer frees its room
	w.total.snapshots++
}

// dropSnapshots checks and removes the oldest snapshots.
func (w *world) dropSnapshots(t *rapid.T, keep int) {
	for len(w.snapshots) > keep {
		oldest := w.snapshots[0]
		w.snapshots = w.snapshots[1:]
		noError(t, oldest.discard())
	}
}

// remount calls meanwhile, if there is one, while no daemon runs.
func (w *world) remount(t *rapid.T, meanwhile func()) {
	w.both(t, act((*side).closeAll))
	if w.surprised {
		w.makeRoom(t)
	}
	unmounted := w.m.User.Pgpfs("unmount", w.m.Dir).Try()
	if unmounted.Code != 0 || w.m.Wait().Code != 0 {
		t.Fatalf("unmount: %v", unmounted)
	}
	if meanwhile != nil {
		meanwhile()
	}
	w.restart(t)
}

func (w *world) restart(t *rapid.T) {
	w.surprised, w.linksInflated = false, len(w.snapshots) > 0
	clear(w.emptied)
	w.m.Start()
	w.both(t, describeTree)
}

// crash kills the daemon once all that was written has been acknowledged.
// The last change to each file is small, so that large ones have a journal.
func (w *world) crash(t *rapid.T, args arguments) {
	if w.surprised { // closed files may be waiting for room in the daemon's memory
		w.remount(t, nil)
		return
	}
	for _, slot := range args.openSlots() {
		off := args.offset()
		sync := act(func(s *side) error { return unix.Fsync(s.fds[slot]) })
		w.both(t, sync)
		w.apply(t, operation{"pwrite", 0, mayNeedRoom, func(a arguments) call { return a.pwrite(slot, []byte("last"), off) }}, args)
		w.both(t, sync)
	}
	w.m.Kill()
	if len(workFiles(w.m.Vault)) > 0 {
		w.total.recoveries++
	}
	_, _ = w.plain.closeAll(), w.mounted.closeAll()
	w.restart(t)
}

func (w *world) discard(t *rapid.T) {
	w.makeRoom(t)
	closeErr := errors.Join(w.plain.closeAll(), w.mounted.closeAll())
	if !harness.Mounted(w.m.Dir) { // after a failed unmount
		w.m.Start()
	}
	noError(t, errors.Join(closeErr, os.RemoveAll(w.plain.root), os.RemoveAll(w.mounted.root)))
	w.dropSnapshots(t, 0)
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

func (s *side) describe(fd int, path string, flags int) (string, error) {
	var st unix.Statx_t
	err := unix.Statx(fd, path, flags|unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS, &st)
	if s.w != nil && s.w.linksInflated {
		st.Nlink = 0
	}
	return describeStat(&st), err
}

func describeTree(s *side) (string, error) {
	var tree strings.Builder
	firstName := map[uint64]string{} // of each inode, to show which names are linked
	err := filepath.WalkDir(s.root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		stat, statErr := s.describe(unix.AT_FDCWD, path, 0)
		attrs, attrErr := xattrsOf(path)
		target, _ := os.Readlink(path)
		var content []byte
		if d.Type().IsRegular() {
			content, err = os.ReadFile(path)
		}
		var st unix.Stat_t
		err = errors.Join(err, unix.Lstat(path, &st))
		name := path[len(s.root):]
		firstName[st.Ino] = cmp.Or(firstName[st.Ino], name)
		fmt.Fprintf(&tree, "%.40s = %.40s: %v %s, %s %s %s\n", name, firstName[st.Ino], d.Type(), stat, digest(content), attrs, target)
		return errors.Join(err, statErr, attrErr)
	})
	return tree.String(), err
}
