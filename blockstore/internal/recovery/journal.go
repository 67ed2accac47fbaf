package recovery

import (
	"cmp"
	"context"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/workdir"
)

// recoverJournal stores the content that a journal or rescue file holds, and returns where.
func (r Recoverer) recoverJournal(ctx context.Context, name workdir.File) (at string, err error) {
	j := r.Journals.Read(name)
	if backing.Missing(j.Err) { // opening its file has folded it
		return "", nil
	}
	if j.Err != nil {
		return j.Last.Path, j.Err
	}
	if j.Saves > 0 {
		if at, err = r.store(ctx, j); err != nil {
			return j.Last.Path, err
		}
	}
	return at, r.Journals.Retire(j.Superseded())
}

func (r Recoverer) store(ctx context.Context, j *replay.Journal) (string, error) {
	target := r.Journals.FindTarget(ctx, j)
	defer target.Close()
	switch {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case target.Includes: // but perhaps not durably
		return target.Node.Path(), r.Tree.SyncAll()
	case target.Shows:
		return target.Node.Path(), r.Files.Fold(ctx, target.Node, j)
	}
	base, err := r.Journals.OpenBase(ctx, j, target)
	if j.Name.Role == workdir.Ending && r.Work.OnThisMachine(j.Name) && j.Name.Place == workdir.InVault && backing.Missing(err) {
		return "", nil // the stream was stored or given up
	}
	if err != nil {
		return "", err
	}
	defer base.Close()
	wanted, at := r.Journals.PathBeside(j, target)
	at, err = r.Files.Restore(ctx, at, openfile.Recovered{Base: base, Journal: j, Like: cmp.Or(target.Message, base)})
	if err == nil && at != wanted {
		r.Log.Conflict(wanted, at)
	}
	return at, err
}
