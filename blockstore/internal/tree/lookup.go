package tree

import (
	"errors"
	"slices"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/report"
	"pgpfs/openpgp"
)

// Lookup finds a name in a directory, and returns its node with a reference.
func (t *Tree) Lookup(parent *inode.Node, name string) (*inode.Node, error) {
	defer t.gate.share()()
	dir, err := t.openDir(parent)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	n, _, err := t.lookupIn(parent, dir, name)
	return n, err
}

// List returns the stored entries of a directory, in order of name.
func (t *Tree) List(n *inode.Node) (listing.Listing, error) {
	defer t.gate.share()()
	return t.list(n)
}

func (t *Tree) list(n *inode.Node) (listing.Listing, error) {
	dir, err := t.openDir(n)
	if err != nil {
		return listing.Listing{}, err
	}
	defer dir.Close()
	return t.scan(n, dir, t.members.Fresh().Codec)
}

// Names returns all names in a directory, also those of files that are not stored yet.
func (t *Tree) Names(n *inode.Node) ([]string, error) {
	defer t.gate.share()()
	l, err := t.list(n)
	if err != nil {
		return nil, err
	}
	pending := n.PendingChildren()
	all := make([]string, 0, len(l.Entries)+len(pending))
	for _, e := range l.Entries {
		if pending[e.Name] == nil {
			all = append(all, e.Name)
		}
	}
	for name := range pending {
		all = append(all, name)
	}
	return all, nil
}

// Refresh brings n up to date. If it has gone from the vault it stays usable
// while it is open, and otherwise Refresh fails with ESTALE.
func (t *Tree) Refresh(n *inode.Node) error {
	defer t.gate.share()()
	s, err := t.locateValid(n)
	if err == nil {
		s.in.Close()
	}
	if !errors.Is(err, syscall.ESTALE) {
		return err
	}
	if state := n.State(); !state.Open && state.Displaced {
		return syscall.ESTALE
	}
	return nil
}

// CheckName fails unless name can be an entry of a directory.
func CheckName(name string) error {
	if len(name) > names.Max {
		return syscall.ENAMETOOLONG
	}
	if !names.Valid(name) {
		return syscall.EINVAL
	}
	return nil
}

// lookupIn is Lookup in an open directory. The entry of a pending node has no stored name.
func (t *Tree) lookupIn(parent *inode.Node, dir *backing.Dir, name string) (*inode.Node, storedEntry, error) {
	if err := CheckName(name); err != nil {
		return nil, storedEntry{}, err
	}
	l := inode.Link{Dir: parent, Name: name}
	known, pending := parent.PeekChild(name)
	if pending {
		return known, storedEntry{Link: l, in: dir}, nil
	}
	s, err := t.find(parent, dir, name)
	if backing.Missing(err) {
		if known != nil {
			t.nodes.Displace(known, l)
		}
		return nil, storedEntry{}, syscall.ENOENT
	}
	if err != nil {
		return nil, storedEntry{}, err
	}
	n, err := t.bind(s)
	return n, s, err
}

// bind returns the node for a stored entry, with a reference. That is the node
// that already has the name or the inode, unless the entry is now something else.
func (t *Tree) bind(s storedEntry) (*inode.Node, error) {
	known := t.candidate(s)
	if known != nil && t.revalidate(known, s) {
		t.nodes.Attach(known, s.Link)
		return known, nil
	}
	info := t.readInfo(s)
	if known != nil {
		t.nodes.Replace(known)
	}
	if backing.Exhausted(info.Unread) {
		return nil, info.Unread
	}
	return t.nodes.Bind(s.Link, s.info.Stamp, &info), nil
}

// candidate returns, with a reference, the node that may stand for the entry s:
// the one with its name, or the one with its inode under another name. Each
// save gives all names of a file a new inode, and inode numbers are reused.
func (t *Tree) candidate(s storedEntry) *inode.Node {
	named, shared := t.nodes.Candidates(s.Link, s.info.Inode)
	var isOpen bool
	if named != nil {
		state := named.State()
		if state.Inode != 0 && state.Inode != s.info.Inode && t.leadsToInode(named, state.Inode, s.Link) {
			named = nil // only this one of its names was replaced
		}
		isOpen = named != nil && state.Open
	}
	if shared != nil && shared != named && s.info.IsFile() && !isOpen {
		state := shared.State()
		if state.Stamp == s.info.Stamp || t.leadsToInode(shared, state.Inode, s.Link) ||
			!state.Named && state.Stamp.Size == s.info.Size && state.Stamp.Mtime().Equal(s.info.Mtime()) {
			named = shared
		}
	}
	if !t.nodes.RefIfKept(named) {
		return nil
	}
	return named
}

// leadsToInode reports whether a name of n other than except still leads to a stored inode.
func (t *Tree) leadsToInode(n *inode.Node, number uint64, except inode.Link) bool {
	return slices.ContainsFunc(n.Links(), func(l inode.Link) bool {
		if l.Dir == except.Dir && l.Name == except.Name {
			return false
		}
		s, err := t.follow(l)
		if err == nil {
			s.in.Close()
		}
		return err == nil && s.info.Inode == number
	})
}

// revalidate brings n up to date with its stored entry, and reports whether it
// can go on standing for it. An open file cannot if the content has changed:
// its handles keep what they opened, and so never see a mix of two versions.
func (t *Tree) revalidate(n *inode.Node, s storedEntry) bool {
	var links uint32
	if !s.info.IsDir() {
		links = t.links.Count(s.info)
	}
	unchanged, open := n.UpdateIfUnchanged(s.info, links)
	if unchanged {
		return true
	}
	if open != nil {
		if same, hasSay := open.Revalidate(s.in, s.Stored); hasSay {
			return same
		}
	}
	info := t.readInfo(s)
	if info.Format() != n.Format() && info.Unread == nil {
		return false
	}
	n.Update(&info, open)
	return true
}

// readInfo reads an entry's header. An entry that cannot be read still has a name
// and can be removed; opening it reports what is wrong.
func (t *Tree) readInfo(s storedEntry) inode.EntryInfo {
	e := inode.EntryInfo{Info: s.info}
	if s.Dir == nil && s.info.Links > 2 && !t.members.Plain() { // the top has our own subdirectory
		e.Links--
	}
	if s.info.IsDir() {
		return e
	}
	e.Links = t.links.Count(s.info)
	file, err := s.in.Open(s.Stored)
	if err == nil {
		defer file.Close()
		if s.info.Perm()&0o400 == 0 { // opening it may have changed its ctime
			if info, err := file.Stat(); err == nil && info.Inode == s.info.Inode && info.Size == s.info.Size {
				e.Stamp = info.Stamp
			}
		}
		e.Header, err = openpgp.Peek(file, s.info.Size)
	}
	if report.IsSystemError(err) {
		e.Unread = err
	}
	e.Damaged = err != nil || s.info.Size == 0
	return e
}
