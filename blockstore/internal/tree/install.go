package tree

import (
	"errors"
	"strings"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/names"
	"pgpfs/openpgp"
)

// MaxAttempts bounds the repeats of a change that something else keeps overtaking.
const MaxAttempts = 5

var (
	// ErrChanged means that the stored entry is no longer the one that a new
	// version was meant to replace.
	ErrChanged = errors.New("the stored file was changed by something else")
	// ErrOutdated means that the membership or the vault's folder changed while a
	// message was being written.
	ErrOutdated = errors.New("the members changed during the save")
	// ErrNameless means that a file has no name to be stored under.
	ErrNameless = errors.New("the file has no name")
)

// SpecFor plans the message that follows old, which may be nil, as that of n.
func (e *Editor) SpecFor(n *inode.Node, old *message.Stored, to members.Audience) message.Spec {
	spec := message.Spec{Audience: to, Label: openpgp.Label{Vault: to.Roster.VaultID, Kind: n.Kind(), Version: e.VersionAfter(n, old)}}
	if old != nil {
		spec.Generation = old.Header.Generation + 1
	}
	spec.Armor = to.Roster.Plain && strings.HasSuffix(n.State().Link.Stored, ".asc")
	return spec
}

// A Replacement is a finished message that is to become the stored file of a node.
type Replacement struct {
	Node *inode.Node
	Next *message.Stored
	// Follows tells whether the stored entry is still the version that Next follows.
	// It is run only if the entry has changed since the node last saw it, unless
	// AlwaysCheck is set.
	Follows     Check
	AlwaysCheck bool
	Sync        bool // Next must be on the disk before it has the name
	Placeholder bool // Next is empty, and the node's content is still unsaved
	AnyAudience bool // Next is meant for another membership than today's
}

// Install carries out r, or fails with ErrChanged, ErrOutdated or ErrNameless.
// After any failure the vault still has a whole version.
func (e *Editor) Install(r Replacement) error {
	e.t.findOtherName(r.Node)
	meta := r.Node.NextMeta(nil)
	if err := r.Next.File.SetMeta(meta); err != nil {
		return err
	}
	if r.Sync {
		if err := r.Next.File.Sync(); err != nil {
			return err
		}
	}
	unlock, err := e.lockToInstall(r.Node)
	if err != nil {
		return err
	}
	defer unlock()
	state := r.Node.State()
	switch {
	case state.Link.Dir == nil:
		return ErrNameless
	case !state.Named:
		return ErrChanged
	case r.Next.Draft.Dir.Stale():
		return ErrOutdated
	case !r.AnyAudience && !e.t.members.StillHolds(r.Node, r.Next.Draft.Audience):
		// This is asked under the lock, so that a rekey cannot miss the message.
		return ErrOutdated
	case state.Pending:
		err = e.installNew(r, state.Link)
	default:
		err = e.installOver(r, state.Stamp, meta)
	}
	if err == nil {
		e.recordInstalled(r)
	}
	return err
}

// lockToInstall has a file that cannot be replaced before the vault closes
// stored beside its old version, as in a conflict.
func (e *Editor) lockToInstall(n *inode.Node) (unlock func(), err error) {
	gate := e.t.gate
	if n.State().Pending {
		return gate.lockToAdd()
	}
	if unlock, err = gate.lockToChange(); errors.Is(err, ErrLocked) && gate.Closing() {
		return nil, ErrChanged
	}
	return unlock, err
}

func (e *Editor) installNew(r Replacement, l inode.Link) error {
	dir, err := e.t.openDir(l.Dir)
	if err != nil {
		return changedIfMissing(err)
	}
	defer dir.Close()
	l, err = e.addName(l.Dir, dir, l.Name, false, func(stored string) error {
		return r.Next.Draft.Temp.Install(dir, stored, backing.NoReplace)
	})
	if errors.Is(err, syscall.EEXIST) {
		return ErrChanged
	}
	if err == nil {
		e.t.nodes.AttachStored(r.Node, l)
	}
	return err
}

func changedIfMissing(err error) error {
	if backing.Missing(err) {
		return ErrChanged
	}
	return err
}

// installOver replaces the stored file, whose stamp was seen. applied is what r.Next has been given.
func (e *Editor) installOver(r Replacement, seen backing.Stamp, applied backing.Meta) error {
	n := r.Node
	s, err := e.t.locate(n)
	if err != nil {
		return changedIfMissing(err)
	}
	defer s.in.Close()
	if r.AlwaysCheck || s.info.Stamp != seen {
		if err := r.Follows(s.in, s.Stored); err != nil {
			return err
		}
	}
	if meta := n.NextMeta(&s.info); !meta.Equal(applied) {
		if err := r.Next.File.SetMeta(meta); err != nil {
			return err
		}
	}
	if err := e.supersede(n, s, r.Next.Draft.Dir, r.Next.Draft.Temp); err != nil {
		return err
	}
	if e.t.members.Last().Codec.IsForeign(s.Stored, false) {
		if s.info, err = r.Next.File.Stat(); err == nil {
			_ = keepingMtime(s.in, func() error {
				e.dropForeignName(n, s)
				return nil
			})
		}
	}
	return nil
}

func (e *Editor) recordInstalled(r Replacement) {
	installed := inode.Installed{Verified: r.Next.Verified, Synced: r.Sync, Placeholder: r.Placeholder}
	if info, err := r.Next.File.Stat(); err == nil { // else the next lookup sees a change, and recognises the message
		r.Next.SetInstalled(info)
		installed.Entry = e.t.InfoOf(r.Next)
	}
	r.Node.Saved(installed)
}

// Reinstall puts next in the place of old, the stored message of n, for a caller
// who does not have n open. old is nil for a directory that had no attributes.
func (e *Editor) Reinstall(n *inode.Node, old, next *message.Stored, anyAudience bool) error {
	isOld := func(dir *backing.Dir, stored string) error {
		current, err := e.t.messages.Open(dir, stored)
		if err != nil && !backing.Missing(err) {
			return err
		}
		defer current.Close()
		if (current == nil) != (old == nil) || old != nil && !old.SameAs(current) {
			return ErrChanged
		}
		return nil
	}
	r := Replacement{Node: n, Next: next, Sync: true, Follows: isOld, AlwaysCheck: true, AnyAudience: anyAudience}
	if n.IsDir() {
		return e.installDirAttrs(r)
	}
	return e.Install(r)
}

func (e *Editor) installDirAttrs(r Replacement) error {
	t := e.t
	if err := errors.Join(r.Next.File.SetMeta(companionMeta()), r.Next.File.Sync()); err != nil {
		return err
	}
	unlock, err := t.gate.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	if !r.AnyAudience && !t.members.StillHolds(r.Node, r.Next.Draft.Audience) {
		return ErrOutdated
	}
	dir, err := t.openDir(r.Node)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := r.Follows(dir, names.DirAttrs); err != nil {
		return err
	}
	return keepingMtime(dir, func() error { return r.Next.Draft.Temp.Install(dir, names.DirAttrs, backing.Replace) })
}
