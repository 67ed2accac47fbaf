package fs

import "sync"

const (
	// keptEntries is how many entries the kernel may hold before it is asked to
	// forget old ones. It would otherwise wait until the machine runs short of
	// memory, and each costs us some too.
	keptEntries = 48 << 10
	pruneBatch  = 1 << 10
)

// recentEntries lists the nodes that were given to the kernel, oldest first.
type recentEntries struct {
	mu    sync.Mutex
	nodes []uint64
}

// gave records that the kernel has been given a node.
func (r *rawFS) gave(node uint64) {
	recent := &r.recent
	recent.mu.Lock()
	defer recent.mu.Unlock()
	if recent.nodes = append(recent.nodes, node); len(recent.nodes) >= keptEntries {
		go r.kernel.Prune(recent.nodes[:pruneBatch])
		recent.nodes = recent.nodes[pruneBatch:]
	}
}
