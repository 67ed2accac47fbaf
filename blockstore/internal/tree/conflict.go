package tree

import (
	"path"
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/names"
)

// MoveAside makes a node whose stored entry has been replaced or removed pending
// again: under its old name if that is free, and otherwise under a conflict name.
func (e *Editor) MoveAside(n *inode.Node) error {
	t := e.t
	wanted := n.Path()
	t.nodes.DisplaceAll(n)
	dir, name := path.Split(e.pathToRecreate(n))
	parent, err := e.MakeDirs(dir)
	if err != nil && t.members.Plain() { // the top may have other recipients
		return err
	}
	if err != nil {
		parent = t.Root()
	}
	defer parent.Release()
	if t.Exists(path.Join(parent.Path(), name)) {
		name = names.Conflict(name, time.Now())
	}
	conflict := dir+name != wanted
	t.nodes.MakePending(n, inode.Link{Dir: parent, Name: name}, conflict)
	if conflict {
		t.log.Conflict(wanted, n.Path())
	}
	return nil
}

// pathToRecreate returns where to store the displaced node n again. That is its
// old path, but with a conflict mark on each name that is gone and that the storage
// host may have composed. Otherwise the host could delete an open file or its
// directory, have the name encrypted, and compare the result with other names.
func (e *Editor) pathToRecreate(n *inode.Node) (at string) {
	codec, links := e.t.members.Last().Codec, n.Ancestry()
	for i, l := range links {
		name := l.Name
		if l.Stored != "" && codec.MayBeComposed(name, l.Stored, i < len(links)-1) {
			if existing, err := e.t.Resolve(path.Join(at, name)); err == nil {
				existing.Release()
			} else {
				name = names.Conflict(name, time.Now())
			}
		}
		at = path.Join(at, name)
	}
	return at
}
