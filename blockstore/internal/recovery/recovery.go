// Package recovery finishes or clears what a crash left in the work directory.
//
// A journal or rescue file is stored in its file, or beside it if the file has been
// replaced since (journal.go). If a save of a hard-linked file stopped halfway, the
// remaining names get the new version too (intent.go). Temporary files are removed.
// Each step is an ordinary save followed by a removal, so recovery can itself be
// interrupted and run again.
package recovery

import (
	"context"
	"fmt"
	"slices"

	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
)

// A Recoverer recovers the leftovers of one vault. Set all fields.
type Recoverer struct {
	Tree     *tree.Tree
	Editor   *tree.Editor
	Files    *openfile.Table
	Journals *replay.Index
	Messages *message.Factory
	Work     *workdir.Dir
	Log      *report.Log
}

// WarnOfIntents is for a vault that is open read-only, where recovery cannot run.
func (r Recoverer) WarnOfIntents() {
	if ours, _, _ := r.Work.Leftovers(); slices.ContainsFunc(ours, func(f workdir.File) bool { return f.Role == workdir.Intent }) {
		r.Log.Warn("changes saved before a crash are not shown until the vault is opened for writing, or after `" + r.Log.Command("fsck --repair") + "`")
	}
}

// Run recovers this machine's leftovers, and with takeOver the unfinished saves
// of others too. It returns what it met.
func (r Recoverer) Run(ctx context.Context, takeOver bool) (met []report.Problem) {
	if ours, others, err := r.Work.Leftovers(); err == nil && len(ours) == 0 && (!takeOver || len(others) == 0) {
		return nil
	}
	var files, others []workdir.File
	unlock, err := r.Work.LockRecovery()
	if err == nil {
		defer unlock()
		files, others, err = r.Work.Leftovers()
	}
	if err != nil {
		r.Log.Failure("", "cannot look for leftovers", err)
		return []report.Problem{r.Log.Problem("", err)}
	}
	if takeOver {
		files = append(files, slices.DeleteFunc(others, func(f workdir.File) bool { return !f.HoldsChanges() })...)
	}
	for _, f := range files {
		if f.Role != workdir.Damaged {
			met = append(met, r.recover(ctx, f))
		}
	}
	return met
}

// TakeOverFrom recovers the journals that a member has written, on whichever machine.
// Once that member's signature no longer counts, nobody could read them.
func (r Recoverer) TakeOverFrom(ctx context.Context, writer keys.Member) (met []report.Problem) {
	found, err := r.Journals.All()
	if err != nil {
		return []report.Problem{r.Log.Problem("", err)}
	}
	for _, j := range found {
		if j.Writer.Fingerprint == writer.Fingerprint && !r.Work.InUse(j.Name) {
			met = append(met, r.recover(ctx, j.Name))
		}
	}
	return met
}

func (r Recoverer) recover(ctx context.Context, f workdir.File) report.Problem {
	p := report.Problem{Kind: report.KindJournal, Detail: "changes saved before a crash", Repaired: true}
	var err error
	switch {
	case f.Role == workdir.Intent:
		p.Path, err = r.recoverIntent(ctx, f)
	case f.IsJournal():
		p.Path, err = r.recoverJournal(ctx, f)
	default:
		p.Kind, p.Detail, err = report.KindLeftover, "temporary file "+f.Name(), r.Work.Remove(f)
	}
	if err != nil {
		r.Log.Failure(p.Path, "cannot recover "+f.Name(), err)
		p.Detail, p.Repaired = fmt.Sprintf("%s: kept %s, which cannot be recovered: %v", p.Detail, f.Name(), err), false
	} else if p.Path != "" {
		r.Log.Info("recovered "+p.Detail, "path", p.Path)
	}
	return p
}
