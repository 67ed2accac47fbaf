package inode

import (
	"slices"
	"strings"
)

func (n *Node) someLink() Link {
	if len(n.links) > 0 {
		return n.links[0]
	}
	return n.former
}

// Links returns the names of n, as far as they are known.
func (n *Node) Links() []Link {
	defer n.table.lock()()
	return slices.Clone(n.links)
}

// Ancestry returns the names that lead from the top to where n is, or last was.
func (n *Node) Ancestry() (links []Link) {
	defer n.table.lock()()
	for l := n.someLink(); l.Dir != nil; l = l.Dir.someLink() {
		links = append(links, l)
	}
	slices.Reverse(links)
	return links
}

// Path returns where n is, or last was.
func (n *Node) Path() string {
	var parts []string
	for _, l := range n.Ancestry() {
		parts = append(parts, l.Name)
	}
	return strings.Join(parts, "/")
}

// StoredPath returns the path in the store of the directory n, unless it is gone.
func (n *Node) StoredPath() (string, bool) {
	defer n.table.lock()()
	var parts []string
	for ; n != n.table.root; n = n.links[0].Dir {
		if len(n.links) == 0 {
			return "", false
		}
		parts = append(parts, n.links[0].Stored)
	}
	slices.Reverse(parts)
	return strings.Join(parts, "/"), true
}

// StoredDir is the stored path of n if it is a directory, and else of its parent.
func (n *Node) StoredDir() string {
	if !n.IsDir() {
		n = n.State().Link.Dir
	}
	if n == nil {
		return ""
	}
	path, _ := n.StoredPath()
	return path
}

// Child returns, with a reference, the node that has a name in the directory n, or nil.
func (n *Node) Child(name string) *Node {
	defer n.table.lock()()
	child := n.children[name]
	if child != nil {
		child.refs++
	}
	return child
}

// PendingChildren returns, by name, the entries of the directory n that are not stored yet.
func (n *Node) PendingChildren() map[string]*Node {
	defer n.table.lock()()
	var pending map[string]*Node
	for open := range n.table.open {
		if open.pending && len(open.links) > 0 && open.links[0].Dir == n {
			if pending == nil {
				pending = map[string]*Node{}
			}
			pending[open.links[0].Name] = open
		}
	}
	return pending
}

// PeekChild is Child, but takes a reference only if the node is pending.
func (n *Node) PeekChild(name string) (child *Node, pending bool) {
	defer n.table.lock()()
	if child = n.children[name]; child != nil && child.pending {
		child.refs++
		return child, true
	}
	return child, false
}
