package blockstore

import (
	"errors"
	"fmt"

	"pgpfs/blockstore/internal/backing"
)

// SaveClosed tries once more to store the files that programs have closed but
// whose save failed. The error names each that is still not stored.
func (v *Vault) SaveClosed() error {
	v.observing.RLock()
	defer v.observing.RUnlock()
	if v.closing.Load() {
		return nil
	}
	var errs []error
	for _, open := range v.tree.openFiles() {
		if _, err := v.withFile(open.node, func(f *file) error {
			// A program's last close returns before its handle is released.
			if f.state != dirty || f.isIncomplete() || f.writers > 0 && !f.saveFailed {
				return nil
			}
			return f.save(saving{whole: true})
		}); err != nil {
			errs = append(errs, fmt.Errorf("%s is not stored: %w", open.path(), err))
		}
	}
	return errors.Join(errs...)
}

// SyncDir makes a directory's entries survive a power cut.
func (v *Vault) SyncDir(id NodeID) error {
	n, err := v.tree.directory(id)
	if err != nil || v.readOnly != "" {
		return err
	}
	for _, child := range v.tree.pendingIn(n) {
		if _, err := v.withFile(child, func(f *file) error { return f.save(saving{durable: true}) }); err != nil {
			return err
		}
	}
	return storageError(errors.Join(v.syncDir(n), v.syncNode(n)))
}

func (v *Vault) syncDir(n *node) error {
	v.namespace.RLock()
	dir, err := v.openDir(n)
	v.namespace.RUnlock()
	if backing.Missing(err) {
		return nil
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// syncNode makes the stored entry of n durable, with the names that lead to it.
func (v *Vault) syncNode(n *node) error {
	for n != nil && v.readOnly == "" {
		var name, entry bool
		var changes uint64
		v.tree.locked(func() { name, entry, changes = n.nameSynced, n.entrySynced, n.changes })
		if !name || !entry {
			if err := v.syncEntry(n, !entry); err != nil {
				return err
			}
		}
		v.tree.locked(func() {
			if n.changes == changes {
				n.nameSynced, n.entrySynced = true, true
			}
			n = n.someLink().dir
		})
	}
	return nil
}

// syncEntry syncs the directory that holds n, and if asked n itself.
func (v *Vault) syncEntry(n *node, content bool) error {
	v.namespace.RLock()
	s, err := v.locate(n)
	if err != nil {
		v.namespace.RUnlock()
		if backing.Missing(err) {
			err = nil
		}
		return err
	}
	defer s.in.Close()
	var file *backing.File
	if content {
		file, err = s.in.Open(s.stored)
	}
	v.namespace.RUnlock()
	if file != nil {
		defer file.Close()
		err = file.Sync()
	}
	if err != nil {
		return err
	}
	return s.in.Sync()
}
