package blockstore

import (
	"slices"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

// This file finds the stored entry behind a name or a node. Its functions need
// Vault.namespace, and fail with an error for which backing.Missing holds when
// there is no such entry.

// A spot is a stored entry and the open directory that holds it.
type spot struct {
	link
	in   *backing.Dir
	info backing.Info
}

// find looks for name in the directory n, which is open as dir.
func (v *Vault) find(n *node, dir *backing.Dir, name string) (spot, error) {
	codec := v.lastView().codec
	if v.readOnly != "" && codec.HasOldKeys() { // a late edit may stand in for the canonical entry
		if stored := v.lateEdits.standIn(n, dir, name, codec); stored != "" {
			if s, err := statSpot(link{n, name, stored}, dir); !backing.Missing(err) {
				return s, err
			}
		}
	}
	s, err := v.findCanonical(n, dir, name, codec)
	if !backing.Missing(err) {
		return s, err
	}
	if codec.Hidden() { // the name key may just have changed
		if fresh := v.freshView().codec; fresh != codec {
			codec = fresh
			if s, err := v.findCanonical(n, dir, name, codec); !backing.Missing(err) {
				return s, err
			}
		}
	}
	x := v.indexOf(n)
	stored, recent := x.alias(name, codec)
	if recent && stored == "" {
		return spot{}, syscall.ENOENT
	}
	if recent {
		if s, err := statSpot(link{n, name, stored}, dir); !backing.Missing(err) {
			return s, err
		}
	}
	if _, _, err := v.scan(n, dir, codec); err != nil {
		return spot{}, err
	}
	if stored, _ = x.alias(name, codec); stored != "" {
		if s, err := statSpot(link{n, name, stored}, dir); !backing.Missing(err) {
			return s, err
		}
	}
	// A rekey may have given the entry its canonical name meanwhile.
	return v.findCanonical(n, dir, name, codec)
}

func (v *Vault) findCanonical(n *node, dir *backing.Dir, name string, codec *names.Codec) (spot, error) {
	// A directory has the better claim to a name, but most names are files.
	dirFirst := v.indexOf(n).mayBeDir(name)
	for _, isDir := range []bool{dirFirst, !dirFirst} {
		stored := codec.Encode(name, isDir).Name
		s, err := statSpot(link{n, name, stored}, dir)
		if backing.Missing(err) || backing.BadName(err) || err == nil && s.info.IsDir() != isDir {
			continue
		}
		if err != nil || !v.foldsCase || v.indexOf(n).hasExactly(stored) {
			return s, err
		}
		// The store may have answered for a name in another case.
		if _, _, err := v.scan(n, dir, codec); err != nil || v.indexOf(n).hasExactly(stored) {
			return s, err
		}
	}
	return spot{}, syscall.ENOENT
}

func statSpot(l link, dir *backing.Dir) (spot, error) {
	info, err := dir.Stat(l.stored)
	if err == nil && !info.IsDir() && !info.IsFile() {
		err = syscall.ENOENT
	}
	return spot{l, dir, info}, err
}

// openDir opens the stored directory of n.
func (v *Vault) openDir(n *node) (*backing.Dir, error) {
	_ = v.folder.Recent() // if the vault has gone, reading goes on in the old folder
	path, ok := v.tree.storedPath(n)
	if !ok {
		return nil, syscall.ENOENT
	}
	dir, err := v.store.OpenDir(path)
	if !backing.Missing(err) {
		return dir, err
	}
	// It may be there under another stored name, after a rekey.
	s, err := v.locate(n)
	if err != nil {
		return nil, err
	}
	defer s.in.Close()
	return s.in.OpenDir(s.stored)
}

// locate finds a stored entry of n, and drops the names that have none any
// more. The caller closes the spot's directory.
func (v *Vault) locate(n *node) (spot, error) {
	if n == v.tree.root {
		return statSpot(link{stored: "."}, v.store.Root())
	}
	v.tree.mu.Lock()
	links, inode, pending := slices.Clone(n.links), n.inode, n.pending
	v.tree.mu.Unlock()
	if pending {
		return spot{}, syscall.ENOENT
	}
	for i, l := range links {
		s, err := v.follow(l)
		if err != nil && !backing.Missing(err) {
			return spot{}, err
		}
		// One of several names that leads to another inode has been replaced.
		if err == nil && s.info.IsDir() == n.isDir() && (inode == 0 || inode == s.info.Inode || i == len(links)-1) {
			if s.stored != l.stored {
				v.tree.locked(func() { v.tree.attachLocked(n, s.link) })
			}
			return s, nil
		}
		if err == nil {
			s.in.Close()
		}
		v.displace(n, l)
	}
	return spot{}, syscall.ENOENT
}

func (v *Vault) follow(l link) (spot, error) {
	dir, err := v.openDir(l.dir)
	if err != nil {
		return spot{}, err
	}
	s, err := statSpot(l, dir)
	if backing.Missing(err) {
		s, err = v.find(l.dir, dir, l.name)
	}
	if err != nil {
		dir.Close()
	}
	return s, err
}

// displace takes the name l from n, if n still has it.
func (v *Vault) displace(n *node, l link) {
	defer v.tree.lock()()
	if l.dir.children[l.name] == n {
		v.tree.displaceLocked(l.dir, l.name)
	}
}
