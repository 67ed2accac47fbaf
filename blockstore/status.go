package blockstore

import (
	"context"
	"io/fs"
	"path"

	"pgpfs/blockstore/internal/check"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/tree"
)

// Dir returns the folder that holds the vault.
func (v *Vault) Dir() string { return v.access.Dir() }

// ReadOnly reports whether the vault cannot be changed, and why.
func (v *Vault) ReadOnly() (reason string, readOnly bool) {
	reason = v.gate.ReadOnly()
	return reason, reason != ""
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

// Status is what a program that uses the vault cannot see for itself.
type Status struct {
	// Unsaved lists the files whose stored message lags behind their content.
	Unsaved []string
	// Conflicts lists the latest conflict copies that this process made.
	Conflicts []string
	// Refusals lists the latest failures to read or store a file, oldest first.
	Refusals []Refusal
}

// Status reports on this process's use of the vault. It never waits for the disk.
func (v *Vault) Status() Status {
	conflicts, refusals := v.log.Latest()
	s := Status{Unsaved: v.files.Unsaved(), Conflicts: conflicts}
	for _, r := range refusals {
		s.Refusals = append(s.Refusals, Refusal(r))
	}
	return s
}

// SaveClosed tries once more to store the files that programs have closed but
// whose save failed. The error names each that is still not stored.
func (v *Vault) SaveClosed() error {
	v.observing.RLock()
	defer v.observing.RUnlock()
	if v.gate.Closing() {
		return nil
	}
	return v.files.SaveClosed()
}

// FailWhenLocked ends the waiting for other processes, now and from now on.
//
// Each process of a machine locks the vault for the moment in which it changes
// a name, and one that is stopped just then keeps the lock. Reading does not
// need it, but a change waits for it without limit. After FailWhenLocked the
// change soon fails with ENOLCK instead, and can be tried again.
func (v *Vault) FailWhenLocked() { v.gate.FailWhenLocked() }

// Locked reports whether another process holds the vault's lock, and whether
// that process is known to be stopped.
func (v *Vault) Locked() (locked, stopped bool) {
	v.observing.RLock()
	defer v.observing.RUnlock()
	if v.ctx.Err() != nil {
		return false, false
	}
	return v.gate.Locked()
}

// Conflicts returns the paths of all conflict copies, ours and sync tools'.
func (v *Vault) Conflicts(ctx context.Context) (paths []string, err error) {
	v.observing.RLock()
	defer v.observing.RUnlock()
	if v.ctx.Err() != nil {
		return nil, fs.ErrClosed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(v.ctx, cancel)()
	v.tree.Walk(ctx, v.tree.Root(), "", tree.Visitor{Listed: func(dir string, l listing.Listing) {
		for _, e := range l.Entries {
			if names.IsConflict(e.Name) {
				paths = append(paths, path.Join(dir, e.Name))
			}
		}
	}})
	return paths, ctx.Err()
}

// IsConflictName reports whether a name, plain or stored, carries the mark of a conflict copy.
func IsConflictName(name string) bool { return names.IsConflict(name) }

// PlaintextWarning looks in the folder of a vault for files that are not
// OpenPGP messages by their names. The vault ignores them, so whatever copies
// the folder copies them in the clear. It needs no key.
//
// It returns a sentence that names a few and counts the rest, or "" if there are
// none. If ctx ends first, that covers the upper levels, and comes with ctx's error.
func PlaintextWarning(ctx context.Context, dir string) (string, error) {
	return check.PlaintextWarning(ctx, dir)
}
