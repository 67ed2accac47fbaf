package openfile

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
)

// This file has the operations on a node that need its content, whether or not a
// program has it open.

// edit changes a regular file. Unless a handle is writing to it, whose close
// will do so, the change is saved at once.
func (t *Table) edit(ctx context.Context, n *inode.Node, flags int, change func(*File) error) error {
	done := false
	if _, err := with(n, func(f *File) error {
		if done = f.writers > 0; done {
			return change(f)
		}
		return nil
	}); done {
		return err
	}
	h, err := t.Open(ctx, n, os.O_WRONLY|flags)
	if err != nil {
		return err
	}
	h.f.mu.Lock()
	err = change(h.f)
	h.f.mu.Unlock()
	if err != nil {
		h.undo()
	} else if err = h.Flush(nil); err != nil && h.undo() && !errors.Is(err, tree.ErrLocked) {
		// The change stays with others that wait to be saved, so it has not failed.
		err = nil
	}
	if !h.Warm() { // nobody has been told to drop their cache
		n.DistrustCache()
	}
	_ = h.Close() // Flush has reported
	return err
}

// Truncate sets the size of a regular file.
func (t *Table) Truncate(ctx context.Context, n *inode.Node, size int64) error {
	flags := 0
	if size < 0 {
		return syscall.EINVAL
	} else if size == 0 {
		flags = os.O_TRUNC
	}
	return t.edit(ctx, n, flags, func(f *File) error { return f.truncate(size) })
}

// EditAttrs has edit change the encoded extended attributes of a regular file.
func (t *Table) EditAttrs(ctx context.Context, n *inode.Node, edit func(encoded []byte) ([]byte, error)) error {
	return t.edit(ctx, n, 0, func(f *File) error {
		encoded, err := edit(f.attrs)
		if err != nil || bytes.Equal(encoded, f.attrs) {
			return err
		}
		return f.setAttrs(encoded)
	})
}

// maxSuccessor is the largest file that is rewritten only to record its predecessor.
const maxSuccessor = 16 << 20

// Succeed gives n, which is about to be renamed to a name, a version that descends
// from that of the name's last file. That takes a rewrite, so it is done only for a
// small file that the user has just written. Without it, the worst outcome is a
// needless conflict copy.
func (t *Table) Succeed(n *inode.Node, to inode.Link) {
	if s := n.State(); !n.IsRegular() || s.Size > maxSuccessor || s.Links > 1 || s.Saves == 0 && !s.Pending {
		return
	}
	predecessor := t.cfg.Editor.PredecessorAt(to, n)
	if predecessor == nil {
		return
	}
	_ = t.edit(t.ctx, n, 0, func(f *File) error {
		inProgress := f.content.draft() != nil || f.journal.position.Saves > 0 || f.rescue.current != nil
		if inProgress || f.stored != nil && !f.stored.IsOwn() || f.room.reserveRewrite(f.content.Size()) != nil {
			return nil
		}
		f.predecessor, f.attrsChanged = predecessor, true // a journal cannot hold it
		f.changed(false)
		return nil
	})
}

// Attrs returns the encoded extended attributes of n, if it is open.
func (t *Table) Attrs(n *inode.Node) (encoded []byte, open bool) {
	open, _ = with(n, func(f *File) error {
		encoded = f.attrs
		return nil
	})
	return encoded, open
}

// SetMeta changes the mode, owner or times of any node.
func (t *Table) SetMeta(n *inode.Node, c inode.Change) error {
	open, err := with(n, func(f *File) error { return f.setMeta(c) })
	if !open {
		err = t.cfg.Editor.SetMeta(n, c)
	}
	return err
}

// Store makes sure that a file has a stored entry, which a rename or link can act on.
func (t *Table) Store(n *inode.Node) error {
	_, err := with(n, func(f *File) error {
		if f.stored != nil {
			return nil
		}
		return f.save(saveGoal{whole: true})
	})
	return err
}

// Sync makes a file survive a power cut.
func (t *Table) Sync(n *inode.Node) error {
	open, err := with(n, func(f *File) error { return f.save(saveGoal{durable: true}) })
	if !open {
		err = report.StorageError(t.cfg.Tree.SyncNode(n))
	}
	return err
}

// Link gives a file another name, or its first.
func (t *Table) Link(n, parent *inode.Node, name string) error {
	first := false
	_, err := with(n, func(f *File) error {
		if first = f.stored == nil && n.Nameless(); !first {
			return nil
		}
		if err := t.cfg.Editor.NamePending(n, parent, name); err != nil {
			return err
		}
		// An fsync while it had no name could store nothing, so this makes up for it.
		err := f.save(saveGoal{whole: true, durable: true})
		if err != nil && f.stored == nil {
			t.cfg.Nodes.Unlink(n, n.State().Link)
		}
		return err
	})
	if first {
		return err
	}
	if err := t.Store(n); err != nil {
		return err
	}
	return t.cfg.Editor.Link(n, parent, name)
}

// Unlinked is told that the user has removed a name of the open node n, which may
// be nil, from the directory dir. If that was the last, the file's journals go
// too, so that a crash does not bring it back.
func (t *Table) Unlinked(n, dir *inode.Node) {
	if n == nil || !n.Nameless() || !n.State().Unsaved {
		return
	}
	_, _ = with(n, func(f *File) error { // if this fails, its close does it
		if f.room.Release(); (f.journal.exists() || f.rescue.current != nil) && t.cfg.Tree.SyncDir(dir) == nil {
			f.dropWorkFiles()
		}
		return nil
	})
}

// CopyOut writes the content of a regular file to w.
func (t *Table) CopyOut(ctx context.Context, n *inode.Node, w io.Writer) error {
	if n.IsDir() {
		return syscall.EISDIR
	}
	if !n.IsRegular() {
		return errors.New("not a regular file")
	}
	h, err := t.Open(ctx, n, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer h.Close()
	size := n.Attr().Size
	_, err = CopySized(w, io.NewSectionReader(h, 0, size), size)
	return err
}

// CopySized copies about size bytes in large steps, without costing a small file a large buffer.
func CopySized(w io.Writer, r io.Reader, size int64) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, make([]byte, min(size+512, 512<<10)))
}
