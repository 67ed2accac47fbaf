package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	minGarbage = 6 << 20
	// maxGarbage is the limit unless half the live heap is more.
	maxGarbage = 32 << 20
)

// tuneCollector lets garbage grow with what a collection costs: the part of the
// heap that holds pointers. Go's rule counts buffers too, which would double the
// memory of work on a large file, and collect too often during work on small ones.
func tuneCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	heap := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/heap:bytes"}}
	metrics.Read(heap)
	debug.SetGCPercent(gcPercent(heap[0].Value.Uint64(), heap[1].Value.Uint64()))
	runtime.AddCleanup(new([32]byte), func(struct{}) { tuneCollector() }, struct{}{}) // after the next collection
}

func gcPercent(live, withPointers uint64) int {
	garbage := min(minGarbage+3*withPointers, max(maxGarbage, live/2))
	return int(100 * garbage / max(live, 4<<20)) // Go counts a smaller heap as one of 4 MiB
}

// tuneScheduler lets the kernel, not Go, share out the cores. Otherwise threads
// that wait for a request, or that hash, keep an arriving one waiting for a turn.
func tuneScheduler() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 6)
	}
}
