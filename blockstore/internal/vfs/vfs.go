// Package vfs has the operations of a filesystem, such as lookup, create and rename.
//
// Each finds its nodes by their IDs, and then puts the lower packages in order: an
// open file is saved before its entry is renamed, for example. Mounts reach these
// operations through package blockstore, and import and export call them directly.
package vfs

import (
	"context"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/measure"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/room"
	"pgpfs/blockstore/internal/special"
	"pgpfs/blockstore/internal/tree"
)

// An FS is the filesystem of one open vault. It has no state of its own.
type FS struct {
	Ctx      context.Context // ends when the vault closes
	Nodes    *inode.Table
	Gate     *tree.Gate
	Tree     *tree.Tree
	Editor   *tree.Editor
	Files    *openfile.Table
	Journals *replay.Index
	Special  *special.Reader
	Sizer    *measure.Sizer
	Members  *members.Tracker
	Messages *message.Factory
	Room     *room.Ledger
	Log      *report.Log
}
