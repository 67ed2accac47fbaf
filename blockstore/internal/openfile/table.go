// Package openfile is the life of an open file, from its first write to a stored version.
//
// All handles of a file share one [File], whose state is drawn in file.go. A write
// claims room for the next save (reserve.go) and goes to the file's content
// (content.go), which keeps it in an overlay or streams it into a draft. A close or
// fsync saves the file (save.go): into its journal (journal.go), or as a new message
// that package tree puts in the old one's place. What stays unsaved is saved by a
// timer (autosave.go), or kept in a rescue file (rescue.go). release.go ends it.
//
// A File's lock comes before all others.
package openfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/room"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
)

const (
	// overlayBudget is the memory for the changed blocks of all open files.
	overlayBudget = 24 << 20
	// defaultJournalFrom is the size below which rewriting a file is cheap enough.
	defaultJournalFrom = 1 << 20
)

// Config is what the open files of a vault work with.
type Config struct {
	Store    *backing.Store
	Nodes    *inode.Table
	Gate     *tree.Gate
	Tree     *tree.Tree
	Editor   *tree.Editor
	Members  *members.Tracker
	Messages *message.Factory
	Work     *workdir.Dir
	Journals *replay.Index
	Room     *room.Ledger
	Log      *report.Log
	// VouchingKey returns the key for signing what somebody else wrote.
	VouchingKey func(context.Context) (*packet.PrivateKey, error)
	// Prefetched returns the verified, current message of a node if that is at hand, or nil.
	Prefetched func(*inode.Node) *message.Stored

	// These let a test cause every save itself, and use small files.
	NoTimers    bool
	JournalFrom int64
}

// A Table holds the open files of one vault. It is safe for concurrent use.
type Table struct {
	cfg         Config
	ctx         context.Context // ends when the vault closes
	maxFileSize int64
	overlays    *overlay.Pool
	streams     atomic.Int32 // how many files are being streamed
	autosaver   autosaver
}

// NewTable returns an empty table that works until ctx ends.
func NewTable(ctx context.Context, cfg Config) *Table {
	cfg.JournalFrom = cmp.Or(cfg.JournalFrom, defaultJournalFrom)
	t := &Table{cfg: cfg, ctx: ctx, maxFileSize: cfg.Store.MaxFileSize()}
	t.overlays = overlay.NewPool(overlayBudget, t.newScratch)
	return t
}

// with runs op with the open file of n locked, and reports whether n was open.
func with(n *inode.Node, op func(*File) error) (bool, error) {
	f, _ := n.Use().(*File)
	if f == nil {
		return false, nil
	}
	defer f.unuse()
	f.mu.Lock()
	defer f.mu.Unlock()
	return true, op(f)
}

// Unsaved returns the paths of the files whose stored message lags behind their
// content. It never waits for a file.
func (t *Table) Unsaved() (paths []string) {
	for _, n := range t.cfg.Nodes.OpenNodes() {
		if n.State().Unsaved && !n.Nameless() {
			paths = append(paths, n.Path())
		}
	}
	slices.Sort(paths)
	return paths
}

// SaveClosed tries once more to store the files that programs have closed but
// whose save failed. The error names each that is still not stored.
func (t *Table) SaveClosed() error {
	return t.eachFile("is", func(f *File) error {
		// A program's last close returns before its handle is released.
		if f.state != dirty || f.isIncomplete() || f.writers > 0 && !f.saveFailed {
			return nil
		}
		return f.save(saveGoal{whole: true})
	})
}

// Close stores and closes every file, whoever is using it. The error names each
// that could not be stored.
func (t *Table) Close() error { return t.eachFile("was", (*File).shutDown) }

func (t *Table) eachFile(verb string, op func(*File) error) error {
	var errs []error
	for _, n := range t.cfg.Nodes.OpenNodes() {
		if _, err := with(n, op); err != nil {
			errs = append(errs, fmt.Errorf("%s %s not stored: %w", n.Path(), verb, err))
		}
	}
	return errors.Join(errs...)
}
