package tree

import (
	"context"
	"errors"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/names"
)

// OpenMessage opens the stored message of n, without verifying it. For a
// directory that is the message with its attributes, or nil if it has none.
func (t *Tree) OpenMessage(n *inode.Node) (*message.Stored, error) {
	defer t.gate.share()()
	if n.IsDir() {
		return t.openDirAttrs(n)
	}
	s, err := t.locate(n)
	if backing.Missing(err) {
		return t.openReplaced(n)
	}
	if err != nil {
		return nil, err
	}
	defer s.in.Close()
	m, err := t.messages.Open(s.in, s.Stored)
	if backing.Missing(err) {
		return nil, syscall.ESTALE
	}
	return m, err
}

// openReplaced serves a program that looked a name up just before a rename
// replaced it. On any other filesystem its open would succeed.
func (t *Tree) openReplaced(n *inode.Node) (*message.Stored, error) {
	file, err := t.nodes.OpenReplaced(n)
	if err != nil {
		return nil, err
	}
	return t.messages.FromFile(file, t.members.Fresh().Roster)
}

func (t *Tree) openDirAttrs(n *inode.Node) (*message.Stored, error) {
	dir, err := t.openDir(n)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	m, err := t.messages.Open(dir, names.DirAttrs)
	if backing.Missing(err) {
		return nil, nil
	}
	return m, err
}

// OpenAsLastSeen is OpenMessage for a file, without checking whether its stored
// name or the members have changed. IsCurrent can check that later.
func (t *Tree) OpenAsLastSeen(n *inode.Node) (*message.Stored, error) {
	defer t.gate.share()()
	state := n.State()
	if !state.Named || state.Pending {
		return nil, syscall.ENOENT
	}
	dir, err := t.openDir(state.Link.Dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	file, err := dir.Open(state.Link.Stored)
	if err != nil {
		return nil, err
	}
	return t.messages.FromFile(file, t.members.Last().Roster)
}

// IsCurrent reports whether OpenMessage would now give the same as m.
func (t *Tree) IsCurrent(n *inode.Node, m *message.Stored) bool {
	defer t.gate.share()()
	s, err := t.locate(n)
	if err != nil {
		return false
	}
	s.in.Close()
	return s.info.Stamp == m.Info.Stamp && t.members.Fresh().Roster == m.Roster
}

// A Check looks at the stored entry of a node, which is in dir, while no name can
// change. It fails with ErrChanged if that is not the version which it expects.
type Check func(dir *backing.Dir, stored string) error

// StillNames reports whether opening the name of the open node n should give its
// open file. It runs check if the stored entry has changed. If that fails, n loses its names.
func (t *Tree) StillNames(n *inode.Node, check Check) bool {
	defer t.gate.share()()
	state := n.State()
	if !state.Named || state.Pending {
		return !state.Displaced
	}
	s, err := t.locate(n)
	if err != nil {
		return !backing.Missing(err)
	}
	defer s.in.Close()
	if s.info.Stamp == state.Stamp || !errors.Is(check(s.in, s.Stored), ErrChanged) {
		return true
	}
	t.nodes.DisplaceAll(n)
	return false
}

// InfoOf describes the stored file that m is.
func (t *Tree) InfoOf(m *message.Stored) *inode.EntryInfo {
	e := &inode.EntryInfo{Info: m.Info, Header: m.Header, Damaged: m.Info.Size == 0}
	e.Links = t.links.Count(m.Info)
	return e
}

// Verify authenticates m, the stored message of n. It is free if that was done
// before, and nothing has changed since.
func Verify(ctx context.Context, n *inode.Node, m *message.Stored, policy message.PromptPolicy) error {
	if m.Verified == nil && !m.Reuse(n.State().Verified) {
		if err := m.Verify(ctx, n.Kind(), policy); err != nil {
			return err
		}
	}
	n.SetVerified(m.Verified)
	return nil
}
