package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/flock"
	"pgpfs/blockstore/internal/folder"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/room"
	"pgpfs/keys"
)

const (
	// overlayBudget is the memory for the changed blocks of all open files.
	overlayBudget = 24 << 20
	// maxStreams bounds the files that are encrypted as they are written.
	// Further ones use their overlays.
	maxStreams = 8
)

// Options says how to open a vault.
type Options struct {
	ReadOnly bool
	// KeepLeftovers leaves what a crash left behind for [Vault.Check] to report.
	KeepLeftovers bool
	// Log receives refusals, conflicts and warnings. It may be nil.
	Log *slog.Logger

	tuning
}

// tuning lets a test of faults see every call, cause every save, and use small files.
type tuning struct {
	hook        backing.Hook
	noTimers    bool
	journalFrom int64
}

// A Vault is an open vault. It is safe for concurrent use, and several
// processes may have the same vault open.
type Vault struct {
	tuning
	access      *keys.Access
	store       *backing.Store
	log         *slog.Logger
	readOnly    string // the reason, if it is
	foldsCase   bool   // the store takes "a" and "A" for one name
	maxFileSize int64

	folder  *folder.Follower
	writers *flock.Mutex // taken before namespace, to change stored names
	closing atomic.Bool

	// namespace is shared while a stored path is in use, and exclusive while
	// stored names change.
	namespace sync.RWMutex
	tree      *tree

	membership membership
	work       *workspace
	overlays   *overlay.Pool
	room       *room.Ledger
	journals   journalIndex
	envelopes  envelopeSupply
	autosaver  autosaver
	streams    atomic.Int32
	sizer      sizer
	prefetcher prefetcher
	lateEdits  lateEdits
	incidents  incidents
	recovered  []Problem // what Open mended

	background sync.WaitGroup
	observing  sync.RWMutex    // shared by calls that may overlap Close
	ctx        context.Context // ends when the vault closes
	stop       context.CancelFunc
	closeOnce  func() error
}

// Open opens the vault that access unlocks. Unless it is read-only, it first
// finishes or clears what a crash on this machine left behind.
func Open(access *keys.Access, o Options) (*Vault, error) {
	store, err := backing.Open(access.Dir(), o.hook)
	if err != nil {
		return nil, err
	}
	v := &Vault{access: access, store: store, log: o.Log, tuning: o.tuning, tree: newTree(), sizer: newSizer()}
	v.lateEdits.v = v
	v.journalFrom = cmp.Or(v.journalFrom, defaultJournalFrom)
	if v.log == nil {
		v.log = slog.New(slog.DiscardHandler)
	}
	v.writers = store.NewMutex(func(holder flock.Holder) {
		v.report(".", "changes are waiting for the vault's lock", fmt.Errorf("it is held by %s", holder))
	})
	v.ctx, v.stop = context.WithCancel(context.Background())
	v.closeOnce = sync.OnceValue(v.close)
	if err := v.start(o); err != nil {
		return nil, errors.Join(err, v.Close())
	}
	return v, nil
}

func (v *Vault) start(o Options) error {
	view, err := v.firstView()
	if err != nil {
		return err
	}
	v.readOnly = v.whyReadOnly(o, view.roster)
	v.folder = folder.Follow(v.store, v.Dir(), sameVault(v.access, view.roster), v.log)
	if !view.codec.Hidden() {
		if v.foldsCase, err = v.existsAny(".PGPFS", ".GPG-ID"); err != nil {
			return err
		}
	}
	v.work = newWorkspace(v.store, v.access, view.roster)
	v.room, v.maxFileSize = room.NewLedger(v.store.Space), v.store.MaxFileSize()
	v.overlays = overlay.NewPool(overlayBudget, v.overlayScratch)
	if _, err := v.Attr(Root); err != nil {
		return err
	}
	if v.readOnly != "" {
		v.warnOfLeftovers()
		v.reportHiddenJournals(v.ctx)
		return nil
	}
	if err := v.work.register(); err != nil {
		return err
	}
	if !o.KeepLeftovers {
		v.writers.SetPatience(longPatience)
		defer v.writers.SetPatience(0)
		v.recovered = v.recoverLeftovers(v.ctx, false)
	}
	v.reportHiddenJournals(v.ctx)
	return nil
}

func (v *Vault) existsAny(stored ...string) (bool, error) {
	for _, name := range stored {
		if _, err := v.store.Root().Stat(name); !backing.Missing(err) && !backing.BadName(err) {
			return err == nil, err
		}
	}
	return false, nil
}

func (v *Vault) whyReadOnly(o Options, roster *keys.Roster) string {
	if o.ReadOnly {
		return "that was asked for"
	}
	if err := roster.CheckWrite(); err != nil {
		reason, _, _ := strings.Cut(err.Error(), "\n")
		return reason
	}
	if v.store.ReadOnly() {
		return "the vault is on read-only media"
	}
	if !roster.Plain && v.store.Forbids(controlDir) {
		return "you may not write to " + filepath.Join(v.Dir(), controlDir)
	}
	if _, err := roster.Recipients(""); errors.Is(err, keys.ErrNoRecipients) {
		return err.Error()
	}
	return ""
}

// Dir returns the folder that holds the vault.
func (v *Vault) Dir() string { return v.access.Dir() }

// ReadOnly reports whether the vault cannot be changed, and why.
func (v *Vault) ReadOnly() (reason string, readOnly bool) { return v.readOnly, v.readOnly != "" }

// Close stores every open file and releases the vault. The error names each
// file that could not be stored. Only [Vault.Status] and [Vault.Conflicts] may
// run at the same time or afterwards.
func (v *Vault) Close() error { return v.closeOnce() }

func (v *Vault) close() error {
	var errs []error
	v.closing.Store(true)
	v.writers.SetPatience(longPatience)
	if unsaved := v.Status().Unsaved; len(unsaved) > 0 {
		if err := v.folder.Check(); err != nil {
			errs = append(errs, fmt.Errorf("the changes to %q can only go to the old folder: %w", unsaved, err))
		}
	}
	for _, f := range v.tree.openFiles() {
		if err := f.shutDown(); err != nil {
			errs = append(errs, fmt.Errorf("%s was not stored: %w", f.path(), err))
		}
	}
	v.stop()
	v.background.Wait()
	v.observing.Lock()
	defer v.observing.Unlock()
	v.dropPrefetched()
	v.tree.dropGhosts()
	if v.work != nil {
		v.work.close()
	}
	return errors.Join(append(errs, v.store.Close())...)
}

// Space is the capacity of the disk that holds a vault, as statfs reports it.
type Space struct {
	BlockSize               uint32
	Blocks, Free, Available uint64
	Files, FreeFiles        uint64
}

// Space measures the disk that holds the vault.
func (v *Vault) Space() (Space, error) {
	space, err := v.store.Space()
	return Space(space), err
}

// checkRoom refuses a size that could never be stored. A message has no holes,
// so otherwise the next save would fill the disk with encrypted zeros.
func (v *Vault) checkRoom(size int64) error {
	space, err := v.store.Space()
	if err != nil || space.Blocks == 0 || space.BlockSize == 0 { // the store does not know
		return err
	}
	switch blocks := uint64(size) / uint64(space.BlockSize); {
	case blocks > space.Blocks:
		return syscall.EFBIG
	case blocks > space.Available:
		return syscall.ENOSPC
	}
	return nil
}
