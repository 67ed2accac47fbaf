package blockstore

import (
	"time"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/job"
)

// The exported types are declared here, and are not aliases, so that a change to an
// internal type fails to compile instead of changing the API.

// A NodeID names a file or directory, and serves as its inode number. It does
// not change while the vault is open, although each save makes a new stored file.
//
// A call that returns a new entry's [Attr] takes a reference to it, and its ID
// can be used until [Vault.Forget] has returned all references.
type NodeID uint64

// Root is the top directory. It needs no reference.
const Root = NodeID(inode.RootID)

// Attr describes a file or directory, as stat does.
type Attr struct {
	ID   NodeID
	Mode uint32 // type and permission bits
	Size int64
	Owner
	Links               uint32
	Device              uint64
	Atime, Mtime, Ctime time.Time
	// Provisional says that Size is a guess: the file is another program's
	// message, and has not yet been read through.
	Provisional bool
}

func exportAttr(a inode.Attr, err error) (Attr, error) {
	return Attr{NodeID(a.ID), a.Mode, a.Size, Owner(a.Owner), a.Links, a.Device, a.Atime, a.Mtime, a.Ctime, a.Provisional}, err
}

// Owner is a user and a group.
type Owner struct{ UID, GID uint32 }

// A Change lists the attributes to set; nil leaves one as it is.
type Change struct {
	Perm, UID, GID *uint32
	Size           *int64
	Atime, Mtime   *time.Time
	// DropSetID clears setuid and setgid, as a write by an ordinary user does.
	DropSetID bool
}

// Progress is told how far an operation is. Calls do not overlap. It may be nil.
type Progress func(Tally)

func (p Progress) inner() job.Progress {
	if p == nil {
		return nil
	}
	return func(t job.Tally) { p(Tally(t)) }
}

// A Tally counts files, and the bytes of their content.
type Tally struct{ Files, TotalFiles, Bytes, TotalBytes int64 }

// A Report is the outcome of an operation on many files. One that fails does
// not stop the others.
type Report struct {
	Files, Changed int64
	Problems       []Problem
	Notes          []Problem // worth knowing, but nothing is wrong
}

func exportReport(r job.Report, err error) (Report, error) {
	out := Report{Files: r.Files, Changed: r.Changed}
	for _, p := range r.Problems {
		out.Problems = append(out.Problems, Problem(p))
	}
	for _, p := range r.Notes {
		out.Notes = append(out.Notes, Problem(p))
	}
	return out, err
}

// A Problem is something wrong with one file, or with the vault if Path is empty.
type Problem struct {
	Path string
	// Kind is one of damaged, unsigned, no-key, unsupported, foreign, stale,
	// name, conflict, leftover, journal, membership, exists, symlink and error.
	Kind   string
	Detail string
	// Fix is the shell command that mends it, if there is one.
	Fix      string
	Repaired bool
}

// A Refusal is the reason behind an error that a program saw.
type Refusal struct {
	Time         time.Time
	Path, Reason string
}
