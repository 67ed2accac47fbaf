package blockstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/lineage"
	"pgpfs/blockstore/internal/names"
	"pgpfs/openpgp"
)

// Removing a member changes every hidden name. Somebody who has not heard of
// that yet still edits a file under its old stored name, and a sync tool then
// delivers both. They are a conflict only if neither was made from the other.

// maxVerdicts bounds the pairs of files whose comparison is remembered.
const maxVerdicts = 1 << 14

// A verdict says which of two stored files with one name is needed.
type verdict uint8

const (
	keepBoth    verdict = iota
	keepOldName         // it is an edit of the other
	keepNewName         // it is the same version as the other, or an edit of it
)

// lateEdits finds the files that are stored under both an old and the current name key.
type lateEdits struct {
	v *Vault

	mu       sync.Mutex
	verdicts map[[2]backing.Stamp]verdict
}

// versionAfter returns the version ID for an edit of old, which may be nil.
func (l *lateEdits) versionAfter(n *node, old *version) [16]byte {
	v := l.v
	if old == nil || !old.roster.HideNames || !old.header.Stored {
		return newVersionID()
	}
	known := old.verified
	if known == nil { // it is being overwritten unread
		if v.tree.locked(func() { known = n.verified }); known == nil || known.stamp != old.info.Stamp {
			known = l.peek(old)
		}
	}
	top, err := v.store.Root().Stat(".")
	if known == nil || !known.ours || err != nil {
		return newVersionID()
	}
	// Each copy of the vault is a writer of its own, even if the machine's ID was copied too.
	return lineage.NewWriter(fmt.Sprint(v.work.self.MachineID, v.Dir(), top.Inode)).After(known.label.Version)
}

// peek authenticates m without changing it, or returns nil.
func (l *lateEdits) peek(m *version) *verified {
	ctx, cancel := context.WithTimeout(l.v.ctx, reconcileTimeout)
	defer cancel()
	twin := &version{v: l.v, file: m.file, info: m.info, roster: m.roster}
	if twin.verify(ctx, m.header.Kind, quietly) == nil {
		_ = twin.reader.Close()
	}
	return twin.verified
}

// A storedFile is an entry of an open directory.
type storedFile struct {
	in   *backing.Dir
	name string
}

// judge compares a file under an old name key with its rival. It also returns
// the stamps that its verdict holds for.
func (l *lateEdits) judge(oldName, newName storedFile) (verdict, [2]backing.Stamp) {
	a, errA := l.v.openMessage(oldName.in, oldName.name)
	defer a.close()
	b, errB := l.v.openMessage(newName.in, newName.name)
	defer b.close()
	if errA != nil || errB != nil || !a.header.Stored || !b.header.Stored {
		return keepBoth, [2]backing.Stamp{}
	}
	pair := [2]backing.Stamp{a.info.Stamp, b.info.Stamp}
	l.mu.Lock()
	defer l.mu.Unlock()
	outcome, known := l.verdicts[pair]
	if known {
		return outcome, pair
	}
	outcome, err := compareVersions(l.v.ctx, a, b)
	if err == nil || errors.Is(err, openpgp.ErrCorrupt) {
		if len(l.verdicts) >= maxVerdicts {
			clear(l.verdicts)
		}
		setEntry(&l.verdicts, pair, outcome)
	}
	return outcome, pair
}

func compareVersions(ctx context.Context, oldName, newName *version) (verdict, error) {
	unlocking, cancel := context.WithTimeout(ctx, reconcileTimeout)
	defer cancel()
	kind := newName.header.Kind
	if err := errors.Join(oldName.verify(unlocking, kind, quietly), newName.verify(unlocking, kind, quietly)); err != nil || !oldName.ours || !newName.ours {
		return keepBoth, err
	}
	outcome, winner := keepNewName, newName
	switch a, b := oldName.label.Version, newName.label.Version; {
	case a == b || lineage.Descends(b, a):
	case lineage.Descends(a, b):
		outcome, winner = keepOldName, oldName
	default:
		return keepBoth, nil
	}
	if err := winner.check(ctx); err != nil { // a damaged file must not displace a whole one
		return keepBoth, err
	}
	return outcome, nil
}

// hideOutdated is for a vault that cannot be changed. It drops from a listing of
// dir the files that settle would remove there.
func (l *lateEdits) hideOutdated(dir *backing.Dir, codec *names.Codec, entries []entry) []entry {
	outdated := map[string]bool{}
	for _, e := range entries {
		if e.stale && !e.isDir {
			target, _ := codec.Reencrypt(e.stored, false, sidecarsOf(dir))
			if _, err := dir.Stat(target.Name); err != nil {
				continue
			}
			switch outcome, _ := l.judge(storedFile{dir, e.stored}, storedFile{dir, target.Name}); outcome {
			case keepOldName:
				outdated[target.Name] = true
			case keepNewName:
				outdated[e.stored] = true
			case keepBoth:
			}
		}
	}
	return slices.DeleteFunc(entries, func(e entry) bool { return outdated[e.stored] })
}

// standIn is for a vault that cannot be changed. It returns the stored name that
// a listing gives for name, unless that is the canonical one.
func (l *lateEdits) standIn(n *node, dir *backing.Dir, name string, codec *names.Codec) string {
	x := l.v.indexOf(n)
	if !x.isRecent(codec) {
		_, _, _ = l.v.scan(n, dir, codec) // a name may be looked up where none may be listed
	}
	stored, _ := x.alias(name, codec)
	return stored
}

// notice comes before a look into the directory n, and settles what has arrived
// there. It is for readers, so it does nothing while the vault is locked.
func (l *lateEdits) notice(n *node) {
	v := l.v
	codec := v.lastView().codec
	if !codec.HasOldKeys() || v.readOnly != "" {
		return
	}
	x := v.indexOf(n)
	if !x.isRecent(codec) {
		_, _, _ = v.list(n) // the caller meets the error too
	}
	if x.takeContested() && !v.writers.Taken() && l.settle(n) == nil { // else both stay
		_, _, _ = v.list(n)
		x.takeContested() // those that remain are conflicts
	}
}

// settle leaves one of each pair in the directory n that is no conflict. It
// renames nothing else: a sync tool may be about to do so.
func (l *lateEdits) settle(n *node) error {
	v := l.v
	v.namespace.RLock()
	dir, err := v.openDir(n)
	v.namespace.RUnlock()
	if err != nil {
		return err
	}
	defer dir.Close()
	return l.settleBetween(v.freshView().codec, dir, dir, 0)
}

// settleBetween settles the entries of from against their rivals in to, which
// is the same directory or the one that has taken over its name.
func (l *lateEdits) settleBetween(codec *names.Codec, from, to *backing.Dir, depth int) error {
	listed, err := from.Entries()
	errs := []error{err}
	for _, e := range listed {
		target, stale := codec.Reencrypt(e.Name, e.IsDir, sidecarsOf(from))
		if !stale && from == to || !names.InTree(e.Name, e.IsDir) {
			continue
		}
		oldName, newName := storedFile{from, e.Name}, storedFile{to, target.Name}
		switch rival, err := to.Stat(target.Name); {
		case err != nil:
		case e.IsFile && rival.IsFile():
			errs = append(errs, l.settleFiles(oldName, newName))
		case e.IsDir && rival.IsDir() && depth < maxDepth:
			errs = append(errs, l.settleDirs(codec, oldName, newName, depth))
		}
	}
	return unlessVanished(errors.Join(errs...))
}

func (l *lateEdits) settleFiles(oldName, newName storedFile) error {
	outcome, stamps := l.judge(oldName, newName)
	if outcome == keepBoth {
		return nil
	}
	// A sync tool need not have made the one that stays durable.
	winner := newName
	if outcome == keepOldName {
		winner = oldName
	}
	file, err := winner.in.Open(winner.name)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := errors.Join(file.Sync(), winner.in.Sync()); err != nil {
		return err
	}
	unlock, err := l.v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	a, errA := oldName.in.Stat(oldName.name)
	b, errB := newName.in.Stat(newName.name)
	if err := errors.Join(errA, errB); err != nil || stamps != [2]backing.Stamp{a.Stamp, b.Stamp} {
		return err
	}
	if outcome == keepNewName {
		return oldName.in.Remove(oldName.name)
	}
	return oldName.in.Rename(oldName.name, newName.in, newName.name, backing.Replace)
}

// settleDirs also removes the old directory, if that has emptied it.
func (l *lateEdits) settleDirs(codec *names.Codec, oldName, newName storedFile, depth int) error {
	from, err := oldName.in.OpenDir(oldName.name)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := newName.in.OpenDir(newName.name)
	if err != nil {
		return err
	}
	defer to.Close()
	if err := l.settleBetween(codec, from, to, depth+1); err != nil {
		return err
	}
	unlock, err := l.v.lockToChange()
	if err != nil {
		return err
	}
	defer unlock()
	left, err := from.Entries()
	if err != nil || slices.ContainsFunc(left, func(e backing.Entry) bool { return !names.IsSidecar(e.Name) }) {
		return err
	}
	for _, e := range left {
		if err := from.Remove(e.Name); err != nil {
			return err
		}
	}
	return oldName.in.Rmdir(oldName.name)
}
