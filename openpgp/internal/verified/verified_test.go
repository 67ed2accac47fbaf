package verified

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/goleak"

	"pgpfs/openpgp/internal/checkpoint"
	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/sha256x16"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const mib = 1 << 20

// tile repeats through every source. Its odd length makes all segments differ.
var tile = sync.OnceValue(func() []byte {
	b := make([]byte, 300_007)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
})

func fill(p []byte, off int64) {
	for len(p) > 0 {
		n := copy(p, tile()[off%int64(len(tile())):])
		p, off = p[n:], off+int64(n)
	}
}

// source is content of any length, with at most one wrong byte.
type source struct {
	wrong      atomic.Int64 // its offset, or 0
	unreadable atomic.Int64 // the offset of a byte whose read fails, or 0
	read       atomic.Int64
}

var errUnreadable = errors.New("unreadable")

func (s *source) ReadContent(p []byte, off int64) error {
	if at := s.unreadable.Load(); at != 0 && at >= off && at < off+int64(len(p)) {
		return errUnreadable
	}
	fill(p, off)
	if at := s.wrong.Load(); at != 0 && at >= off && at < off+int64(len(p)) {
		p[at-off] ^= 1
	}
	s.read.Add(int64(len(p)))
	return nil
}

// tableFrom returns a table that is right for the segments from first on. The
// state before them is arbitrary, which makes huge content cheap to test.
func tableFrom(hash crypto.Hash, salt []byte, size int64, first int) *checkpoint.Table {
	table := checkpoint.NewTable(hash, salt, size, make([]byte, checkpoint.Room(hash, len(salt), size)))
	h, buf := table.NewHasher(), make([]byte, mib)
	off, _ := table.Bounds(first)
	h.Resume(table.Before(first), off)
	for i := first; i < table.Len(); i++ {
		for _, end := table.Bounds(i); off < end; {
			b := buf[:min(mib, end-off)]
			fill(b, off)
			h.Write(b)
			off += int64(len(b))
		}
		copy(table.After(i), h.State())
	}
	return table
}

func open(t *testing.T, table *checkpoint.Table) (*Reader, *source) {
	return openOn(t, table, processor{cores: 2, multiBuffer: sha256x16.Available})
}

// forProcessors runs f as on each kind of machine, whatever this one's core count.
func forProcessors(t *testing.T, f func(t *testing.T, cpu processor)) {
	for _, cores := range []int{1, 2, 8} {
		for _, multiBuffer := range []bool{false, true} {
			t.Run(fmt.Sprintf("cores=%d,multiBuffer=%t", cores, multiBuffer), func(t *testing.T) {
				if multiBuffer && !sha256x16.Available {
					t.Skip("this processor or build lacks AVX-512")
				}
				f(t, processor{cores: cores, multiBuffer: multiBuffer})
			})
		}
	}
}

func openOn(t *testing.T, table *checkpoint.Table, cpu processor) (*Reader, *source) {
	src := new(source)
	r := newReader(src, table, cpu)
	t.Cleanup(r.Close)
	return r, src
}

func mustRead(t *testing.T, r *Reader, off int64, n int) {
	t.Helper()
	n = int(min(int64(n), r.table.Size-off))
	got, want := make([]byte, n), make([]byte, n)
	fill(want, off)
	if _, err := r.ReadAt(got, off); err != nil || !bytes.Equal(got, want) {
		t.Errorf("wrong %d bytes at %d (%v)", n, off, err)
	}
}

// forShapes runs f on each kind of digest. The table is right from offset start.
func forShapes(t *testing.T, f func(t *testing.T, table *checkpoint.Table, start int64)) {
	for name, c := range map[string]struct {
		hash    crypto.Hash
		saltLen int
		size    int64
		first   int
	}{
		"one segment":  {crypto.SHA256, 0, 100_001, 0},
		"states":       {crypto.SHA256, 0, 5*mib + 63, 0},
		"salted":       {crypto.SHA256, 16, 3*mib + 47, 0},
		"sha-512":      {crypto.SHA512, 32, 2*mib + 95, 0},
		"beyond 4 GiB": {crypto.SHA256, 16, 4<<30 + 100_001, 127},
	} {
		table := tableFrom(c.hash, tile()[:c.saltLen], c.size, c.first)
		t.Run(name, func(t *testing.T) { f(t, table, int64(c.first)*table.Segment) })
	}
}

func TestConcurrentReads(t *testing.T) {
	forShapes(t, func(t *testing.T, table *checkpoint.Table, start int64) {
		r, _ := open(t, table)
		var readers sync.WaitGroup
		for seed := range uint64(4) {
			readers.Go(func() {
				rng := rand.New(rand.NewPCG(seed, 0))
				for range 60 {
					mustRead(t, r, start+rng.Int64N(table.Size-start), 1+rng.IntN(1<<rng.IntN(19)))
				}
				for off := max(start, table.Size-3*mib); off < table.Size; off += blockSize {
					mustRead(t, r, off, blockSize)
				}
			})
		}
		readers.Wait()
	})
}

func TestWrongByteIsNeverServed(t *testing.T) {
	forShapes(t, func(t *testing.T, table *checkpoint.Table, start int64) {
		r, src := open(t, table)
		refused := func(when string, at int64) {
			src.wrong.Store(at)
			p := []byte{0}
			if n, err := r.ReadAt(p, at); !errors.Is(err, fault.ErrCorrupt) || n != 0 || p[0] != 0 {
				t.Errorf("read of wrong byte %d %s = %d, %v", at, when, n, err)
			}
			src.wrong.Store(0)
		}
		refused("before its segment was verified", table.Size-1)
		for _, at := range []int64{start + 1, start + minPiece - 1, start + minPiece, table.Size - 1} {
			mustRead(t, r, at, 1)
			dropAllPlaintext()
			refused("after its segment was verified", at)
			mustRead(t, r, at, 1)
		}
	})
}

func dropAllPlaintext() {
	cache.mu.Lock()
	defer cache.mu.Unlock()
	for cache.plaintexts.Len() > 0 {
		cache.dropPlaintext(cache.plaintexts.Front().Value.(*plaintext))
	}
}

func TestSequentialReadingReadsAheadAndOnce(t *testing.T) {
	table := tableFrom(crypto.SHA256, nil, 40*mib, 0)
	forProcessors(t, func(t *testing.T, cpu processor) {
		r, src := openOn(t, table, cpu)
		for off := int64(0); off < table.Size; off += 2 * blockSize {
			mustRead(t, r, off+blockSize, blockSize) // out of order, as from the kernel
			mustRead(t, r, off, blockSize)
			if off == 4*mib {
				if r.busy.Wait(); src.read.Load() < 8*mib {
					t.Errorf("only %d bytes are read ahead", src.read.Load()-off)
				}
			}
		}
		if n := src.read.Load(); n != table.Size || cache.plaintexts.Len() != 0 {
			t.Errorf("read %d bytes of %d, and kept %d segments", n, table.Size, cache.plaintexts.Len())
		}
	})
}

func TestStreamsThatSkipAndCompete(t *testing.T) {
	table := tableFrom(crypto.SHA256, tile()[:16], 32*mib+5, 0)
	forProcessors(t, func(t *testing.T, cpu processor) {
		shared, _ := openOn(t, table, cpu)
		own, _ := openOn(t, table, cpu)
		var streams sync.WaitGroup
		for seed, r := range []*Reader{shared, shared, own} {
			streams.Go(func() {
				random := rand.New(rand.NewPCG(uint64(seed), 3))
				for off := int64(0); off < table.Size; off += blockSize {
					mustRead(t, r, off, blockSize)
					if random.IntN(50) == 0 {
						off = max(0, off+(random.Int64N(12)-3)*mib)
					}
				}
			})
		}
		streams.Wait()
		shared.Close()
		own.Close()
		mustHoldNothing(t)
	})
}

func TestReadersShareOneBudget(t *testing.T) {
	table := tableFrom(crypto.SHA256, nil, mib, 0)
	var readers []*Reader
	for range 2 * plaintextBudget / mib {
		r, _ := open(t, table)
		mustRead(t, r, 0, 1)
		readers = append(readers, r)
	}
	if n := cache.plaintexts.Len(); n != plaintextBudget/mib {
		t.Errorf("%d segments are cached", n)
	}
	for _, r := range readers {
		mustRead(t, r, 12345, 50_000)
		r.Close()
		if _, err := r.ReadAt([]byte{0}, 0); !errors.Is(err, fs.ErrClosed) {
			t.Errorf("read after Close = %v", err)
		}
	}
	all := cache.reserve(plaintextBudget)
	if all == nil || cache.digestBytes != 0 {
		t.Fatal("closed readers still hold memory")
	}
	defer all.release()
	r, _ := open(t, table)
	mustRead(t, r, 1, mib) // with no room for plaintext
}

func TestDigestsAreBounded(t *testing.T) {
	r, src := open(t, tableFrom(crypto.SHA256, nil, mib, 0))
	mustRead(t, r, 0, 1)
	dropAllPlaintext()
	var hog segment
	cache.store(&hog, nil, make([]byte, digestBudget))
	defer cache.forget(&hog)
	mustRead(t, r, 0, 1)
	if src.read.Load() != 2*mib || hog.digests != nil {
		t.Error("the oldest digests were not dropped")
	}
}

func TestCloseDuringReads(t *testing.T) {
	table := tableFrom(crypto.SHA256, nil, 40*mib, 0)
	r, _ := open(t, table)
	started, done := make(chan struct{}), make(chan error)
	go func() {
		p := make([]byte, blockSize)
		for off := int64(0); ; off += blockSize {
			if off == 16*mib {
				close(started)
			}
			if _, err := r.ReadAt(p, off%table.Size); err != nil {
				done <- err
				return
			}
		}
	}()
	<-started
	r.Close()
	if err := <-done; !errors.Is(err, fs.ErrClosed) {
		t.Errorf("read during Close = %v", err)
	}
	mustHoldNothing(t)
}

func mustHoldNothing(t *testing.T) {
	t.Helper()
	if all := cache.reserve(plaintextBudget); all == nil {
		t.Error("buffers were lost")
	} else {
		all.release()
	}
}

// Verifying in advance must fail the wrong segment and the unreadable one, and no other.
func TestRandomReadsVerifyInAdvance(t *testing.T) {
	for name, c := range map[string]struct {
		saltLen int
		size    int64
		first   int
	}{
		"states": {0, 14*mib + 5, 0},
		"salted": {16, 20 * mib, 0},
		"tags":   {16, 1<<30 + 8*mib + 5, 120},
	} {
		table := tableFrom(crypto.SHA256, tile()[:c.saltLen], c.size, c.first)
		t.Run(name, func(t *testing.T) {
			forProcessors(t, func(t *testing.T, cpu processor) {
				r, src := openOn(t, table, cpu)
				for i := range c.first {
					r.segments[i].batched = true
				}
				r.history = history{nextPreverify: c.first, seeks: minSeeks, misses: minMisses}
				wrong, unreadable := c.first+5, c.first+3
				// The last bytes are those that a salt keeps out of the hash's last block.
				src.wrong.Store(int64(wrong+1)*table.Segment - 1)
				src.unreadable.Store(int64(unreadable)*table.Segment + 5*laneWindow)

				mustRead(t, r, int64(c.first+1)*table.Segment, 1)
				r.busy.Wait()
				if got, want := src.read.Load() >= 2*table.Segment, cpu.cores > 1 || cpu.multiBuffer; got != want {
					t.Errorf("verified other segments in advance: %t, want %t", got, want)
				}
				failures := map[int]error{wrong: fault.ErrCorrupt, unreadable: errUnreadable}
				for i := c.first; i < table.Len(); i++ {
					start, end := table.Bounds(i)
					if want := failures[i]; want == nil {
						mustRead(t, r, start, int(min(3*laneWindow, end-start)))
						mustRead(t, r, end-1, 1)
					} else if _, err := r.ReadAt([]byte{0}, start); !errors.Is(err, want) {
						t.Errorf("read of segment %d = %v, want %v", i, err, want)
					}
				}
			})
		})
	}
}

func TestPieceFitsLane(t *testing.T) {
	table := checkpoint.NewTable(crypto.SHA256, nil, 256*maxBatchedSegment, nil)
	if piece := newDigester(table).pieceLen; table.Segment != maxBatchedSegment || laneWindow%piece != 0 {
		t.Fatalf("segments of %d have pieces of %d", table.Segment, piece)
	}
}

// Segments too large for the cache are read exactly twice.
func TestLongSequentialReading(t *testing.T) {
	const first = 110
	table := tableFrom(crypto.SHA256, nil, 1<<30+5, first)
	r, src := open(t, table)
	for i := range first {
		r.segments[i].batched = true
	}
	start, _ := table.Bounds(first)
	for off := start; off < table.Size; off += mib {
		mustRead(t, r, off, mib)
	}
	if n := src.read.Load(); n != 2*(table.Size-start) {
		t.Errorf("read %d bytes for %d", n, table.Size-start)
	}
}
