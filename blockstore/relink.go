package blockstore

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"path"
	"slices"
	"strings"

	"pgpfs/blockstore/internal/backing"
)

// A stored file is never changed once it is in the tree, because a snapshot
// outside the vault may be a hard link to it. Its successor takes over each of
// its names in the tree instead. docs/format.md gives the order, under "Intents".

// A relinker gives the names of one stored file to another. Its methods need the
// namespace locked.
type relinker struct {
	*workspace
	dir *backing.Dir // the work directory
}

// storedNames returns the stored paths of all names of n, whose entry is at s.
// It needs the namespace locked.
func (v *Vault) storedNames(n *node, s spot) ([]string, error) {
	var links []link
	v.tree.locked(func() { links = append(slices.Clone(n.links), s.link) })
	var likely []string
	for _, l := range links {
		if dir, ok := v.tree.storedPath(l.dir); ok {
			likely = append(likely, path.Join(dir, l.stored))
		}
	}
	return v.work.links.Names(s.info, likely)
}

// supersede puts next, which is in the directory work, in place of the stored
// file of n at s, under all its names. It needs the namespace locked.
func (v *Vault) supersede(n *node, s spot, work *backing.Dir, next *backing.Temp) error {
	if s.info.Links > 1 {
		paths, err := v.storedNames(n, s)
		if err != nil {
			return err
		}
		if len(paths) > 1 {
			return relinker{v.work, work}.replace(s, paths, next)
		}
	}
	return keepingMtime(s.in, func() error { return next.Install(s.in, s.stored, backing.Replace) })
}

// replace durably gives next the paths, which are those of the file at old.
func (r relinker) replace(old spot, paths []string, next *backing.Temp) error {
	start, err := old.in.ReadFile(old.stored, headSize)
	if err != nil {
		return err
	}
	oldHead := headOf(start)
	intent := r.newFile(r.uniqueTag()+"-"+hex.EncodeToString(oldHead[:]), roleIntent)
	base := intent.as(roleBase)
	if err := next.Sync(); err != nil {
		return err
	}
	if err := r.keep(old, base); err != nil {
		return err
	}
	if err = next.Install(r.dir, intent.name(), backing.NoReplace); err == nil {
		err = r.dir.Sync()
	}
	if err == nil {
		if err = r.spread(intent, paths); err != nil && r.spread(base, paths) != nil {
			return err // the names have parted, until the next Open finishes the intent
		}
	}
	if removeErr := r.dir.Remove(intent.name()); removeErr == nil || backing.Missing(removeErr) {
		_ = r.dir.Remove(base.name()) // else the next Open does
	}
	if info, statErr := next.Stat(); err == nil && statErr == nil {
		r.links.Made(info, paths)
	}
	return err
}

// keep links the file at s as a work file.
func (r relinker) keep(s spot, as workFile) error {
	err := s.in.Link(s.stored, r.dir, as.name())
	if err == nil {
		r.links.Changed(s.info, 1, 0)
	}
	return err
}

// spread durably makes each of the paths a link to a work file.
func (r relinker) spread(from workFile, paths []string) error {
	for i, at := range paths {
		dir, name, err := r.store.OpenParent(at)
		if err != nil {
			return err
		}
		temp := r.newFile(r.uniqueTag(), roleTemp).name()
		if err = r.dir.Link(from.name(), r.dir, temp); err == nil {
			err = keepingMtime(dir, func() error { return r.dir.Rename(temp, dir, name, backing.Replace) })
			_ = r.dir.Remove(temp) // it stays if the name already led to that file
		}
		if lastInDir := i+1 == len(paths) || path.Dir(paths[i+1]) != path.Dir(at); err == nil && lastInDir {
			err = dir.Sync()
		}
		if dir.Close(); err != nil {
			return err
		}
	}
	return nil
}

// errSnapshot means that a stored file also has a link outside the vault, so
// that its mode, owner and times must stay as they are.
var errSnapshot = errors.New("the stored file is part of a snapshot")

// checkOwn fails with errSnapshot unless all links of the entry at s are the
// vault's. It needs the namespace locked.
func (v *Vault) checkOwn(n *node, s spot) error {
	if !s.info.IsFile() || s.info.Links == 1 {
		return nil
	}
	paths, err := v.storedNames(n, s)
	if err == nil && uint32(len(paths))+v.work.workLinks(s.info) < s.info.Links {
		return errSnapshot
	}
	return err
}

// leaveSnapshot replaces the stored file of n with a copy. It does nothing if
// that file is replaced meanwhile.
func (v *Vault) leaveSnapshot(n *node) error {
	old, err := v.openVersion(n)
	if err != nil {
		return err
	}
	defer old.close()
	work, temp, err := v.work.copyOf(old)
	if err != nil {
		return err
	}
	defer work.Close()
	defer temp.Close()

	unlock, err := v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	s, err := v.locate(n)
	if err != nil {
		return unlessVanished(err)
	}
	defer s.in.Close()
	if s.info.Stamp != old.info.Stamp {
		return nil
	}
	if err := v.supersede(n, s, work, temp); err != nil {
		return err
	}
	copied, err := temp.Stat()
	if err != nil {
		return err
	}
	defer v.tree.lock()()
	if n.nameSynced = false; n.inode != 0 {
		v.tree.shareLocked(n, copied.Inode)
	}
	if n.stamp == s.info.Stamp {
		n.restamp(copied.Stamp)
	}
	return nil
}

// copyOf returns a durable copy of a stored message, as createTemp does an empty file.
func (w *workspace) copyOf(m *version) (*backing.Dir, *backing.Temp, error) {
	work, temp, err := w.createTemp()
	if err != nil {
		return nil, nil, err
	}
	if err = temp.CopyFrom(m.file, m.info.Size); err == nil {
		err = temp.Finish()
	}
	if info := m.info; err == nil {
		err = errors.Join(temp.SetMeta(backing.Meta{Perm: info.Perm(), UID: info.UID, GID: info.GID, Atime: info.Atime, Mtime: info.Mtime()}), temp.Sync())
	}
	if err != nil {
		temp.Close()
		work.Close()
		return nil, nil, err
	}
	return work, temp, nil
}

// copyToWork makes a durable copy of a stored message.
func (v *Vault) copyToWork(m *version, to workFile) error {
	work, temp, err := v.work.copyOf(m)
	if err != nil {
		return err
	}
	defer work.Close()
	defer temp.Close()
	return temp.Install(work, to.name(), backing.Replace)
}

// recoverIntent finishes the replacing of a file with several names. The file
// is known by how it starts, since it may have been renamed or copied.
func (v *Vault) recoverIntent(ctx context.Context, work *backing.Dir, f workFile) (at string, err error) {
	intent, err := v.openMessage(work, f.name())
	if err != nil {
		return "", err
	}
	defer intent.close()
	if err := intent.verify(ctx, intent.header.Kind, fully); err != nil {
		return "", err
	}
	// Anybody can put a message here, and it may be about to be encrypted to all members.
	if !intent.roster.Plain && (!intent.ours || int(intent.label.Kind) >= len(formats)) {
		return "", errForeign
	}
	if err := intent.check(ctx); err != nil {
		return "", err
	}
	start := make([]byte, min(headSize, intent.info.Size))
	if _, err := intent.file.ReadAt(start, 0); err != nil {
		return "", err
	}
	base, err := work.Stat(f.as(roleBase).name())
	if err != nil && !backing.Missing(err) {
		return "", err
	}
	var errs []error
	v.eachFile(ctx, v.tree.root, func(n *node, path string) {
		m, err := v.openVersion(n)
		if err != nil {
			errs = append(errs, unlessVanished(err))
			return
		}
		defer m.close()
		theirs := make([]byte, len(start))
		_, _ = m.file.ReadAt(theirs, 0) // a short file is no match
		begun, old := bytes.Equal(theirs, start), strings.HasSuffix(f.tag, "-"+hex.EncodeToString(m.head[:]))
		if !begun && !old {
			return
		}
		// A whole file that is not the base is done, or a mere copy. A torn one is
		// from the first release, which copied an intent over its file.
		if at = path; !old || m.info.Inode != base.Inode {
			if err = m.verify(ctx, n.kind(), fully); err == nil {
				err = m.check(ctx)
			}
			if err == nil || isSystemError(err) || ctx.Err() != nil {
				errs = append(errs, err)
				return
			}
		}
		errs = append(errs, v.finishIntent(n, m.info, relinker{v.work, work}, f))
	})
	if at == "" && errors.Join(errs...) == nil && ctx.Err() == nil { // the file was removed or replaced
		if !intent.ours {
			return "", errors.New("its file is gone")
		}
		at, err = v.restoreAs("recovered-"+hex.EncodeToString(intent.label.Version[:4]), intent, func(*file) error { return nil })
	}
	if err = errors.Join(append(errs, err, ctx.Err(), v.store.Sync())...); err != nil {
		return at, err
	}
	if err := work.Remove(f.name()); err != nil {
		return at, err
	}
	return at, unlessVanished(work.Remove(f.as(roleBase).name()))
}

// finishIntent gives an intent the names of n, if its stored file is still old.
func (v *Vault) finishIntent(n *node, old backing.Info, r relinker, intent workFile) error {
	unlock, err := v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	s, err := v.locate(n)
	if err != nil {
		return err
	}
	defer s.in.Close()
	if s.info.Inode != old.Inode {
		return errChanged
	}
	paths, err := v.storedNames(n, s)
	if err != nil {
		return err
	}
	return r.spread(intent, paths)
}
