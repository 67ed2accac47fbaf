package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"syscall"

	"pgpfs/blockstore/internal/backing"
)

// recoverJournal stores the content that a journal or rescue file holds: in its
// file if that has not gone another way meanwhile, and otherwise beside it.
func (v *Vault) recoverJournal(ctx context.Context, name workFile) (at string, err error) {
	v.journals.stale.Store(true)
	j := v.readJournal(&foundJournal{name: name})
	if backing.Missing(j.err) { // opening another file has folded it
		return "", nil
	}
	if j.err != nil {
		return j.Last.Path, j.err
	}
	if j.Saves > 0 {
		if at, err = v.fold(ctx, j); err != nil {
			return j.Last.Path, err
		}
	}
	if backing.Missing(v.readJournal(j).err) {
		return at, nil
	}
	return at, v.retire(j.superseded())
}

func (v *Vault) fold(ctx context.Context, j *foundJournal) (string, error) {
	target := v.findJournalTarget(ctx, j)
	defer target.close()
	switch {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case target.includes: // but perhaps not durably
		return v.tree.path(target.node), v.store.Sync()
	case target.shows:
		return v.tree.path(target.node), v.foldInPlace(ctx, j, target.node)
	}
	base, err := v.openJournalBase(ctx, j, target)
	if j.name.role == roleEnding && j.name.place == inVault && backing.Missing(err) { // the stream was stored or given up
		return "", nil
	}
	if err != nil {
		return "", err
	}
	defer base.close()
	return v.storeBeside(ctx, j, base, target)
}

// foldInPlace leaves the file open, to be tried again, if it cannot be rewritten now.
func (v *Vault) foldInPlace(ctx context.Context, j *foundJournal, n *node) error {
	h, err := v.OpenFile(ctx, n.id, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer h.Close()
	f := h.f
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.replayed == nil || f.replayed.name != j.name {
		return errChanged
	}
	f.adopt()
	if err := f.save(saving{whole: true, durable: true}); err != nil || f.state == clean {
		return err
	}
	return fmt.Errorf("pgpfs shows its changes, but gpg does not until the file can be rewritten: %w", f.foldErr)
}

// besidePath returns where the content of a journal goes if not into its file.
// A journal in the vault may be an old one that a sync tool has brought back, so
// it never takes the name of a file that has been deleted.
func (v *Vault) besidePath(j *foundJournal, target journalTarget) (wanted, at string) {
	wanted = cmp.Or(j.Last.Path, "recovered-"+j.name.tag[:8])
	if target.node != nil {
		wanted = v.tree.path(target.node)
	}
	if j.name.place == inStateDir && j.Base == [16]byte{} {
		n, err := v.resolve(wanted)
		if errors.Is(err, syscall.ENOENT) {
			return wanted, wanted
		} else if err == nil {
			v.release(n)
		}
	}
	dir, name := path.Split(wanted)
	return wanted, dir + conflictName(name)
}

func (v *Vault) storeBeside(ctx context.Context, j *foundJournal, base *version, target journalTarget) (string, error) {
	wanted, at := v.besidePath(j, target)
	like := cmp.Or(target.message, base)
	if like == nil {
		owner := processOwner()
		like = &version{info: backing.Info{Mode: 0o600, UID: owner.UID, GID: owner.GID}, verified: &verified{}}
	}
	at, err := v.restoreAs(at, like, func(f *file) error {
		f.content.Close()
		if f.content = v.overlays.New(nil, 0); base != nil {
			f.content = v.overlays.New(base, base.size)
		}
		if j.name.role != roleEnding {
			if err := v.replay(ctx, j, f.content); err != nil {
				return err
			}
		}
		f.changed(false)
		f.position = j.Position
		v.tree.locked(func() { f.node.attr.Mtime = j.Last.Mtime })
		return nil
	})
	if err == nil && at != wanted {
		v.reportConflict(wanted, at)
	}
	return at, err
}
