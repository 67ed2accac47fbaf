package tree

import (
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/names"
)

// This file finds the stored entry behind a name or a node. Its functions need the
// gate's lock, and fail with an error for which backing.Missing holds when there
// is no such entry.

// A storedEntry is a name with its entry in the store, and the open directory that holds that.
type storedEntry struct {
	inode.Link
	in   *backing.Dir
	info backing.Info
}

func statEntry(l inode.Link, dir *backing.Dir) (storedEntry, error) {
	info, err := dir.Stat(l.Stored)
	if err == nil && !info.IsDir() && !info.IsFile() {
		err = syscall.ENOENT
	}
	return storedEntry{l, dir, info}, err
}

// find looks for name in the directory n, which is open as dir.
func (t *Tree) find(n *inode.Node, dir *backing.Dir, name string) (storedEntry, error) {
	statAlias := func(stored string) (storedEntry, error) {
		if stored == "" {
			return storedEntry{}, syscall.ENOENT
		}
		return statEntry(inode.Link{Dir: n, Name: name, Stored: stored}, dir)
	}
	codec := t.members.Last().Codec
	if t.gate.readOnly != "" && codec.HasOldKeys() { // a late edit may stand in for the canonical entry
		if s, err := statAlias(t.lateEdits.standIn(n, dir, name, codec)); !backing.Missing(err) {
			return s, err
		}
	}
	s, err := t.findCanonical(n, dir, name, codec)
	if !backing.Missing(err) {
		return s, err
	}
	if codec.Hidden() { // the name key may just have changed
		if fresh := t.members.Fresh().Codec; fresh != codec {
			codec = fresh
			if s, err := t.findCanonical(n, dir, name, codec); !backing.Missing(err) {
				return s, err
			}
		}
	}
	if stored, recent := n.Index().Alias(name, codec); recent {
		if s, err := statAlias(stored); stored == "" || !backing.Missing(err) {
			return s, err
		}
	}
	if _, err := t.scan(n, dir, codec); err != nil {
		return storedEntry{}, err
	}
	stored, _ := n.Index().Alias(name, codec)
	if s, err := statAlias(stored); !backing.Missing(err) {
		return s, err
	}
	// A rekey may have given the entry its canonical name meanwhile.
	return t.findCanonical(n, dir, name, codec)
}

func (t *Tree) findCanonical(n *inode.Node, dir *backing.Dir, name string, codec *names.Codec) (storedEntry, error) {
	// A directory has the better claim to a name, but most names are files.
	index := n.Index()
	dirFirst := index.MayBeDir(name)
	for _, isDir := range []bool{dirFirst, !dirFirst} {
		stored := codec.Encode(name, isDir).Name
		s, err := statEntry(inode.Link{Dir: n, Name: name, Stored: stored}, dir)
		if backing.Missing(err) || backing.BadName(err) || err == nil && s.info.IsDir() != isDir {
			continue
		}
		if err != nil || !t.foldsCase || index.HasExactly(stored) {
			return s, err
		}
		// The store may have answered for a name in another case.
		if _, err := t.scan(n, dir, codec); err != nil || index.HasExactly(stored) {
			return s, err
		}
	}
	return storedEntry{}, syscall.ENOENT
}

// scan lists the directory n, which is open as dir, in order of name, and renews its index.
func (t *Tree) scan(n *inode.Node, dir *backing.Dir, codec *names.Codec) (listing.Listing, error) {
	start := time.Now()
	l, err := listing.Read(dir, codec)
	if err != nil {
		return l, err
	}
	if t.gate.readOnly != "" {
		l.Entries = t.lateEdits.hideOutdated(dir, codec, l.Entries)
	}
	listing.Disambiguate(l.Entries)
	n.Index().Renew(l, codec, t.foldsCase, time.Since(start))
	return l, nil
}

// openDir opens the stored directory of n.
func (t *Tree) openDir(n *inode.Node) (*backing.Dir, error) {
	_ = t.gate.folder.Recent() // if the vault has gone, reading goes on in the old folder
	path, ok := n.StoredPath()
	if !ok {
		return nil, syscall.ENOENT
	}
	dir, err := t.store.OpenDir(path)
	if !backing.Missing(err) {
		return dir, err
	}
	// It may be there under another stored name, after a rekey.
	s, err := t.locate(n)
	if err != nil {
		return nil, err
	}
	defer s.in.Close()
	return s.in.OpenDir(s.Stored)
}

// locate finds a stored entry of n, and drops the names that have none any
// more. The caller closes the entry's directory.
func (t *Tree) locate(n *inode.Node) (storedEntry, error) {
	if n == t.Root() {
		return statEntry(inode.Link{Stored: "."}, t.store.Root())
	}
	state := n.State()
	if state.Pending {
		return storedEntry{}, syscall.ENOENT
	}
	links := n.Links()
	for i, l := range links {
		s, err := t.follow(l)
		if err != nil && !backing.Missing(err) {
			return storedEntry{}, err
		}
		// One of several names that leads to another inode has been replaced.
		if err == nil && s.info.IsDir() == n.IsDir() && (state.Inode == 0 || state.Inode == s.info.Inode || i == len(links)-1) {
			if s.Stored != l.Stored {
				t.nodes.Attach(n, s.Link)
			}
			return s, nil
		}
		if err == nil {
			s.in.Close()
		}
		t.nodes.Displace(n, l)
	}
	return storedEntry{}, syscall.ENOENT
}

func (t *Tree) follow(l inode.Link) (storedEntry, error) {
	dir, err := t.openDir(l.Dir)
	if err != nil {
		return storedEntry{}, err
	}
	s, err := statEntry(l, dir)
	if backing.Missing(err) {
		s, err = t.find(l.Dir, dir, l.Name)
	}
	if err != nil {
		dir.Close()
	}
	return s, err
}

// locateValid is locate and revalidate. It fails with ESTALE if n has no stored entry.
func (t *Tree) locateValid(n *inode.Node) (storedEntry, error) {
	s, err := t.locate(n)
	if backing.Missing(err) {
		return storedEntry{}, syscall.ESTALE
	}
	if err != nil {
		return storedEntry{}, err
	}
	if !t.revalidate(n, s) {
		s.in.Close()
		t.nodes.DisplaceAll(n)
		return storedEntry{}, syscall.ESTALE
	}
	return s, nil
}
