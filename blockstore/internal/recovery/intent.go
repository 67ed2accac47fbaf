package recovery

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
)

// recoverIntent finishes the replacing of a file with several names. The file
// is known by how it starts, since it may have been renamed or copied.
func (r Recoverer) recoverIntent(ctx context.Context, f workdir.File) (at string, err error) {
	intent, err := r.openIntent(ctx, f)
	if err != nil {
		return "", err
	}
	defer intent.Close()
	start := make([]byte, min(message.HeaderHashSize, intent.Info.Size))
	if _, err := intent.File.ReadAt(start, 0); err != nil {
		return "", err
	}
	work, err := r.Work.Open(f.Place)
	if err != nil {
		return "", err
	}
	defer work.Close()
	base, err := work.Stat(f.Companion().Name())
	if err != nil && !backing.Missing(err) {
		return "", err
	}
	var errs []error
	r.Tree.EachFile(ctx, func(n *inode.Node, path string) bool {
		m, err := r.Tree.OpenMessage(n)
		if err != nil {
			errs = append(errs, report.UnlessVanished(err))
			return true
		}
		defer m.Close()
		theirs := make([]byte, len(start))
		_, _ = m.File.ReadAt(theirs, 0) // a short file is no match
		begun, old := bytes.Equal(theirs, start), tree.IntentReplaces(f, m.HeaderHash)
		if !begun && !old {
			return true
		}
		// A whole file that is not the base is done, or a mere copy. A torn one is
		// from the first release, which copied an intent over its file.
		if at = path; !old || m.Info.Inode != base.Inode {
			if err = m.Verify(ctx, n.Kind(), message.MayPrompt); err == nil {
				err = m.Check(ctx)
			}
			if err == nil || report.IsSystemError(err) || ctx.Err() != nil {
				errs = append(errs, err)
				return true
			}
		}
		errs = append(errs, r.Editor.FinishIntent(n, m.Info, work, f))
		return true
	})
	if at == "" && errors.Join(errs...) == nil && ctx.Err() == nil { // the file was removed or replaced
		if !intent.Ours {
			return "", errors.New("its file is gone")
		}
		at, err = r.Files.Restore(ctx, "recovered-"+hex.EncodeToString(intent.Label.Version[:4]), openfile.Recovered{Base: intent, Like: intent})
	}
	if err = errors.Join(append(errs, err, ctx.Err(), r.Tree.SyncAll())...); err != nil {
		return at, err
	}
	return at, r.Work.RemoveWithCompanion(f)
}

func (r Recoverer) openIntent(ctx context.Context, f workdir.File) (*message.Stored, error) {
	intent, err := r.Messages.OpenWorkFile(f)
	if err == nil {
		err = intent.Verify(ctx, intent.Header.Kind, message.MayPrompt)
	}
	// Anybody can put a message here, and it may be about to be encrypted to all members.
	if err == nil && !intent.Roster.Plain && (!intent.Ours || !inode.InTree(intent.Label.Kind)) {
		err = report.ErrForeign
	}
	if err == nil {
		err = intent.Check(ctx)
	}
	if err != nil {
		intent.Close()
		return nil, err
	}
	return intent, nil
}
