package tree

import (
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/report"
)

// SetMeta changes the mode, owner and times of the stored entry of n, or if it has none only the node's.
func (e *Editor) SetMeta(n *inode.Node, c inode.Change) error {
	if n.State().Pending {
		n.ChangeUnstored(c)
		return nil
	}
	e.t.findOtherName(n)
	err := e.setOwnMeta(n, c)
	for attempt := 0; errors.Is(err, errSnapshot) && attempt < MaxAttempts; attempt++ {
		if err = report.StorageError(e.leaveSnapshot(n)); err == nil {
			err = e.setOwnMeta(n, c)
		}
	}
	return err
}

// setOwnMeta fails with errSnapshot rather than change a file that a snapshot shares.
func (e *Editor) setOwnMeta(n *inode.Node, c inode.Change) error {
	t := e.t
	unlock, err := t.gate.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	s, err := t.locate(n)
	if backing.Missing(err) {
		if state := n.State(); !state.Open && state.Displaced {
			return syscall.ESTALE
		}
		n.ChangeUnstored(c)
		return nil
	}
	if err != nil {
		return err
	}
	defer s.in.Close()
	if err := e.checkOwn(n, s); errors.Is(err, errSnapshot) && changesNothing(c, s.info) {
		return nil
	} else if err != nil {
		return err
	}
	if err := applyToStored(c, s, n.Format()); err != nil {
		return err
	}
	t.links.Changed(s.info, 0, 0)
	after, err := statEntry(s.Link, s.in)
	if err == nil {
		n.MetaChanged(s.info.Stamp, after.info)
	}
	return err
}

// changesNothing reports whether applying c to a stored file would change only its ctime.
func changesNothing(c inode.Change, info backing.Info) bool {
	now := inode.Attr{Mode: info.Perm(), Owner: ownerOf(info), Atime: info.Atime, Mtime: info.Mtime()}
	next := now
	inode.Apply(c, &next)
	dropsSetID := (c.UID != nil || c.GID != nil) && inode.WithoutSetID(now.Mode) != nil
	return !dropsSetID && next.Mode == now.Mode && next.Owner == now.Owner && next.Atime.Equal(now.Atime) && next.Mtime.Equal(now.Mtime)
}

func applyToStored(c inode.Change, s storedEntry, format uint32) error {
	if c.UID != nil || c.GID != nil {
		next := inode.Attr{Owner: ownerOf(s.info)}
		inode.Apply(c, &next)
		// A store without owners refuses even a chown that changes nothing.
		err := s.in.Chown(s.Stored, int(next.UID), int(next.GID))
		if err != nil && next.Owner != ownerOf(s.info) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	if c.Perm != nil && format != syscall.S_IFLNK {
		if err := s.in.Chmod(s.Stored, *c.Perm&^syscall.S_IFMT); err != nil {
			return err
		}
	}
	if c.Atime == nil && c.Mtime == nil {
		return nil
	}
	return s.in.SetTimes(s.Stored, c.Atime, c.Mtime)
}
