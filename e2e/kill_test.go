//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// A victim is one file that is changed again and again until the daemon dies.
type victim struct {
	name         string
	acknowledged []byte        // what the last successful close or fsync stored
	pending      []byte        // what the interrupted one would have stored
	open         *os.File      // closed only after the kill if a call fails, so that no part of a change is stored
	progress     *atomic.Int32 // counts the acknowledged changes of all victims
	// work changes the file until a call fails. It calls begin before each
	// change and done once the change is acknowledged.
	work func(v *victim, path string, random *rand.Rand) error
}

func (v *victim) begin(content []byte) { v.pending = content }

func (v *victim) done() {
	v.acknowledged = v.pending
	v.progress.Add(1)
}

// errNotStored marks the failure of a close or fsync. A full disk is no excuse
// for it, since every write before it has succeeded.
var errNotStored = errors.New("accepted but not stored")

func markNotStored(err error) error {
	if err != nil {
		return fmt.Errorf("%w: %w", errNotStored, err)
	}
	return nil
}

// overwrite saves new content of about the given size in several writes.
func overwrite(size int) func(*victim, string, *rand.Rand) error {
	return func(v *victim, path string, random *rand.Rand) error {
		for {
			v.begin(harness.Bytes(random.Int(), size+random.IntN(size)))
			if err := v.writeInPieces(path, v.pending); err != nil {
				return err
			}
			v.done()
		}
	}
}

func (v *victim) writeInPieces(path string, data []byte) (err error) {
	if v.open, err = os.Create(path); err != nil {
		return err
	}
	for piece := range slices.Chunk(data, len(data)/3) {
		if _, err := v.open.Write(piece); err != nil {
			return err
		}
	}
	return markNotStored(v.open.Close())
}

func saveByRename(v *victim, path string, random *rand.Rand) error {
	for {
		v.begin(harness.Bytes(random.Int(), 100+random.IntN(10*kiB)))
		if err := v.writeInPieces(path+".new", v.pending); err != nil {
			return err
		}
		if err := os.Rename(path+".new", path); err != nil {
			return err
		}
		v.done()
	}
}

// transact keeps the file open, as a database does, and acknowledges each
// batch of changes with commit.
func transact(commit func(f *os.File) error) func(*victim, string, *rand.Rand) error {
	return func(v *victim, path string, random *rand.Rand) error {
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			return err
		}
		v.open = f
		for {
			next := bytes.Clone(v.acknowledged)
			var steps []func() error
			if random.IntN(8) == 0 {
				size := 3*miB/2 + random.IntN(64*kiB)
				next = append(next, make([]byte, 64*kiB)...)[:min(size, len(next)+64*kiB)]
				size = len(next)
				steps = append(steps, func() error { return f.Truncate(int64(size)) })
			}
			for range 1 + random.IntN(3) {
				data := harness.Bytes(random.Int(), 1+random.IntN(16*kiB))
				off := random.IntN(len(next) - len(data))
				copy(next[off:], data)
				steps = append(steps, func() error { return errorOf(f.WriteAt(data, int64(off))) })
			}
			v.begin(next)
			for _, step := range steps {
				if err := step(); err != nil {
					return err
				}
			}
			if err := commit(f); err != nil {
				return err
			}
			v.done()
		}
	}
}

func syncFile(f *os.File) error { return markNotStored(f.Sync()) }

// syncAndMove commits, then renames the file's directory there and back.
func syncAndMove(f *os.File) error {
	dir := filepath.Dir(f.Name())
	if err := syncFile(f); err != nil {
		return err
	}
	return errors.Join(os.Rename(dir, dir+".moved"), os.Rename(dir+".moved", dir))
}

// TestKillLoop kills the daemon at a random moment while several files change,
// and again while it recovers. Each file must then hold the version that was
// last acknowledged, or the one after it. Snapshots of the vault, taken before
// the changes or before the recovery, must not change.
func TestKillLoop(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) { killLoop(t, v.mount(t), "") })
}

// TestKillLoopOnAFullDisk starts each round with little room, and recovers with
// no more. A writer whose call is refused leaves its file open until the kill.
func TestKillLoopOnAFullDisk(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m, disk := v.mountOnElasticDisk(t)
		killLoop(t, m, disk)
	})
}

func killLoop(t *testing.T, m *harness.Mount, disk elasticDisk) {
	victims := []*victim{
		{name: "small", work: overwrite(2 * kiB)},
		{name: "large", work: overwrite(miB)},
		{name: "linked", work: overwrite(200 * kiB)},
		{name: "renamed", work: saveByRename},
		{name: "synced", work: transact(syncFile)},
		{name: "synced-linked", work: transact(syncFile)},
		{name: "flushed", work: transact(func(f *os.File) error { return markNotStored(flush(fdOf(f))) })},
		{name: "dir/moving", work: transact(syncAndMove)},
	}
	for i, f := range victims {
		f.acknowledged = harness.Bytes(i, 3*miB/2)
		harness.WriteFile(t, m.Path(f.name), f.acknowledged)
		if strings.HasSuffix(f.name, "linked") {
			harness.Must(t, os.Link(m.Path(f.name), m.Path(f.name+".alias")))
		}
	}
	names := namesIn(t, m.Dir)

	random := rand.New(rand.NewPCG(uint64(harness.Setting(t, "PGPFS_TEST_SEED", 1)), 0))
	var recovery time.Duration
	rounds, journals := harness.Setting(t, "PGPFS_TEST_ROUNDS", 4), 0
	refusals := 0
	for round := range rounds {
		var snapshots []*linkedCopy
		snapshotIf := func(wanted bool) {
			if wanted {
				s, err := takeSnapshot(m.Vault)
				harness.Must(t, err)
				snapshots = append(snapshots, s)
			}
		}
		snapshotIf(round%2 == 1)
		if disk != "" {
			m.Unmount()
			harness.Must(t, disk.leave(random.IntN([]int{4 * kiB, 3 * miB, 8 * miB, 512 * kiB}[round%4])))
			m.Start()
		}
		refusals += killUnderLoad(t, m, victims, random, disk != "")
		if len(workFiles(m.Vault)) > 0 {
			journals++
		}
		snapshotIf(round%4 >= 2)
		for range min(round, 2) {
			m.Launch()
			time.Sleep(time.Duration(random.Float64() * float64(recovery)))
			m.Kill()
		}
		start := time.Now()
		m.Start()
		recovery = time.Since(start)

		_ = os.Rename(m.Path("dir.moved"), m.Path("dir"))
		_ = os.Remove(m.Path("renamed.new"))
		err := checkVictims(m, victims)
		if disk != "" { // what could only be served so far is now stored
			harness.Must(t, disk.makeRoom())
			m.Remount()
			err = errors.Join(err, checkVictims(m, victims))
		}
		err = errors.Join(err, namesAre(t, m.Dir, names...), noWorkFiles(m))
		for _, s := range snapshots {
			err = errors.Join(err, s.discard())
		}
		if err != nil {
			t.Fatalf("round %d: %v", round, err)
		}
	}
	t.Logf("%d rounds, of which %d left work to recover; a full disk stopped %d writers", rounds, journals, refusals)
	if disk != "" && refusals == 0 {
		t.Error("the disk was never full")
	}
	wantSound(t, m)
}

// killUnderLoad returns how many of the writers were stopped by a full disk.
func killUnderLoad(t *testing.T, m *harness.Mount, victims []*victim, random *rand.Rand, full bool) int {
	t.Helper()
	var killed atomic.Bool
	var progress, refusals, ended atomic.Int32
	var workers sync.WaitGroup
	for _, f := range victims {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		f.begin(f.acknowledged)
		f.progress = &progress
		workers.Go(func() {
			defer ended.Add(1)
			switch err := f.work(f, m.Path(f.name), own); {
			case killed.Load():
			case full && errors.Is(err, unix.ENOSPC) && !errors.Is(err, errNotStored):
				refusals.Add(1)
			default:
				t.Errorf("%s failed before the kill: %v", f.name, err)
			}
		})
	}
	// Counting events makes the kill come equally late on a busy machine.
	for events := random.Int32N(60) + 8; progress.Load()+refusals.Load() < events && int(ended.Load()) < len(victims); {
		time.Sleep(time.Millisecond)
	}
	time.Sleep(time.Duration(random.IntN(20_000)) * time.Microsecond)
	killed.Store(true)
	m.Daemon.Kill()
	// The stale mount stays until now, or the workers would write beneath it.
	workers.Wait()
	for _, f := range victims {
		_ = f.open.Close()
	}
	m.Kill()
	return int(refusals.Load())
}

func checkVictims(m *harness.Mount, victims []*victim) error {
	for _, f := range victims {
		got, err := os.ReadFile(m.Path(f.name))
		if err != nil {
			return err
		}
		if old, next := harness.Same(got, f.acknowledged), harness.Same(got, f.pending); old != nil && next != nil {
			return fmt.Errorf("%s is neither the acknowledged version (%w) nor the next (%w)", f.name, old, next)
		}
		if strings.HasSuffix(f.name, "linked") {
			if err := harness.FileIs(m.Path(f.name+".alias"), got); err != nil {
				return err
			}
		}
		f.acknowledged = got
	}
	return nil
}
