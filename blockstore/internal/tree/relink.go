package tree

import (
	"encoding/hex"
	"errors"
	"path"
	"strings"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/workdir"
)

// A stored file is never changed once it is in the tree, because a snapshot
// outside the vault may be a hard link to it. Its successor takes over each of
// its names in the tree instead. docs/format.md gives the order, under "Intents".

// storedPaths returns the stored paths of all names of n, whose entry is s. It
// needs the gate locked for a change.
func (e *Editor) storedPaths(n *inode.Node, s storedEntry) ([]string, error) {
	var likely []string
	for _, l := range append(n.Links(), s.Link) {
		if dir, ok := l.Dir.StoredPath(); ok {
			likely = append(likely, path.Join(dir, l.Stored))
		}
	}
	return e.t.links.Names(s.info, likely)
}

// supersede puts next, which is in the directory work, in place of the stored
// file s of n, under all its names. It needs the gate locked for a change.
func (e *Editor) supersede(n *inode.Node, s storedEntry, work *backing.Dir, next *backing.Temp) error {
	if s.info.Links > 1 {
		paths, err := e.storedPaths(n, s)
		if err != nil {
			return err
		}
		if len(paths) > 1 {
			return relinker{e.t, work}.replace(s, paths, next)
		}
	}
	return keepingMtime(s.in, func() error { return next.Install(s.in, s.Stored, backing.Replace) })
}

// A relinker gives the names of one stored file to another. Its methods need the
// gate locked for a change.
type relinker struct {
	t   *Tree
	dir *backing.Dir // the work directory
}

// IntentReplaces reports whether an intent was made to replace the message with the given hash.
func IntentReplaces(intent workdir.File, old message.HeaderHash) bool {
	return strings.HasSuffix(intent.Tag, intentSuffix(old))
}

func intentSuffix(old message.HeaderHash) string { return "-" + hex.EncodeToString(old[:]) }

// replace durably gives next the paths, which are those of the file old.
func (r relinker) replace(old storedEntry, paths []string, next *backing.Temp) error {
	start, err := old.in.ReadFile(old.Stored, message.HeaderHashSize)
	if err != nil {
		return err
	}
	intent := r.t.work.NewFile(r.t.work.UniqueTag()+intentSuffix(message.HashHeader(start)), workdir.Intent)
	base := intent.As(workdir.Base)
	if err := next.Sync(); err != nil {
		return err
	}
	if err := r.keep(old, base); err != nil {
		return err
	}
	if err = next.Install(r.dir, intent.Name(), backing.NoReplace); err == nil {
		err = r.dir.Sync()
	}
	if err == nil {
		if err = r.linkAll(intent, paths); err != nil && r.linkAll(base, paths) != nil {
			return err // the names have parted, until the next Open finishes the intent
		}
	}
	if removeErr := r.dir.Remove(intent.Name()); removeErr == nil || backing.Missing(removeErr) {
		_ = r.dir.Remove(base.Name()) // else the next Open does
	}
	if info, statErr := next.Stat(); err == nil && statErr == nil {
		r.t.links.Made(info, paths)
	}
	return err
}

// keep links the file s as a work file.
func (r relinker) keep(s storedEntry, as workdir.File) error {
	err := s.in.Link(s.Stored, r.dir, as.Name())
	if err == nil {
		r.t.links.Changed(s.info, 1, 0)
	}
	return err
}

// linkAll durably makes each of the paths a link to a work file.
func (r relinker) linkAll(from workdir.File, paths []string) error {
	for i, at := range paths {
		dir, name, err := r.t.store.OpenParent(at)
		if err != nil {
			return err
		}
		temp := r.t.work.TempName()
		if err = r.dir.Link(from.Name(), r.dir, temp); err == nil {
			err = keepingMtime(dir, func() error { return r.dir.Rename(temp, dir, name, backing.Replace) })
			_ = r.dir.Remove(temp) // it stays if the name already led to that file
		}
		if lastInDir := i+1 == len(paths) || path.Dir(paths[i+1]) != path.Dir(at); err == nil && lastInDir {
			err = dir.Sync()
		}
		if dir.Close(); err != nil {
			return err
		}
	}
	return nil
}

// withEntry runs change on the stored entry of n, with the gate locked for it.
func (e *Editor) withEntry(n *inode.Node, change func(storedEntry) error) error {
	unlock, err := e.t.gate.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	s, err := e.t.locate(n)
	if err != nil {
		return err
	}
	defer s.in.Close()
	return change(s)
}

// LinkInto links the stored file of n as a file of the directory work, if it
// passes check. linked is false on a store that has no links.
func (e *Editor) LinkInto(n *inode.Node, check Check, work *backing.Dir, as workdir.File) (linked bool, err error) {
	err = e.withEntry(n, func(s storedEntry) error {
		if err := check(s.in, s.Stored); err != nil {
			return err
		}
		linked = relinker{e.t, work}.keep(s, as) == nil
		return nil
	})
	return linked, err
}

// FinishIntent gives an intent in the directory work the names of n, if its stored file is still old.
func (e *Editor) FinishIntent(n *inode.Node, old backing.Info, work *backing.Dir, intent workdir.File) error {
	return e.withEntry(n, func(s storedEntry) error {
		if s.info.Inode != old.Inode {
			return ErrChanged
		}
		paths, err := e.storedPaths(n, s)
		if err != nil {
			return err
		}
		return relinker{e.t, work}.linkAll(intent, paths)
	})
}

// errSnapshot means that a stored file also has a link outside the vault, so
// that its mode, owner and times must stay as they are.
var errSnapshot = errors.New("the stored file is part of a snapshot")

// checkOwn fails with errSnapshot unless all links of the entry s are the vault's.
// It needs the gate locked for a change.
func (e *Editor) checkOwn(n *inode.Node, s storedEntry) error {
	if !s.info.IsFile() || s.info.Links == 1 {
		return nil
	}
	paths, err := e.storedPaths(n, s)
	if err == nil && uint32(len(paths))+e.t.work.LinksTo(s.info) < s.info.Links {
		return errSnapshot
	}
	return err
}

// leaveSnapshot replaces the stored file of n with a copy. It does nothing if
// that file is replaced meanwhile.
func (e *Editor) leaveSnapshot(n *inode.Node) error {
	old, err := e.t.OpenMessage(n)
	if err != nil {
		return err
	}
	defer old.Close()
	work, temp, err := e.t.work.CopyOf(old.File, old.Info)
	if err != nil {
		return err
	}
	defer work.Close()
	defer temp.Close()
	return report.UnlessVanished(e.withEntry(n, func(s storedEntry) error {
		if s.info.Stamp != old.Info.Stamp {
			return nil
		}
		if err := e.supersede(n, s, work, temp); err != nil {
			return err
		}
		copied, err := temp.Stat()
		if err == nil {
			n.Copied(s.info.Stamp, copied.Stamp)
		}
		return err
	}))
}
