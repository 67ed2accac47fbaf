package inode

import (
	"slices"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
)

// A node loses a name in one of two ways. If the user removes it, changes to the
// node no longer matter. If something else removes or reuses it, the node is
// displaced: its changes must still be stored somewhere, so it remembers the name.

// Attach gives n a name, or records a new stored form of one that it has.
func (t *Table) Attach(n *Node, l Link) {
	defer t.lock()()
	t.attach(n, l)
}

func (t *Table) attach(n *Node, l Link) {
	if other := l.Dir.children[l.Name]; other != nil && other != n {
		t.displace(l.Dir, l.Name)
	}
	if l.Dir.children == nil {
		l.Dir.children = map[string]*Node{}
	}
	l.Dir.children[l.Name], n.former = n, Link{}
	if i := n.linkIndex(l.Dir, l.Name); i >= 0 {
		n.links[i] = l
	} else {
		n.links = append(n.links, l)
	}
}

func (n *Node) linkIndex(dir *Node, name string) int {
	return slices.IndexFunc(n.links, func(l Link) bool { return l.Dir == dir && l.Name == name })
}

// detach takes a name away, and returns the node that had it, if any, and the link.
func (t *Table) detach(dir *Node, name string) (*Node, Link) {
	n := dir.children[name]
	if n == nil {
		return nil, Link{}
	}
	delete(dir.children, name)
	i := n.linkIndex(dir, name)
	l := n.links[i]
	n.links = slices.Delete(n.links, i, i+1)
	return n, l
}

// Displace takes the name l from n, if n still has it.
func (t *Table) Displace(n *Node, l Link) {
	defer t.lock()()
	if l.Dir.children[l.Name] == n {
		t.displace(l.Dir, l.Name)
	}
}

func (t *Table) displace(dir *Node, name string) {
	n, l := t.detach(dir, name)
	if n == nil {
		return
	}
	if len(n.links) == 0 {
		n.former, n.attr.Links = l, 0
		t.share(n, 0)
	}
	t.dropIfUnused(n)
}

// DisplaceAll takes all names from n.
func (t *Table) DisplaceAll(n *Node) {
	defer t.lock()()
	t.displaceAll(n)
}

func (t *Table) displaceAll(n *Node) {
	for len(n.links) > 0 {
		t.displace(n.links[0].Dir, n.links[0].Name)
	}
	t.share(n, 0)
	t.dropIfUnused(n)
}

// Replace is DisplaceAll for a node whose entry is now something else. It also
// returns the caller's reference, so that a successor can have the node's ID.
func (t *Table) Replace(n *Node) {
	defer t.lock()()
	n.refs--
	t.displaceAll(n)
}

// ForgetOtherNames records that n has no names in the tree beyond those that are known.
func (t *Table) ForgetOtherNames(n *Node) {
	defer t.lock()()
	t.share(n, 0)
}

// Candidates returns the node that has the name l, and the node with several names
// that has a stored inode. Either may be nil. It takes no references.
func (t *Table) Candidates(l Link, inode uint64) (named, shared *Node) {
	defer t.lock()()
	return l.Dir.children[l.Name], t.byInode[inode]
}

// RefIfKept takes a reference to n, which may be nil, unless the table has dropped it.
func (t *Table) RefIfKept(n *Node) bool {
	defer t.lock()()
	if n == nil || t.nodes[n.id] != n {
		return false
	}
	n.refs++
	return true
}

// Bind returns, with a reference, a node for the stored entry e, which has the
// name l. seen is the entry's stamp before its header was read.
func (t *Table) Bind(l Link, seen backing.Stamp, e *EntryInfo) *Node {
	defer t.lock()()
	// A lookup beside this one may have been quicker.
	n := t.byInode[seen.Inode]
	if n == nil || n.stamp != seen {
		if n = l.Dir.children[l.Name]; n != nil && n.stamp.Inode != seen.Inode {
			n = nil
		}
	}
	if n == nil || n.format != e.Format() {
		t.displace(l.Dir, l.Name)
		n = t.newNode(l.Dir, l.Name, e.Format())
	}
	n.refs++
	t.attach(n, l)
	n.update(e)
	return n
}

// Create makes a pending node, with a reference, whose open file has one user.
// With an empty name it is in no directory.
func (t *Table) Create(parent *Node, name string, mode uint32, owner Owner, open func(*Node) OpenFile) (*Node, error) {
	defer t.lock()()
	if parent.children[name] != nil {
		return nil, syscall.EEXIST
	}
	n := t.newNode(parent, name, mode&syscall.S_IFMT)
	n.refs, n.pending, n.file, n.users, t.open[n] = 1, true, open(n), 1, struct{}{}
	n.attr.Mode, n.attr.Owner, n.attr.Atime = mode, InheritOwner(parent.attr, owner), time.Now()
	if name != "" {
		n.attr.Links = 1
		t.attach(n, Link{Dir: parent, Name: name})
	}
	return n, nil
}

// MakePending gives a node without names the one under which it is to be stored.
// If moved is set, its next open is refused, so that the kernel forgets its old name.
func (t *Table) MakePending(n *Node, l Link, moved bool) {
	defer t.lock()()
	n.pending, n.moved, n.attr.Links = true, moved, 1
	t.attach(n, l)
}

// SetFormer has a node without names stored as if it had been displaced from l.
func (t *Table) SetFormer(n *Node, l Link) {
	defer t.lock()()
	n.former = l
}

// AttachStored gives a pending node the name under which it has just been stored.
func (t *Table) AttachStored(n *Node, l Link) {
	defer t.lock()()
	n.pending = false
	t.attach(n, l)
}

// AddLink records that the stored file of n, with the given inode, has got another name.
func (t *Table) AddLink(n *Node, l Link, inode uint64) {
	defer t.lock()()
	t.share(n, inode)
	n.attr.Links++
	t.arrive(n, l)
}

// Unlink records that the user has removed the name l of n.
func (t *Table) Unlink(n *Node, l Link) {
	defer t.lock()()
	t.detach(l.Dir, l.Name)
	if n.attr.Ctime = time.Now(); n.IsDir() || n.attr.Links <= 1 {
		n.attr.Links = 0
		t.share(n, 0)
	} else {
		n.attr.Links--
	}
}

// Move records that n has been renamed.
func (t *Table) Move(n *Node, from, to Link) {
	defer t.lock()()
	t.detach(from.Dir, from.Name)
	t.arrive(n, to)
}

// Exchange records that a and b have swapped names, and now have toA and toB.
func (t *Table) Exchange(a, b *Node, toA, toB Link) {
	defer t.lock()()
	t.detach(toA.Dir, toA.Name)
	t.detach(toB.Dir, toB.Name)
	t.arrive(a, toA)
	t.arrive(b, toB)
}

func (t *Table) arrive(n *Node, at Link) {
	t.attach(n, at)
	n.attr.Ctime, n.synced.Name = time.Now(), false
	n.synced.changes++
}

// KeepReplaced lets a node whose last name a rename has taken hold on to its
// stored file. It reports whether it has taken file over.
func (t *Table) KeepReplaced(n *Node, file *backing.File) bool {
	defer t.lock()()
	if n.attr.Links > 0 || n.replaced != nil {
		return false
	}
	n.replaced = file
	return true
}

// OpenReplaced returns the file that KeepReplaced kept, or fails with ESTALE.
func (t *Table) OpenReplaced(n *Node) (*backing.File, error) {
	defer t.lock()()
	if n.replaced == nil || t.nodes[n.id] != n {
		return nil, syscall.ESTALE
	}
	return n.replaced.Dup()
}
