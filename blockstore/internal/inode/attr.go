package inode

import (
	"os"
	"slices"
	"syscall"
	"time"

	"pgpfs/openpgp"
)

// A NodeID names a file or directory, and serves as its inode number. It does
// not change while the vault is open, although each save makes a new stored file.
type NodeID uint64

// RootID is the ID of the top directory.
const RootID NodeID = 1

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

// ProcessOwner returns the user and group of this process.
func ProcessOwner() Owner { return Owner{uint32(os.Geteuid()), uint32(os.Getegid())} }

// InheritOwner returns the owner of a new entry that owner makes in dir.
func InheritOwner(dir Attr, owner Owner) Owner {
	if dir.Mode&syscall.S_ISGID != 0 {
		owner.GID = dir.GID
	}
	return owner
}

// A Change lists the attributes to set; nil leaves one as it is.
type Change struct {
	Perm, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *time.Time
	// DropSetID clears setuid and setgid, as a write by an ordinary user does.
	DropSetID bool
}

// Apply sets the mode, owner and times of a as c says.
func Apply(c Change, a *Attr) {
	if c.Perm != nil {
		a.Mode = a.Mode&syscall.S_IFMT | *c.Perm&^syscall.S_IFMT
	}
	setIfGiven(&a.UID, c.UID)
	setIfGiven(&a.GID, c.GID)
	setIfGiven(&a.Atime, c.Atime)
	setIfGiven(&a.Mtime, c.Mtime)
	a.Ctime = time.Now()
}

func setIfGiven[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// WithoutSetID returns the permission bits of mode without setuid and setgid, or
// nil if there is nothing to clear. Setgid without group execute grants nothing, and stays.
func WithoutSetID(mode uint32) *uint32 {
	perm := mode &^ (syscall.S_IFMT | syscall.S_ISUID)
	if perm&syscall.S_IXGRP != 0 {
		perm &^= syscall.S_ISGID
	}
	if perm == mode&^syscall.S_IFMT || mode&syscall.S_IFMT == syscall.S_IFDIR {
		return nil
	}
	return &perm
}

// formats maps the kinds of message that appear in the tree to file types.
var formats = [...]uint32{
	openpgp.File:        syscall.S_IFREG,
	openpgp.Symlink:     syscall.S_IFLNK,
	openpgp.FIFO:        syscall.S_IFIFO,
	openpgp.Socket:      syscall.S_IFSOCK,
	openpgp.CharDevice:  syscall.S_IFCHR,
	openpgp.BlockDevice: syscall.S_IFBLK,
}

// InTree reports whether messages of a kind are entries of the tree.
func InTree(kind openpgp.Kind) bool { return int(kind) < len(formats) }

// FormatOf returns the file type for a kind of message. One that does not belong
// in the tree is shown as a regular file, which then fails to open.
func FormatOf(kind openpgp.Kind) uint32 {
	if InTree(kind) {
		return formats[kind]
	}
	return syscall.S_IFREG
}

// KindOf is the inverse of FormatOf. There is no such kind for a directory.
func KindOf(format uint32) (openpgp.Kind, bool) {
	i := slices.Index(formats[:], format)
	return openpgp.Kind(i), i >= 0
}
