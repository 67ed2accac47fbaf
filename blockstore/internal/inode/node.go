// Package inode is the table of the files and directories that are in use, as a
// kernel's inode and name caches are. It does no I/O.
//
// A [Node] holds what is known of one entry: its attributes, its names, and its
// open file if it has one. One private mutex guards all nodes of a [Table], and each
// method is one atomic step. node.go has what a node knows of its stored entry,
// names.go the changes to its names, and open.go its life while it is open.
package inode

import (
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/message"
	"pgpfs/openpgp"
)

// A Node is an entry of the tree that somebody has looked at.
type Node struct {
	table  *Table
	id     NodeID
	format uint32 // the type bits of its mode

	// The rest is guarded by table.mu.
	refs     uint64
	links    []Link           // its names, as far as they are known
	former   Link             // its last name, if something else took that away
	children map[string]*Node // of a directory
	index    *listing.Index   // of a directory

	attr     Attr
	stamp    backing.Stamp // of the stored entry that attr comes from
	hasAttrs bool          // the stored message has extended attributes
	inode    uint64        // of the stored file, if it has several names
	verified *message.Verified
	measured *measurement
	replaced *backing.File // its stored file, after a rename has replaced that

	file     OpenFile      // while it is open or unsaved
	users    int           // of file
	saves    uint64        // counts its new versions
	servedAs backing.Stamp // of the version that was last opened

	pending    bool // created, but not yet stored
	unsaved    bool // its size and mtime are ahead of the stored entry's
	moved      bool // it was given a conflict name since it was last opened
	relookedUp bool // its last open was refused, so that it would be looked up again

	synced SyncState
}

// A Link is one name of a node. Stored is empty while the node is pending.
type Link struct {
	Dir          *Node
	Name, Stored string
}

// State is a copy of what is known of a node at one moment.
type State struct {
	Attr
	Stamp    backing.Stamp // of the stored entry that Attr comes from
	Link     Link          // one of its names, or its last one; zero if the user removed them all
	Inode    uint64        // of the stored file, if it has several names
	Saves    uint64        // counts its new versions
	Verified *message.Verified

	Named     bool // it has a name
	Displaced bool // something else has removed or reused its last name
	Pending   bool // it has been created, but not yet stored
	Unsaved   bool // its content is ahead of the stored entry's
	Open      bool
	HasAttrs  bool // the stored message has extended attributes
}

// State returns what is known of n now.
func (n *Node) State() State {
	defer n.table.lock()()
	return State{
		Attr: n.attr, Stamp: n.stamp, Link: n.someLink(), Inode: n.inode, Saves: n.saves, Verified: n.verified,
		Named: len(n.links) > 0, Displaced: n.former.Dir != nil, Pending: n.pending, Unsaved: n.unsaved,
		Open: n.file != nil, HasAttrs: n.hasAttrs,
	}
}

// Attr returns the attributes of n as they were last seen.
func (n *Node) Attr() Attr {
	defer n.table.lock()()
	return n.attr
}

// ID returns the node's inode number in a mount.
func (n *Node) ID() NodeID { return n.id }

// Format returns the type bits of the node's mode, which never change.
func (n *Node) Format() uint32 { return n.format }

// IsDir reports whether n is a directory.
func (n *Node) IsDir() bool { return n.format == syscall.S_IFDIR }

// IsRegular reports whether n is a regular file.
func (n *Node) IsRegular() bool { return n.format == syscall.S_IFREG }

// IsDevice reports whether n is a character or block device.
func (n *Node) IsDevice() bool { return n.format == syscall.S_IFCHR || n.format == syscall.S_IFBLK }

// Kind returns the kind of message that stands for n.
func (n *Node) Kind() openpgp.Kind {
	if kind, ok := KindOf(n.format); ok {
		return kind
	}
	return openpgp.Directory
}

// Index returns the index of the directory n.
func (n *Node) Index() *listing.Index {
	defer n.table.lock()()
	if n.index == nil {
		n.index = &listing.Index{}
	}
	return n.index
}

// EntryInfo is what can be learnt of a stored entry without a key.
type EntryInfo struct {
	backing.Info // Links counts only the names in the tree
	Header       openpgp.Header
	Damaged      bool
	Unread       error // why the header could not be read this time
}

// Format returns the type bits that the entry appears with.
func (e *EntryInfo) Format() uint32 {
	if e.IsDir() {
		return syscall.S_IFDIR
	}
	return FormatOf(e.Header.Kind)
}

// Update makes n describe the stored entry e. It does nothing if n has been
// opened meanwhile, with another open file than the caller's, which may be nil.
func (n *Node) Update(e *EntryInfo, caller OpenFile) {
	defer n.table.lock()()
	if n.file == nil || n.file == caller {
		n.update(e)
	}
}

func (n *Node) update(e *EntryInfo) {
	if e.Unread != nil { // without its stamp, the next lookup reads it again
		n.stamp, n.synced.Name, n.synced.Entry = backing.Stamp{Inode: e.Inode}, false, false
		n.hasAttrs, n.attr.Size, n.attr.Provisional = true, e.Size, true
	} else if n.stamp != e.Stamp {
		if n.stamp.Inode != e.Inode {
			n.synced.Name, n.synced.Entry = false, false
		}
		n.stamp, n.hasAttrs, n.measured = e.Stamp, e.Header.HasAttrs, nil
		switch {
		case n.file != nil: // its size is known exactly
		case e.Header.Stored && !e.Damaged:
			n.attr.Size, n.attr.Provisional = e.Header.Size, false
		default:
			n.attr.Size, n.attr.Provisional = e.Size, !e.IsDir() && !e.Damaged
		}
	}
	n.updateMeta(e.Info)
	if n.attr.Links = e.Links; e.IsFile() && e.Links > 1 {
		n.table.share(n, e.Inode)
	} else if len(n.links) == 1 {
		n.table.share(n, 0)
	}
}

func (n *Node) updateMeta(info backing.Info) {
	a := &n.attr
	a.Mode, a.Owner, a.Atime = n.format|info.Perm(), Owner{info.UID, info.GID}, info.Atime
	if n.format == syscall.S_IFLNK {
		a.Mode = n.format | 0o777
	}
	if !n.unsaved {
		a.Mtime = info.Mtime()
	}
	if !n.unsaved || info.Ctime().After(a.Ctime) {
		a.Ctime = info.Ctime()
	}
}

// UpdateIfUnchanged reports whether the stored file that info describes, with so
// many names in the tree, is the one that n knows, as far as a coarse clock can
// tell. If it is not, it returns the open file of n, if any.
func (n *Node) UpdateIfUnchanged(info backing.Info, links uint32) (unchanged bool, open OpenFile) {
	defer n.table.lock()()
	if unchanged = n.stamp == info.Stamp && n.attr.Links == links && !n.IsDir(); unchanged {
		n.updateMeta(info)
	}
	return unchanged, n.file
}

// NextMeta returns the mode, owner and times for a new version of the stored
// file of n. If present is not nil, it describes the version that is there now.
func (n *Node) NextMeta(present *backing.Info) backing.Meta {
	defer n.table.lock()()
	if present != nil {
		n.updateMeta(*present)
	}
	a := n.attr
	perm := a.Mode &^ syscall.S_IFMT
	if n.format == syscall.S_IFLNK { // a symlink's message must not be writable by all
		perm = 0o644
	}
	return backing.Meta{Perm: perm, UID: a.UID, GID: a.GID, Atime: a.Atime, Mtime: a.Mtime}
}

// ChangeUnstored applies c to a node that has no stored entry.
func (n *Node) ChangeUnstored(c Change) {
	defer n.table.lock()()
	Apply(c, &n.attr)
}

// MetaChanged records that this process has changed the mode, owner or times of the
// stored entry, which had the stamp before. What is cached of its content stays valid.
func (n *Node) MetaChanged(before backing.Stamp, after backing.Info) {
	defer n.table.lock()()
	n.updateMeta(after)
	n.synced.Entry = false
	n.synced.changes++
	n.restamp(before, after.Stamp)
}

// Copied records that this process has replaced the stored file with a copy of it.
func (n *Node) Copied(before, after backing.Stamp) {
	defer n.table.lock()()
	if n.synced.Name = false; n.inode != 0 {
		n.table.share(n, after.Inode)
	}
	n.restamp(before, after)
}

func (n *Node) restamp(before, after backing.Stamp) {
	if n.stamp != before {
		return
	}
	if n.servedAs == before {
		n.servedAs = after
	}
	n.stamp = after
}

// SetVerified remembers what authenticating the stored message of n has shown.
func (n *Node) SetVerified(known *message.Verified) {
	defer n.table.lock()()
	n.verified = known
}

// Remember is SetVerified for a result that holds the content of a regular file.
// Only the latest few are kept.
func (n *Node) Remember(known *message.Verified) {
	t := n.table
	defer t.lock()()
	t.nextRemembered = (t.nextRemembered + 1) % len(t.remembered)
	if oldest := t.remembered[t.nextRemembered]; oldest != nil {
		oldest.verified = nil
	}
	t.remembered[t.nextRemembered], n.verified = n, known
}

// A SyncState says what of a node is known to have reached the disk.
type SyncState struct {
	Name, Entry bool
	changes     uint64 // counts what has undone that
}

// SyncState returns what of n is durable.
func (n *Node) SyncState() SyncState {
	defer n.table.lock()()
	return n.synced
}

// MarkSynced records that n is durable, unless it has changed since the state
// from. It returns the directory of n, or nil.
func (n *Node) MarkSynced(from SyncState) *Node {
	defer n.table.lock()()
	if n.synced.changes == from.changes {
		n.synced.Name, n.synced.Entry = true, true
	}
	return n.someLink().Dir
}

// A measurement is one try to learn the size of another program's message.
type measurement struct {
	done    chan struct{}
	retryAt time.Time // zero until it is done
}

// Measure returns a channel that is closed when the latest try to measure n has
// ended. If a new try is due and admit allows it, the caller must make it, and then
// call finish with the earliest time for the next. done is nil if admit refuses.
func (n *Node) Measure(admit func() bool) (done <-chan struct{}, finish func(retryAt time.Time)) {
	defer n.table.lock()()
	if m := n.measured; m != nil && (m.retryAt.IsZero() || time.Now().Before(m.retryAt)) {
		return m.done, nil
	}
	if !admit() {
		return nil, nil
	}
	m := &measurement{done: make(chan struct{})}
	n.measured = m
	return m.done, func(retryAt time.Time) {
		defer n.table.lock()()
		m.retryAt = retryAt
		close(m.done)
	}
}

// SetMeasuredSize gives n its true size, if its stored file still has the given stamp.
func (n *Node) SetMeasuredSize(stamp backing.Stamp, size int64) {
	defer n.table.lock()()
	if n.stamp == stamp && n.attr.Provisional {
		n.attr.Size, n.attr.Provisional = size, false
	}
}
