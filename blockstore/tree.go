package blockstore

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
)

// tree holds the nodes that are in use. It does no I/O.
//
// A node's ID is a hash of its directory's ID and its name, so that it is the
// same when the node is looked up again after being forgotten. A node for which
// that would not hold, because it was renamed or has several names, is kept.
type tree struct {
	mu      sync.Mutex
	nodes   map[NodeID]*node
	byInode map[uint64]*node // the nodes with several names
	open    map[*file]struct{}
	root    *node

	// remembered is a ring of the nodes whose verified holds content.
	remembered     [rememberedFiles]*node
	nextRemembered int
}

func newTree() *tree {
	root := &node{id: Root, format: syscall.S_IFDIR, attr: Attr{ID: Root}}
	return &tree{nodes: map[NodeID]*node{Root: root}, byInode: map[uint64]*node{}, open: map[*file]struct{}{}, root: root}
}

// lock is for `defer t.lock()()`.
func (t *tree) lock() (unlock func()) {
	t.mu.Lock()
	return t.mu.Unlock
}

// locked runs f under the lock.
func (t *tree) locked(f func()) {
	defer t.lock()()
	f()
}

func (t *tree) node(id NodeID) (*node, error) {
	defer t.lock()()
	if n := t.nodes[id]; n != nil {
		return n, nil
	}
	return nil, syscall.ESTALE
}

func (t *tree) directory(id NodeID) (*node, error) {
	n, err := t.node(id)
	if err == nil && !n.isDir() {
		return nil, syscall.ENOTDIR
	}
	return n, err
}

func (t *tree) attr(n *node) Attr {
	defer t.lock()()
	return n.attr
}

func (t *tree) child(dir *node, name string) *node {
	defer t.lock()()
	return dir.children[name]
}

func (t *tree) openFiles() []*file {
	defer t.lock()()
	files := make([]*file, 0, len(t.open))
	for f := range t.open {
		files = append(files, f)
	}
	return files
}

func (t *tree) dropGhosts() {
	defer t.lock()()
	for _, n := range t.nodes {
		if n.ghost != nil {
			n.ghost.Close()
			n.ghost = nil
		}
	}
}

// path returns where n is, or last was.
func (t *tree) path(n *node) string {
	defer t.lock()()
	var parts []string
	for l := n.someLink(); l.dir != nil; l = l.dir.someLink() {
		parts = append(parts, l.name)
	}
	slices.Reverse(parts)
	return strings.Join(parts, "/")
}

// directoryPath is the stored path of n if it is a directory, and else of its parent.
func (t *tree) directoryPath(n *node) string {
	if !n.isDir() {
		t.locked(func() { n = n.someLink().dir })
	}
	if n == nil {
		return ""
	}
	path, _ := t.storedPath(n)
	return path
}

func (n *node) someLink() link {
	if len(n.links) > 0 {
		return n.links[0]
	}
	return n.former
}

// storedPath returns a directory's path in the store, unless it is gone.
func (t *tree) storedPath(dir *node) (string, bool) {
	defer t.lock()()
	var parts []string
	for ; dir != t.root; dir = dir.links[0].dir {
		if len(dir.links) == 0 {
			return "", false
		}
		parts = append(parts, dir.links[0].stored)
	}
	slices.Reverse(parts)
	return strings.Join(parts, "/"), true
}

// Forget returns n references to a node.
func (v *Vault) Forget(id NodeID, n uint64) {
	t := v.tree
	defer t.lock()()
	if node := t.nodes[id]; node != nil {
		node.refs -= min(n, node.refs)
		t.pruneLocked(node)
	}
}

func (v *Vault) release(n *node) {
	defer v.tree.lock()()
	n.refs -= min(1, n.refs)
	v.tree.pruneLocked(n)
}

func naturalID(dir *node, name string) NodeID {
	var buf [64]byte
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(buf[:0], uint64(dir.id)), name...))
	return NodeID(binary.BigEndian.Uint64(sum[:]) >> 1)
}

// newNodeLocked makes a node that is about to get the given name.
func (t *tree) newNodeLocked(dir *node, name string, format uint32) *node {
	id := naturalID(dir, name)
	for id == 0 || t.nodes[id] != nil {
		id = NodeID(rand.Uint64() >> 1)
	}
	n := &node{id: id, format: format, attr: Attr{ID: id}}
	t.nodes[id] = n
	return n
}

// attachLocked gives n a name, or records a new stored form of one that it has.
func (t *tree) attachLocked(n *node, l link) {
	if other := l.dir.children[l.name]; other != nil && other != n {
		t.displaceLocked(l.dir, l.name)
	}
	if l.dir.children == nil {
		l.dir.children = map[string]*node{}
	}
	l.dir.children[l.name], n.former = n, link{}
	if i := n.linkIndex(l.dir, l.name); i >= 0 {
		n.links[i] = l
	} else {
		n.links = append(n.links, l)
	}
}

func (n *node) linkIndex(dir *node, name string) int {
	return slices.IndexFunc(n.links, func(l link) bool { return l.dir == dir && l.name == name })
}

// detachLocked takes a name away and returns the node that had it, if any.
func (t *tree) detachLocked(dir *node, name string) *node {
	n := dir.children[name]
	if n != nil {
		delete(dir.children, name)
		i := n.linkIndex(dir, name)
		n.links = slices.Delete(n.links, i, i+1)
	}
	return n
}

// displaceLocked takes away a name that something else has removed or reused.
// Changes to the node must still be stored somewhere, so it remembers the name.
func (t *tree) displaceLocked(dir *node, name string) {
	n := dir.children[name]
	if n == nil {
		return
	}
	former := n.links[n.linkIndex(dir, name)]
	if t.detachLocked(dir, name); len(n.links) == 0 {
		n.former, n.attr.Links = former, 0
		t.shareLocked(n, 0)
	}
	t.dropIfUnusedLocked(n)
}

// shareLocked records the stored inode of a node with several names, or 0.
func (t *tree) shareLocked(n *node, inode uint64) {
	if t.byInode[n.inode] == n {
		delete(t.byInode, n.inode)
	}
	if n.inode = inode; inode != 0 {
		t.byInode[inode] = n
	}
}

// updateLocked applies a sighting of n's stored entry.
func (t *tree) updateLocked(n *node, s *sighting) {
	n.update(s)
	if s.IsFile() && s.Links > 1 {
		t.shareLocked(n, s.Inode)
	} else if len(n.links) == 1 {
		t.shareLocked(n, 0)
	}
}

// pruneLocked drops n and then its ancestors, as far as they are not needed.
func (t *tree) pruneLocked(n *node) {
	for n != nil {
		dir := n.someLink().dir
		if !t.dropIfUnusedLocked(n) {
			return
		}
		n = dir
	}
}

func (t *tree) dropIfUnusedLocked(n *node) bool {
	if n == t.root || n.refs > 0 || n.file != nil || n.inode != 0 || t.nodes[n.id] != n {
		return false
	}
	if len(n.links) == 0 {
		for name := range n.children {
			t.displaceLocked(n, name)
		}
	} else if l := n.links[0]; len(n.children) > 0 || len(n.links) > 1 || n.id != naturalID(l.dir, l.name) {
		return false
	} else {
		t.detachLocked(l.dir, l.name)
	}
	if n.ghost != nil {
		go n.ghost.Close() // this frees its blocks
	}
	delete(t.nodes, n.id)
	return true
}
