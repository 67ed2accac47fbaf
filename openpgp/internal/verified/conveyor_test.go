package verified

import (
	"crypto"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/sha256x16"
)

func setFewCores(t *testing.T, few bool) {
	was := fewCores
	t.Cleanup(func() { fewCores = was })
	fewCores = few
}

// readOn reads from off to end, and leaves the workers idle.
func readOn(t *testing.T, r *Reader, off, end int64) {
	t.Helper()
	for ; off < min(end, r.table.Size); off += blockSize {
		mustRead(t, r, off, blockSize)
	}
	r.busy.Wait()
}

func mustConvey(t *testing.T, r *Reader) {
	t.Helper()
	if sha256x16.Available && belt.owner.Load() != r {
		t.Error("the stream does not have the conveyor")
	}
}

func TestConveyorReadsOnce(t *testing.T) {
	setFewCores(t, true)
	for _, c := range []struct {
		saltLen, first int
		size           int64
	}{{0, 0, 48 * mib}, {16, 0, 48*mib + 77}, {16, 216, 1 << 30}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			table := tableFrom(crypto.SHA256, tile()[:c.saltLen], c.size, c.first)
			r, src := open(t, table)
			start, _ := table.Bounds(c.first)
			middle := (start + table.Size) / 2 / blockSize * blockSize
			readOn(t, r, start, middle)
			mustConvey(t, r)
			readOn(t, r, middle, table.Size)
			// A read that overtakes the worker as the conveyor starts can cost a segment.
			if extra := src.read.Load() - (table.Size - start); extra > table.Segment {
				t.Errorf("%d bytes were read twice", extra)
			}
			mustHoldNothing(t)
			// Its proofs serve later reads.
			random := rand.New(rand.NewPCG(1, 1))
			for range 200 {
				mustRead(t, r, start+random.Int64N(table.Size-start), 1+random.IntN(3*minPiece))
			}
		})
	}
}

func TestConveyorLosesOnlyTheWrongSegment(t *testing.T) {
	setFewCores(t, true)
	table := tableFrom(crypto.SHA256, tile()[:16], 48*mib, 0)
	const bad = 30 * mib
	for _, at := range []int64{bad, bad + laneWindow - 1, bad + mib - 1} {
		r, src := open(t, table)
		src.wrong.Store(at)
		readOn(t, r, 0, bad)
		mustConvey(t, r)
		if n, err := r.ReadAt(make([]byte, blockSize), bad); n != 0 || !errors.Is(err, fault.ErrCorrupt) {
			t.Errorf("read with byte %d wrong = %d, %v", at, n, err)
		}
		src.wrong.Store(0) // what the conveyor saw is not held against it
		readOn(t, r, bad, table.Size)
		r.Close()
		mustHoldNothing(t)
	}
}

func TestConveyorPassesFromAStoppedStreamToAnother(t *testing.T) {
	setFewCores(t, true)
	table := tableFrom(crypto.SHA256, nil, 64*mib, 0)
	stopped, _ := open(t, table)
	readOn(t, stopped, 0, 20*mib)
	mustConvey(t, stopped)
	belt.lastUsed = time.Now().Add(-conveyorPatience)
	other, _ := open(t, table)
	readOn(t, other, 0, 20*mib)
	mustConvey(t, other)
	readOn(t, stopped, 20*mib, table.Size)
	other.Close()
	stopped.Close()
	mustHoldNothing(t)
}

func TestStreamsThatSkipAndCompete(t *testing.T) {
	setFewCores(t, true)
	table := tableFrom(crypto.SHA256, tile()[:16], 64*mib+5, 0)
	shared, _ := open(t, table)
	own, _ := open(t, table)
	var streams sync.WaitGroup
	for seed, r := range []*Reader{shared, shared, own} {
		streams.Go(func() {
			random := rand.New(rand.NewPCG(uint64(seed), 3))
			for off := int64(0); off < table.Size; off += blockSize {
				mustRead(t, r, off, blockSize)
				if random.IntN(100) == 0 {
					off = max(0, off+(random.Int64N(12)-3)*mib)
					time.Sleep(20 * time.Millisecond) // lets another be alone
				}
			}
		})
	}
	streams.Wait()
	shared.Close()
	own.Close()
	mustHoldNothing(t)
}
