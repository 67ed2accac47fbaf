package tree

import (
	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
)

// SyncAll makes everything in the vault durable.
func (t *Tree) SyncAll() error { return t.store.Sync() }

// SyncDir makes the names in the directory n durable.
func (t *Tree) SyncDir(n *inode.Node) error {
	unlock := t.gate.share()
	dir, err := t.openDir(n)
	unlock()
	if backing.Missing(err) {
		return nil
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// SyncNode makes the stored entry of n durable, with the names that lead to it.
func (t *Tree) SyncNode(n *inode.Node) error {
	for n != nil && t.gate.readOnly == "" {
		synced := n.SyncState()
		if !synced.Name || !synced.Entry {
			if err := t.syncEntry(n, !synced.Entry); err != nil {
				return err
			}
		}
		n = n.MarkSynced(synced)
	}
	return nil
}

// syncEntry syncs the directory that holds n, and if asked n itself.
func (t *Tree) syncEntry(n *inode.Node, content bool) error {
	unlock := t.gate.share()
	s, err := t.locate(n)
	if err != nil {
		unlock()
		if backing.Missing(err) {
			err = nil
		}
		return err
	}
	defer s.in.Close()
	var file *backing.File
	if content {
		file, err = s.in.Open(s.Stored)
	}
	unlock()
	if file != nil {
		defer file.Close()
		err = file.Sync()
	}
	if err != nil {
		return err
	}
	return s.in.Sync()
}
