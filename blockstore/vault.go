package blockstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/measure"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/prefetch"
	"pgpfs/blockstore/internal/recovery"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/room"
	"pgpfs/blockstore/internal/special"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/vfs"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
)

// Options says how to open a vault.
type Options struct {
	ReadOnly bool
	// KeepLeftovers leaves what a crash left behind for [Vault.Check] to report.
	KeepLeftovers bool
	// Log receives refusals, conflicts and warnings. It may be nil.
	Log *slog.Logger

	testOptions
}

// testOptions lets a test of faults see every call, cause every save, and use small files.
type testOptions struct {
	hook        backing.Hook
	noTimers    bool
	journalFrom int64
}

// A Vault is an open vault. It is safe for concurrent use, and several
// processes may have the same vault open.
type Vault struct {
	access   *keys.Access
	store    *backing.Store
	log      *report.Log
	members  *members.Tracker
	work     *workdir.Dir
	room     *room.Ledger
	messages *message.Factory
	nodes    *inode.Table
	gate     *tree.Gate
	tree     *tree.Tree
	editor   *tree.Editor
	special  *special.Reader
	sizer    *measure.Sizer
	prefetch *prefetch.Prefetcher
	journals *replay.Index
	files    *openfile.Table
	fs       *vfs.FS
	recovery recovery.Recoverer

	recovered []report.Problem // what Open mended

	ctx       context.Context // ends when the vault closes
	stop      context.CancelFunc
	observing sync.RWMutex // shared by the calls that may overlap Close
	closeOnce func() error
}

// Open opens the vault that access unlocks. Unless it is read-only, it first
// finishes or clears what a crash on this machine left behind.
func Open(access *keys.Access, o Options) (*Vault, error) {
	store, err := backing.Open(access.Dir(), o.hook)
	if err != nil {
		return nil, err
	}
	v := &Vault{access: access, store: store, log: report.NewLog(o.Log, access.Dir())}
	v.ctx, v.stop = context.WithCancel(context.Background())
	if err := v.assemble(o); err != nil {
		v.stop()
		return nil, errors.Join(err, store.Close())
	}
	v.closeOnce = sync.OnceValue(v.close)
	if v.gate.ReadOnly() != "" {
		v.recovery.WarnOfIntents()
	} else if err := v.work.Register(); err != nil {
		return nil, errors.Join(err, v.Close())
	} else if !o.KeepLeftovers {
		v.gate.Starting(func() { v.recovered = v.recovery.Run(v.ctx, false) })
	}
	v.journals.ReportHidden(v.ctx)
	return v, nil
}

// assemble makes the parts, each from those before it. None has begun any work yet.
func (v *Vault) assemble(o Options) (err error) {
	if v.members, err = members.NewTracker(v.access, v.log); err != nil {
		return err
	}
	roster := v.members.Last().Roster
	v.work = workdir.New(v.store, v.access, roster)
	v.room = room.NewLedger(v.store.UsableSpace)
	v.messages = message.NewFactory(v.ctx, v.access, v.members, v.work)
	v.nodes = inode.NewTable()
	v.gate = tree.NewGate(v.store, v.access, v.members, v.log, v.whyReadOnly(o, roster))
	if v.tree, err = tree.New(v.gate, v.nodes, v.messages, v.work); err != nil {
		return err
	}
	v.editor = tree.NewEditor(v.tree)
	v.special = special.NewReader(v.tree, v.log, v.Dir())
	v.sizer = measure.NewSizer(v.ctx, v.tree)
	v.prefetch = prefetch.New(v.ctx, v.tree)
	v.journals = replay.NewIndex(v.ctx, v.tree, v.work, v.members, v.messages, v.log)
	files := openfile.Config{
		Store: v.store, Nodes: v.nodes, Gate: v.gate, Tree: v.tree, Editor: v.editor, Members: v.members, Messages: v.messages,
		Work: v.work, Journals: v.journals, Room: v.room, Log: v.log, VouchingKey: v.access.VouchingKey,
		NoTimers: o.noTimers, JournalFrom: o.journalFrom,
	}
	if v.store.Local() { // on a network filesystem, a wrong guess would cost a download
		files.Prefetched = v.prefetch.Take
	}
	v.files = openfile.NewTable(v.ctx, files)
	v.fs = &vfs.FS{
		Ctx: v.ctx, Nodes: v.nodes, Gate: v.gate, Tree: v.tree, Editor: v.editor, Files: v.files, Journals: v.journals,
		Special: v.special, Sizer: v.sizer, Members: v.members, Messages: v.messages, Room: v.room, Log: v.log,
	}
	v.recovery = recovery.Recoverer{Tree: v.tree, Editor: v.editor, Files: v.files, Journals: v.journals, Messages: v.messages, Work: v.work, Log: v.log}
	return nil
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
	if !roster.Plain && v.store.Forbids(workdir.ControlDir) {
		return "you may not write to " + filepath.Join(v.Dir(), workdir.ControlDir)
	}
	if _, err := roster.Recipients(""); errors.Is(err, keys.ErrNoRecipients) {
		return err.Error()
	}
	return ""
}

// Close stores every open file and releases the vault. The error names each
// file that could not be stored. Only [Vault.Status], [Vault.Conflicts],
// [Vault.Locked] and [Vault.SaveClosed] may run at the same time or afterwards.
func (v *Vault) Close() error { return v.closeOnce() }

func (v *Vault) close() error {
	var errs []error
	if lost, unsaved := v.gate.BeginClosing(), v.files.Unsaved(); lost != nil && len(unsaved) > 0 {
		errs = append(errs, fmt.Errorf("the changes to %q can only go to the old folder: %w", unsaved, lost))
	}
	errs = append(errs, v.files.Close())
	v.stop()
	v.observing.Lock()
	defer v.observing.Unlock()
	v.sizer.Wait()
	v.prefetch.Close()
	v.messages.Wait()
	v.nodes.Close()
	v.work.Close()
	return errors.Join(append(errs, v.store.Close())...)
}
