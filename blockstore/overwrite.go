package blockstore

import (
	"encoding/hex"
	"errors"

	"pgpfs/blockstore/internal/backing"
)

// overwrite copies r.next over a stored file with several names. The message
// is first made durable as an intent, from which the next Open can finish the
// copy, and which is also what readers of r.next go on using.
func (v *Vault) overwrite(target *backing.File, r replacement) error {
	defer target.Close()
	target.Lock()
	old := &version{v: v, file: target}
	if err := old.readHeader(); err != nil {
		return err
	}
	// Another process may have overwritten it while we waited for the lock.
	if err := v.askAgain(r); err != nil {
		return err
	}
	if err := errors.Join(v.detachBases(old, r.ownBase), target.Reserve(r.next.info.Size), r.next.file.Sync()); err != nil {
		return err
	}
	work := r.next.draft.work
	intent := v.work.newFile(v.work.uniqueTag()+"-"+hex.EncodeToString(old.head[:]), roleIntent).name()
	if err := r.next.draft.temp.Install(work, intent, backing.NoReplace); err != nil {
		return err
	}
	if err := work.Sync(); err != nil {
		return errors.Join(err, work.Remove(intent))
	}
	if copyOver(target, r.next.file) != nil {
		if err := copyOver(target, r.next.file); err != nil { // the file is torn until this succeeds
			return err
		}
	}
	v.namespace.Lock()
	r.sync = true
	v.installed(r, target)
	v.namespace.Unlock()
	_ = work.Remove(intent) // else the next Open finds it done
	return nil
}

func (v *Vault) askAgain(r replacement) error {
	v.namespace.RLock()
	defer v.namespace.RUnlock()
	s, err := v.locate(r.node)
	if backing.Missing(err) { // the name is gone, but the others remain
		return nil
	}
	if err != nil {
		return err
	}
	defer s.in.Close()
	return r.stillThere(s)
}

// copyOver durably gives dst the bytes and times of src.
func copyOver(dst, src *backing.File) error {
	from, err := src.Stat()
	if err != nil {
		return err
	}
	to, err := dst.Stat()
	if err != nil {
		return err
	}
	if err := dst.CopyFrom(src, from.Size); err != nil {
		return err
	}
	if err := dst.Truncate(from.Size); err != nil {
		return err
	}
	if err := dst.SetMeta(backing.Meta{Perm: to.Perm(), UID: to.UID, GID: to.GID, Atime: from.Atime, Mtime: from.Mtime()}); err != nil {
		return err
	}
	return dst.Sync()
}

// detachBases gives other processes' journals their own copy of a stored file
// that is about to be overwritten.
func (v *Vault) detachBases(old *version, except workFile) error {
	var errs []error
	err := v.work.eachBaseOf(old.info, func(_ *backing.Dir, base workFile) {
		if base != except {
			errs = append(errs, v.copyToWork(old, base))
		}
	})
	return errors.Join(append(errs, err)...)
}

// copyToWork makes a durable copy of a stored message.
func (v *Vault) copyToWork(m *version, to workFile) error {
	work, temp, err := v.work.createTemp()
	if err != nil {
		return err
	}
	defer work.Close()
	defer temp.Close()
	if err := temp.CopyFrom(m.file, m.info.Size); err != nil {
		return err
	}
	if err := errors.Join(temp.Finish(), temp.Sync()); err != nil {
		return err
	}
	return temp.Install(work, to.name(), backing.Replace)
}
