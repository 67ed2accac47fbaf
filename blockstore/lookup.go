package blockstore

import (
	"errors"
	"slices"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
	"pgpfs/openpgp"
)

// Lookup finds a name in a directory and takes a reference to it. For another
// program's message it waits briefly for the size to be measured.
func (v *Vault) Lookup(dir NodeID, name string) (Attr, error) {
	n, err := v.lookupIn(dir, name)
	if err != nil {
		return Attr{}, err
	}
	return v.completeAttr(n), nil
}

// Glance is [Vault.Lookup] for a listing: it never decrypts anything, and so
// its result is more often provisional.
func (v *Vault) Glance(dir NodeID, name string) (Attr, error) {
	n, err := v.lookupIn(dir, name)
	if err != nil {
		return Attr{}, err
	}
	attr := v.tree.attr(n)
	attr.Provisional = attr.Provisional || n.isDevice() || v.mayHaveJournal(n, attr)
	return attr, nil
}

// Attr describes a node as it is now.
func (v *Vault) Attr(id NodeID) (Attr, error) {
	n, err := v.tree.node(id)
	if err != nil {
		return Attr{}, err
	}
	if err := v.refresh(n); err != nil {
		return Attr{}, err
	}
	return v.completeAttr(n), nil
}

// List returns the names in a directory, and the directory above it.
func (v *Vault) List(dir NodeID) (entries []string, parent NodeID, err error) {
	n, err := v.tree.directory(dir)
	if err != nil {
		return nil, 0, err
	}
	v.lateEdits.notice(n)
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	stored, _, err := v.listLocked(n)
	if err != nil {
		return nil, 0, err
	}
	defer v.tree.lock()()
	entries = make([]string, 0, len(stored))
	for _, e := range stored {
		if child := n.children[e.name]; child == nil || !child.pending {
			entries = append(entries, e.name)
		}
	}
	for name, child := range n.children {
		if child.pending {
			entries = append(entries, name)
		}
	}
	if parent = Root; len(n.links) > 0 {
		parent = n.links[0].dir.id
	}
	return entries, parent, nil
}

func (v *Vault) list(n *node) (entries []entry, undecodable []string, err error) {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	return v.listLocked(n)
}

func (v *Vault) listLocked(n *node) (entries []entry, undecodable []string, err error) {
	dir, err := v.openDir(n)
	if err != nil {
		return nil, nil, err
	}
	defer dir.Close()
	return v.scan(n, dir, v.freshView().codec)
}

func checkName(name string) error {
	if len(name) > names.Max {
		return syscall.ENAMETOOLONG
	}
	if !names.Valid(name) {
		return syscall.EINVAL
	}
	return nil
}

func (v *Vault) lookupIn(dir NodeID, name string) (*node, error) {
	parent, err := v.tree.directory(dir)
	if err != nil {
		return nil, err
	}
	v.lateEdits.notice(parent)
	return v.lookup(parent, name)
}

// lookup returns a node with a reference.
func (v *Vault) lookup(parent *node, name string) (*node, error) {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	dir, err := v.openDir(parent)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	n, _, err := v.lookupLocked(parent, dir, name)
	return n, err
}

// lookupLocked is lookup in an open directory. A pending node has no spot.
func (v *Vault) lookupLocked(parent *node, dir *backing.Dir, name string) (*node, spot, error) {
	if err := checkName(name); err != nil {
		return nil, spot{}, err
	}
	t := v.tree
	t.mu.Lock()
	known := parent.children[name]
	if known != nil && known.pending {
		known.refs++
		t.mu.Unlock()
		return known, spot{link{parent, name, ""}, dir, backing.Info{}}, nil
	}
	t.mu.Unlock()

	s, err := v.find(parent, dir, name)
	if backing.Missing(err) {
		if known != nil {
			v.displace(known, link{dir: parent, name: name})
		}
		return nil, spot{}, syscall.ENOENT
	}
	if err != nil {
		return nil, spot{}, err
	}
	n, err := v.bind(s)
	return n, s, err
}

// bind returns the node for a stored entry, with a reference. That is the node
// that already has the name or the inode, unless the entry is now something else.
func (v *Vault) bind(s spot) (*node, error) {
	t := v.tree
	known := v.candidate(s)
	if known != nil && v.revalidate(known, s) {
		t.locked(func() { t.attachLocked(known, s.link) })
		return known, nil
	}
	seen := v.sight(s)
	defer t.lock()()
	if known != nil {
		known.refs--
		t.displaceEverywhereLocked(known)
	}
	if backing.Exhausted(seen.unread) {
		return nil, seen.unread
	}
	n := t.seenAsLocked(s) // a lookup beside this one may have been quicker
	if n == nil || n.format != seen.format() {
		t.displaceLocked(s.dir, s.name)
		n = t.newNodeLocked(s.dir, s.name, seen.format())
	}
	n.refs++
	t.attachLocked(n, s.link)
	t.updateLocked(n, &seen)
	return n, nil
}

// seenAsLocked returns the node that last saw exactly the stored entry at s.
func (t *tree) seenAsLocked(s spot) *node {
	if n := t.byInode[s.info.Inode]; n != nil && n.stamp == s.info.Stamp {
		return n
	}
	if n := s.dir.children[s.name]; n != nil && n.stamp.Inode == s.info.Inode {
		return n
	}
	return nil
}

// candidate returns, with a reference, the node that may stand for the entry at
// s: the one with its name, or the one with its inode under another name. Each
// save gives all names of a file a new inode, and inode numbers are reused.
func (v *Vault) candidate(s spot) *node {
	t := v.tree
	t.mu.Lock()
	defer t.mu.Unlock()
	named, shared := s.dir.children[s.name], t.byInode[s.info.Inode]
	if named != nil && named.inode != 0 && named.inode != s.info.Inode && v.leadsToInode(named, s.link) {
		named = nil // only this one of its names was replaced
	}
	switch {
	case shared == nil || shared == named || !s.info.IsFile() || named != nil && named.file != nil:
	case shared.stamp == s.info.Stamp, v.leadsToInode(shared, s.link):
		named = shared
	case len(shared.links) == 0 && shared.stamp.Size == s.info.Size && shared.stamp.Mtime().Equal(s.info.Mtime()):
		named = shared
	}
	if named == nil || t.nodes[named.id] != named {
		return nil
	}
	named.refs++
	return named
}

// leadsToInode reports whether a name of n other than except still leads to the
// inode that n has. It needs tree.mu, and releases it meanwhile.
func (v *Vault) leadsToInode(n *node, except link) bool {
	links, inode := slices.Clone(n.links), n.inode
	v.tree.mu.Unlock()
	defer v.tree.mu.Lock()
	return slices.ContainsFunc(links, func(l link) bool {
		if l.dir == except.dir && l.name == except.name {
			return false
		}
		s, err := v.follow(l)
		if err == nil {
			s.in.Close()
		}
		return err == nil && s.info.Inode == inode
	})
}

func (t *tree) displaceEverywhereLocked(n *node) {
	for len(n.links) > 0 {
		t.displaceLocked(n.links[0].dir, n.links[0].name)
	}
	t.shareLocked(n, 0)
	t.dropIfUnusedLocked(n)
}

// revalidate brings n up to date with its stored entry, and reports whether it
// can go on standing for it. An open file cannot if the content has changed:
// its handles keep what they opened, and so never see a mix of two versions.
func (v *Vault) revalidate(n *node, s spot) bool {
	t := v.tree
	var links uint32
	if !s.info.IsDir() {
		links = v.work.realLinks(s.info)
	}
	t.mu.Lock()
	f, unchanged := n.file, n.stamp == s.info.Stamp && n.attr.Links == links
	if unchanged && !n.isDir() { // as far as a coarse clock can tell
		n.updateMeta(s.info)
		t.mu.Unlock()
		return true
	}
	t.mu.Unlock()

	if f != nil {
		if !f.mu.TryLock() { // it may be saving; that and the next open both check again
			return true
		}
		defer f.mu.Unlock()
		if f.state != closed {
			return !errors.Is(f.reconcile(s), errChanged)
		}
	}
	seen := v.sight(s)
	if seen.format() != n.format && seen.unread == nil {
		return false
	}
	defer t.lock()()
	if n.file == nil || n.file == f {
		t.updateLocked(n, &seen)
	}
	return true
}

// sight reads an entry's header. An entry that cannot be read still has a name
// and can be removed; opening it reports what is wrong.
func (v *Vault) sight(s spot) sighting {
	seen := sighting{Info: s.info}
	if s.dir == nil && s.info.Links > 2 && !v.lastView().roster.Plain { // the top has our own subdirectory
		seen.Links--
	}
	if s.info.IsDir() {
		return seen
	}
	seen.Links = v.work.realLinks(s.info)
	file, err := s.in.Open(s.stored)
	if err == nil {
		defer file.Close()
		if s.info.Perm()&0o400 == 0 { // opening it may have changed its ctime
			if info, err := file.Stat(); err == nil && info.Inode == s.info.Inode && info.Size == s.info.Size {
				seen.Stamp = info.Stamp
			}
		}
		seen.header, err = openpgp.Peek(file, s.info.Size)
	}
	if isSystemError(err) {
		seen.unread = err
	}
	seen.damaged = err != nil || s.info.Size == 0
	return seen
}

// refresh brings n up to date. If it has gone from the vault it stays usable
// while it is open, and is otherwise stale.
func (v *Vault) refresh(n *node) error {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	return v.refreshLocked(n)
}

func (v *Vault) refreshLocked(n *node) error {
	s, err := v.locateValid(n)
	if err == nil {
		s.in.Close()
	}
	if !errors.Is(err, syscall.ESTALE) {
		return err
	}
	defer v.tree.lock()()
	if n.file == nil && n.former.dir != nil {
		return syscall.ESTALE
	}
	return nil
}

// locateValid is locate and revalidate. It fails with ESTALE if n has no stored entry.
func (v *Vault) locateValid(n *node) (spot, error) {
	s, err := v.locate(n)
	if backing.Missing(err) {
		return spot{}, syscall.ESTALE
	}
	if err != nil {
		return spot{}, err
	}
	if !v.revalidate(n, s) {
		s.in.Close()
		v.tree.locked(func() { v.tree.displaceEverywhereLocked(n) })
		return spot{}, syscall.ESTALE
	}
	return s, nil
}
