package fs

import "sync"

const (
	// maxKernelEntries is how many entries the kernel may hold before it is asked to
	// forget old ones. It would otherwise wait until the machine runs short of
	// memory, and each entry takes memory in this process too.
	maxKernelEntries = 48 << 10
	pruneBatch       = 1 << 10
)

// recentEntries lists the nodes that were given to the kernel, oldest first.
type recentEntries struct {
	mu    sync.Mutex
	nodes []uint64
}

// noteEntry records that the kernel has been given a node, and prunes the oldest
// ones if there are too many.
func (r *rawFS) noteEntry(node uint64) {
	recent := &r.recent
	recent.mu.Lock()
	defer recent.mu.Unlock()
	if recent.nodes = append(recent.nodes, node); len(recent.nodes) >= maxKernelEntries {
		go r.kernel.Prune(recent.nodes[:pruneBatch])
		recent.nodes = recent.nodes[pruneBatch:]
	}
}
