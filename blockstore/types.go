package blockstore

import (
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/report"
)

// A NodeID names a file or directory, and serves as its inode number. It does
// not change while the vault is open, although each save makes a new stored file.
//
// A call that returns a new entry's [Attr] takes a reference to it, and its ID
// can be used until [Vault.Forget] has returned all references.
type NodeID = inode.NodeID

// Root is the top directory. It needs no reference.
const Root NodeID = inode.RootID

// Attr describes a file or directory, as stat does.
type Attr = inode.Attr

// Owner is a user and a group.
type Owner = inode.Owner

// A Change lists the attributes to set; nil leaves one as it is.
type Change = inode.Change

// A Handle is one opening of a regular file. All handles of a file see one
// content. It is safe for concurrent use, until Close.
type Handle = openfile.Handle

// Progress is told how far an operation is. Calls do not overlap. It may be nil.
type Progress = job.Progress

// A Tally counts files, and the bytes of their content.
type Tally = job.Tally

// A Report is the outcome of an operation on many files. One that fails does
// not stop the others.
type Report = job.Report

// A Problem is something wrong with one file, or with the vault if its Path is empty.
type Problem = report.Problem

// A Refusal is the reason behind an error that a program saw.
type Refusal = report.Refusal
