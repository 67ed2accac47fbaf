package blockstore

import (
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/openpgp"
)

// A NodeID names a file or directory, and serves as its inode number. It does
// not change while the vault is open, although each save makes a new stored file.
//
// A call that returns a new entry's [Attr] takes a reference to it, and its ID
// can be used until [Vault.Forget] has returned all references.
type NodeID uint64

// Root is the top directory. It needs no reference.
const Root NodeID = 1

// Attr describes a file or directory.
type Attr struct {
	ID   NodeID
	Mode uint32 // type and permission bits, as in stat
	Size int64
	Owner
	Links               uint32
	Device              uint64
	Atime, Mtime, Ctime time.Time
	// Provisional says that Size is a guess: the file is another program's
	// message, and has not yet been read through.
	Provisional bool
}

// Owner is a user and a group.
type Owner struct{ UID, GID uint32 }

// A node is an entry of the tree that somebody has looked at.
// All but id and format is guarded by tree.mu.
type node struct {
	id     NodeID
	format uint32 // the type bits of its mode

	refs     uint64
	links    []link           // its names, as far as they are known
	former   link             // its last name, if something else took that away
	children map[string]*node // of a directory
	index    *index           // of a directory

	attr     Attr
	stamp    backing.Stamp // of the stored entry that attr comes from
	hasAttrs bool          // the stored message has extended attributes
	verified *verified
	measured *measurement  // the sizer's latest try
	ghost    *backing.File // its stored file, after a rename has replaced that
	file     *file         // while it is open or unsaved

	inode    uint64        // of the stored file, if it has several names
	saves    uint64        // counts its new versions
	servedAs backing.Stamp // of the version that was last opened

	pending   bool // created, but not yet stored
	unsaved   bool // its size and mtime are ahead of the stored entry's
	journaled bool // its file has, or is starting, a journal
	moved     bool // it was given a conflict name since it was last opened
	bounced   bool // its last open was refused, so that it would be looked up again

	// What is known to have reached the disk, and a count of what has undone that.
	changes                 uint64
	nameSynced, entrySynced bool
}

// unknownVersion is servedAs when a cache may hold anything.
var unknownVersion = backing.Stamp{Size: -1}

// A link is one name of a node. stored is empty while the node is pending.
type link struct {
	dir          *node
	name, stored string
}

func (n *node) isDir() bool { return n.format == syscall.S_IFDIR }

// formats maps the kinds of message that appear in the tree to file types.
var formats = [...]uint32{
	openpgp.File:        syscall.S_IFREG,
	openpgp.Symlink:     syscall.S_IFLNK,
	openpgp.FIFO:        syscall.S_IFIFO,
	openpgp.Socket:      syscall.S_IFSOCK,
	openpgp.CharDevice:  syscall.S_IFCHR,
	openpgp.BlockDevice: syscall.S_IFBLK,
}

// formatOf shows any other kind as a regular file, which then fails to open.
func formatOf(kind openpgp.Kind) uint32 {
	if int(kind) < len(formats) {
		return formats[kind]
	}
	return syscall.S_IFREG
}

func (n *node) kind() openpgp.Kind {
	for kind, format := range formats {
		if format == n.format {
			return openpgp.Kind(kind)
		}
	}
	return openpgp.Directory
}

// A sighting is what can be learnt of a stored entry without a key.
type sighting struct {
	backing.Info // Links counts only the names in the tree
	header       openpgp.Header
	damaged      bool
	unread       error // why the header could not be read this time
}

func (s *sighting) format() uint32 {
	if s.IsDir() {
		return syscall.S_IFDIR
	}
	return formatOf(s.header.Kind)
}

// update makes the node describe the stored entry that s saw.
func (n *node) update(s *sighting) {
	if s.unread != nil { // without its stamp, the next lookup reads it again
		n.stamp, n.nameSynced, n.entrySynced = backing.Stamp{Inode: s.Inode}, false, false
		n.hasAttrs, n.attr.Size, n.attr.Provisional = true, s.Size, true
	} else if n.stamp != s.Stamp {
		if n.stamp.Inode != s.Inode {
			n.nameSynced, n.entrySynced = false, false
		}
		n.stamp, n.hasAttrs, n.measured = s.Stamp, s.header.HasAttrs, nil
		switch {
		case n.file != nil: // its size is known exactly
		case s.header.Stored && !s.damaged:
			n.attr.Size, n.attr.Provisional = s.header.Size, false
		default:
			n.attr.Size, n.attr.Provisional = s.Size, !s.IsDir() && !s.damaged
		}
	}
	n.updateMeta(s.Info)
	n.attr.Links = s.Links
}

func (n *node) updateMeta(info backing.Info) {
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

// meta returns what a new version of the node's stored file is given.
func (n *node) meta() backing.Meta {
	a := n.attr
	return backing.Meta{Perm: storedPerm(a.Mode), UID: a.UID, GID: a.GID, Atime: a.Atime, Mtime: a.Mtime}
}

// storedPerm keeps a symlink's message from being writable by all.
func storedPerm(mode uint32) uint32 {
	if mode&syscall.S_IFMT == syscall.S_IFLNK {
		return 0o644
	}
	return mode &^ syscall.S_IFMT
}
