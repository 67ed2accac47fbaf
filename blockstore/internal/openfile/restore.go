package openfile

import (
	"context"
	"fmt"
	"os"
	"path"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/tree"
)

// Fold durably stores a journal in the file n, which shows it, and removes the
// journal. If the file cannot be rewritten now, it stays open to be tried again.
func (t *Table) Fold(ctx context.Context, n *inode.Node, j *replay.Journal) error {
	h, err := t.Open(ctx, n, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer h.Close()
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.journal.replayed == nil || f.journal.replayed.Name != j.Name {
		return tree.ErrChanged
	}
	f.journal.adopt()
	if err := f.save(saveGoal{whole: true, durable: true}); err != nil || f.state == clean {
		return err
	}
	return fmt.Errorf("pgpfs shows its changes, but gpg does not until the file can be rewritten: %w", f.journal.foldErr)
}

// Recovered is content that a crash left outside the tree. Any field may be nil.
type Recovered struct {
	Base    *message.Stored // verified
	Journal *replay.Journal // applies to Base
	Like    *message.Stored // verified; gives the mode, owner and extended attributes
}

// Restore durably stores r at a path, or beside what is there, and returns where.
func (t *Table) Restore(ctx context.Context, at string, r Recovered) (string, error) {
	dir, name := path.Split(at)
	parent := t.directoryFor(dir)
	defer parent.Release()
	perm, owner := uint32(0o600), inode.ProcessOwner()
	if like := r.Like; like != nil {
		perm, owner = like.Info.Perm(), inode.Owner{UID: like.Info.UID, GID: like.Info.GID}
	}
	h, err := t.create(parent, "", syscall.S_IFREG|perm, owner)
	if err != nil {
		return "", err
	}
	f, mtime := h.f, time.Now()
	t.cfg.Nodes.SetFormer(f.node, inode.Link{Dir: parent, Name: name})
	if f.content.reset(r.Base, false); r.Like != nil {
		f.attrs = r.Like.Label.Attrs
	}
	if j := r.Journal; j != nil {
		// As the journal's outcome, it shows a second recovery that this one is done.
		f.state, f.journal.replayed, f.journal.position, mtime = journaled, j, j.Position, j.Last.Mtime
		err = t.cfg.Journals.Apply(ctx, j, &f.content)
	}
	if f.node.SetUnsavedMtime(mtime); err == nil {
		err = f.commit(true)
	}
	if err != nil {
		return "", h.abandon(err)
	}
	f.mu.Unlock()
	defer f.node.Release()
	return f.node.Path(), h.Close()
}

// directoryFor returns, with a reference, the directory at a path, or else the top.
// A hidden name is not made again, since the storage host may have composed it.
func (t *Table) directoryFor(at string) *inode.Node {
	find := t.cfg.Editor.MakeDirs
	if t.cfg.Members.Last().Codec.Hidden() {
		find = t.cfg.Tree.Resolve
	}
	dir, err := find(at)
	if err == nil && dir.IsDir() {
		return dir
	} else if err == nil {
		dir.Release()
	}
	return t.cfg.Tree.Root()
}
