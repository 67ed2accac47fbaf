package inode

import (
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/message"
)

// An OpenFile is the content of a node while it is open or unsaved.
type OpenFile interface {
	// Revalidate is told that the node's stored entry, which is in dir, has changed.
	// It reports whether the node can go on standing for that entry, unless the
	// file has been closed and so has no say.
	Revalidate(dir *backing.Dir, stored string) (same, hasSay bool)
}

// unknownVersion is servedAs when the kernel's cache may hold anything.
var unknownVersion = backing.Stamp{Size: -1}

// Loaded describes the content that an open file starts with.
type Loaded struct {
	Entry *EntryInfo // of the stored message
	Size  int64
	Saves uint64 // State.Saves from before the message was opened
	// Journaled says that a journal has been applied to the message.
	Journaled bool
}

// CacheState says how what the kernel has cached of a node relates to its content.
type CacheState struct {
	OtherVersion bool // the pages may be of another version
	OtherSize    bool // the size that was last reported is wrong
}

// Open makes f the open file of n, with one user. It refuses if n has been opened
// or saved since the content was loaded.
func (n *Node) Open(f OpenFile, content Loaded) (cache CacheState, ok bool) {
	defer n.table.lock()()
	if n.file != nil || n.saves != content.Saves {
		return CacheState{}, false
	}
	stamp := content.Entry.Stamp
	cache = CacheState{n.servedAs != stamp && n.servedAs.Size != 0 || content.Journaled, n.attr.Size != content.Size}
	n.update(content.Entry)
	n.attr.Size, n.attr.Provisional = content.Size, false
	n.file, n.users, n.servedAs, n.table.open[n] = f, 1, stamp, struct{}{}
	if content.Journaled { // the stamp does not tell when the journal grows or goes
		n.servedAs, n.stamp = unknownVersion, backing.Stamp{}
	}
	return cache, true
}

// Use returns the open file of n, if any, and counts the caller as a user of it.
func (n *Node) Use() OpenFile {
	defer n.table.lock()()
	if n.file != nil {
		n.users++
	}
	return n.file
}

// Unuse undoes Use, and reports whether the caller was the last user.
func (n *Node) Unuse() (last bool) {
	defer n.table.lock()()
	n.users--
	return n.users == 0
}

// CloseIfUnused takes the open file from n, unless it has users.
func (n *Node) CloseIfUnused() bool {
	defer n.table.lock()()
	if n.users > 0 {
		return false
	}
	n.file = nil
	delete(n.table.open, n)
	n.table.prune(n)
	return true
}

// Nameless reports whether the user has removed the file, or never linked it.
func (n *Node) Nameless() bool {
	defer n.table.lock()()
	return len(n.links) == 0 && n.former.Dir == nil && n.inode == 0
}

// Changed records that the open file, of the given size, is ahead of its stored
// version. If touch is set, it was the content that changed.
func (n *Node) Changed(size int64, touch bool) {
	now := time.Now()
	defer n.table.lock()()
	n.unsaved, n.attr.Size, n.attr.Provisional, n.attr.Ctime = true, size, false, now
	if touch {
		n.attr.Mtime = now
	}
}

// SetUnsavedMtime sets the mtime for the next stored version.
func (n *Node) SetUnsavedMtime(mtime time.Time) {
	defer n.table.lock()()
	n.unsaved, n.attr.Mtime = true, mtime
}

// Reverted records that the unsaved changes are gone, and leave content of the given size.
func (n *Node) Reverted(size int64) {
	defer n.table.lock()()
	n.unsaved, n.attr.Size = false, size
	n.stamp, n.servedAs = backing.Stamp{}, unknownVersion
	if n.pending {
		n.table.displaceAll(n)
	}
}

// Installed describes a message that has just become the stored file of a node.
type Installed struct {
	Entry    *EntryInfo // nil if it could not be looked at; the next lookup then does
	Verified *message.Verified
	Synced   bool
	// Placeholder says that it is empty, and the node's content is still unsaved.
	Placeholder bool
}

// Saved records a new stored version of n.
func (n *Node) Saved(m Installed) {
	defer n.table.lock()()
	n.saves++
	n.synced.changes++
	n.unsaved, n.servedAs = m.Placeholder, backing.Stamp{}
	if m.Entry != nil {
		n.update(m.Entry)
		n.servedAs = m.Entry.Stamp
	}
	if !m.Placeholder {
		n.verified, n.attr.Size, n.attr.Provisional = m.Verified, m.Verified.Size, false
	}
	n.synced.Name, n.synced.Entry = false, m.Synced
}

// TakeMoved reports whether n has been given a conflict name since it was last asked.
func (n *Node) TakeMoved() (moved bool) {
	defer n.table.lock()()
	moved, n.moved = n.moved, false
	return moved
}

// ForceRelookup reports whether to refuse an open, so that the kernel looks the
// name up again. That is so if wanted, but never twice in a row, since the
// kernel tries only once more.
func (n *Node) ForceRelookup(wanted bool) bool {
	defer n.table.lock()()
	if n.relookedUp = wanted && !n.relookedUp; n.relookedUp {
		n.servedAs = unknownVersion
	}
	return n.relookedUp
}

// DistrustCache makes the next open of n drop what the kernel has cached.
func (n *Node) DistrustCache() {
	defer n.table.lock()()
	n.servedAs = unknownVersion
}
