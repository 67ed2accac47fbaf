// Package tree connects the nodes in use with the entries of the vault's folder.
//
// A [Tree] reads: it finds the stored entry behind a name or a node, lists
// directories and opens messages. It keeps no directory open, and looks at the
// disk each time, because sync tools and other processes change the folder too.
// An [Editor] changes: it makes, renames and removes entries, and installs a
// finished message as the new version of one. Neither knows what is in a file.
//
// Both share a [Gate], whose lock is shared while a stored path is in use and
// exclusive while stored names change. Each exported method takes it as needed.
// Locks are taken in this order: an open file's, the gate's, the node table's.
package tree

import (
	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/hardlinks"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/workdir"
)

// A Tree reads the entries of one vault. It is safe for concurrent use.
type Tree struct {
	store    *backing.Store
	nodes    *inode.Table
	gate     *Gate
	members  *members.Tracker
	messages *message.Factory
	work     *workdir.Dir
	log      *report.Log

	links     *hardlinks.Index
	lateEdits lateEdits
	vacated   vacated
	foldsCase bool // the store takes "a" and "A" for one name
}

// New returns the tree of the vault that gate guards.
func New(gate *Gate, nodes *inode.Table, messages *message.Factory, work *workdir.Dir) (*Tree, error) {
	t := &Tree{store: gate.store, nodes: nodes, gate: gate, members: gate.members, messages: messages, work: work, log: gate.log}
	t.links, t.lateEdits.t = hardlinks.New(t.store, work.LinksTo), t
	if !t.members.Last().Codec.Hidden() {
		var err error
		if t.foldsCase, err = existsAny(t.store, ".PGPFS", ".GPG-ID"); err != nil {
			return nil, err
		}
	}
	return t, t.Refresh(t.Root())
}

func existsAny(store *backing.Store, stored ...string) (bool, error) {
	for _, name := range stored {
		if _, err := store.Root().Stat(name); !backing.Missing(err) && !backing.BadName(err) {
			return err == nil, err
		}
	}
	return false, nil
}

// Root returns the top directory.
func (t *Tree) Root() *inode.Node { return t.nodes.Root() }
