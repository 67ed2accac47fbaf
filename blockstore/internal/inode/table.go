package inode

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
)

// rememberedFiles is how many small, often rewritten files keep their content.
const rememberedFiles = 64

// A Table holds the nodes that are in use. It is safe for concurrent use.
//
// A node's ID is a hash of its directory's ID and its name, so that it is the
// same when the node is looked up again after being forgotten. A node for which
// that would not hold, because it was renamed or has several names, is kept.
type Table struct {
	root *Node

	mu      sync.Mutex
	nodes   map[NodeID]*Node
	byInode map[uint64]*Node // the nodes with several names
	open    map[*Node]struct{}

	// remembered is a ring of the nodes whose verified holds content.
	remembered     [rememberedFiles]*Node
	nextRemembered int
}

// NewTable returns a table that holds only the top directory.
func NewTable() *Table {
	t := &Table{byInode: map[uint64]*Node{}, open: map[*Node]struct{}{}}
	t.root = &Node{table: t, id: RootID, format: syscall.S_IFDIR, attr: Attr{ID: RootID}}
	t.nodes = map[NodeID]*Node{RootID: t.root}
	return t
}

// lock is for `defer t.lock()()`. The unexported methods of this package need the lock held.
func (t *Table) lock() (unlock func()) {
	t.mu.Lock()
	return t.mu.Unlock
}

// Root returns the top directory, which needs no reference.
func (t *Table) Root() *Node { return t.root }

// Len counts the nodes.
func (t *Table) Len() int {
	defer t.lock()()
	return len(t.nodes)
}

// Get returns a node that the caller has a reference to.
func (t *Table) Get(id NodeID) (*Node, error) {
	defer t.lock()()
	if n := t.nodes[id]; n != nil {
		return n, nil
	}
	return nil, syscall.ESTALE
}

// Dir is Get for a directory.
func (t *Table) Dir(id NodeID) (*Node, error) {
	n, err := t.Get(id)
	if err == nil && !n.IsDir() {
		return nil, syscall.ENOTDIR
	}
	return n, err
}

// OpenNodes returns the nodes that have an open file.
func (t *Table) OpenNodes() []*Node {
	defer t.lock()()
	return slices.Collect(maps.Keys(t.open))
}

// Close releases the files that nodes hold.
func (t *Table) Close() {
	defer t.lock()()
	for _, n := range t.nodes {
		if n.replaced != nil {
			n.replaced.Close()
			n.replaced = nil
		}
	}
}

// Forget returns count references to a node.
func (t *Table) Forget(id NodeID, count uint64) {
	defer t.lock()()
	if n := t.nodes[id]; n != nil {
		n.refs -= min(count, n.refs)
		t.prune(n)
	}
}

// Ref takes another reference to n, and returns n.
func (n *Node) Ref() *Node {
	defer n.table.lock()()
	n.refs++
	return n
}

// Release returns one reference to n.
func (n *Node) Release() {
	defer n.table.lock()()
	n.refs -= min(1, n.refs)
	n.table.prune(n)
}

// NaturalID returns the ID that a node gets under a name, unless another has it.
func NaturalID(dir *Node, name string) NodeID {
	var buf [64]byte
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(buf[:0], uint64(dir.id)), name...))
	return NodeID(binary.BigEndian.Uint64(sum[:]) >> 1)
}

// newNode makes a node that is about to get the given name.
func (t *Table) newNode(dir *Node, name string, format uint32) *Node {
	id := NaturalID(dir, name)
	for id == 0 || t.nodes[id] != nil {
		id = NodeID(rand.Uint64() >> 1)
	}
	n := &Node{table: t, id: id, format: format, attr: Attr{ID: id}}
	t.nodes[id] = n
	return n
}

// share records the stored inode of a node with several names, or 0.
func (t *Table) share(n *Node, inode uint64) {
	if t.byInode[n.inode] == n {
		delete(t.byInode, n.inode)
	}
	if n.inode = inode; inode != 0 {
		t.byInode[inode] = n
	}
}

// prune drops n and then its ancestors, as far as they are not needed.
func (t *Table) prune(n *Node) {
	for n != nil {
		dir := n.someLink().Dir
		if !t.dropIfUnused(n) {
			return
		}
		n = dir
	}
}

func (t *Table) dropIfUnused(n *Node) bool {
	if n == t.root || n.refs > 0 || n.file != nil || n.inode != 0 || t.nodes[n.id] != n {
		return false
	}
	if len(n.links) == 0 {
		for name := range n.children {
			t.displace(n, name)
		}
	} else if l := n.links[0]; len(n.children) > 0 || len(n.links) > 1 || n.id != NaturalID(l.Dir, l.Name) {
		return false
	} else {
		t.detach(l.Dir, l.Name)
	}
	if n.replaced != nil {
		go n.replaced.Close() // freeing its blocks takes time
	}
	delete(t.nodes, n.id)
	return true
}
