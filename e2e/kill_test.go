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

	"pgpfs/e2e/internal/harness"
)

// A victim is one file that is changed again and again until the daemon dies.
type victim struct {
	name         string
	acknowledged []byte // what the last successful close or fsync stored
	pending      []byte // what the interrupted one would have stored
	// work changes the file until a call fails. It calls begin before each
	// change and done once the change is acknowledged.
	work func(v *victim, path string, random *rand.Rand) error
}

func (v *victim) begin(content []byte) { v.pending = content }
func (v *victim) done()                { v.acknowledged = v.pending }

// overwrite saves new content of about the given size in several writes.
func overwrite(size int) func(*victim, string, *rand.Rand) error {
	return func(v *victim, path string, random *rand.Rand) error {
		for {
			v.begin(harness.Bytes(random.Int(), size+random.IntN(size)))
			if err := writeInPieces(path, v.pending); err != nil {
				return err
			}
			v.done()
		}
	}
}

func writeInPieces(path string, data []byte) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	for piece := range slices.Chunk(data, len(data)/3) {
		err = errors.Join(err, errorOf(f.Write(piece)))
	}
	return errors.Join(err, f.Close())
}

func saveByRename(v *victim, path string, random *rand.Rand) error {
	for {
		v.begin(harness.Bytes(random.Int(), 100+random.IntN(10*kiB)))
		if err := writeInPieces(path+".new", v.pending); err != nil {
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
		defer func() { _ = f.Close() }()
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

// syncAndMove commits, then renames the file's directory there and back.
func syncAndMove(f *os.File) error {
	dir := filepath.Dir(f.Name())
	if err := f.Sync(); err != nil {
		return err
	}
	return errors.Join(os.Rename(dir, dir+".moved"), os.Rename(dir+".moved", dir))
}

// TestKillLoop kills the daemon at a random moment while several files change,
// and again while it recovers. Each file must then hold the version that was
// last acknowledged, or the one after it.
func TestKillLoop(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		victims := []*victim{
			{name: "small", work: overwrite(2 * kiB)},
			{name: "large", work: overwrite(miB)},
			{name: "linked", work: overwrite(200 * kiB)},
			{name: "renamed", work: saveByRename},
			{name: "synced", work: transact((*os.File).Sync)},
			{name: "synced-linked", work: transact((*os.File).Sync)},
			{name: "flushed", work: transact(func(f *os.File) error { return flush(fdOf(f)) })},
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
		for round := range rounds {
			killUnderLoad(t, m, victims, random)
			if len(workFiles(m.Vault)) > 0 {
				journals++
			}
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
			if err := errors.Join(namesAre(t, m.Dir, names...), noWorkFiles(m), checkVictims(m, victims)); err != nil {
				t.Fatalf("round %d: %v", round, err)
			}
		}
		t.Logf("%d rounds, of which %d left work to recover", rounds, journals)
		wantSound(t, m)
	})
}

func killUnderLoad(t *testing.T, m *harness.Mount, victims []*victim, random *rand.Rand) {
	t.Helper()
	var killed atomic.Bool
	var workers sync.WaitGroup
	for _, f := range victims {
		own := rand.New(rand.NewPCG(random.Uint64(), 0))
		f.begin(f.acknowledged)
		workers.Go(func() {
			if err := f.work(f, m.Path(f.name), own); !killed.Load() {
				t.Errorf("%s failed before the kill: %v", f.name, err)
			}
		})
	}
	time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
	killed.Store(true)
	m.Daemon.Kill()
	// The stale mount stays until now, or the workers would write beneath it.
	workers.Wait()
	m.Kill()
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
