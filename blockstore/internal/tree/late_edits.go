package tree

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/lineage"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/report"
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
	t *Tree

	mu       sync.Mutex
	verdicts map[[2]backing.Stamp]verdict
}

// VersionAfter returns the version ID for an edit of old, the stored message of n, which may be nil.
func (e *Editor) VersionAfter(n *inode.Node, old *message.Stored) [16]byte {
	if old != nil && old.Roster.HideNames {
		if known := peekOurs(n, old); known != nil {
			return e.VersionFrom(known.Label.Version)
		}
	}
	return message.NewVersionID()
}

// VersionFrom returns a new version ID that descends from earlier.
func (e *Editor) VersionFrom(earlier [16]byte) [16]byte {
	t := e.t
	top, err := t.store.Root().Stat(".")
	if err != nil {
		return message.NewVersionID()
	}
	// Each copy of the vault is a writer of its own, even if the machine's ID was copied too.
	return lineage.NewWriter(fmt.Sprint(t.work.MachineID(), t.gate.dir, top.Inode)).After(earlier)
}

// A storedFile is an entry of an open directory.
type storedFile struct {
	in   *backing.Dir
	name string
}

// judge compares a file under an old name key with its rival. It also returns
// the stamps that its verdict holds for.
func (l *lateEdits) judge(oldName, newName storedFile) (verdict, [2]backing.Stamp) {
	a, err := l.t.messages.Open(oldName.in, oldName.name)
	if err != nil {
		return keepBoth, [2]backing.Stamp{}
	}
	defer a.Close()
	b, err := l.t.messages.Open(newName.in, newName.name)
	if err != nil {
		return keepBoth, [2]backing.Stamp{}
	}
	defer b.Close()
	if !a.Header.Stored || !b.Header.Stored {
		return keepBoth, [2]backing.Stamp{}
	}
	pair := [2]backing.Stamp{a.Info.Stamp, b.Info.Stamp}
	l.mu.Lock()
	defer l.mu.Unlock()
	outcome, known := l.verdicts[pair]
	if known {
		return outcome, pair
	}
	outcome, err = compareVersions(a, b)
	if err == nil || errors.Is(err, openpgp.ErrCorrupt) {
		if l.verdicts == nil || len(l.verdicts) >= maxVerdicts {
			l.verdicts = map[[2]backing.Stamp]verdict{}
		}
		l.verdicts[pair] = outcome
	}
	return outcome, pair
}

func compareVersions(oldName, newName *message.Stored) (verdict, error) {
	kind := newName.Header.Kind
	if err := errors.Join(oldName.VerifyBriefly(kind), newName.VerifyBriefly(kind)); err != nil || !oldName.Ours || !newName.Ours {
		return keepBoth, err
	}
	outcome, winner := keepNewName, newName
	switch a, b := oldName.Label.Version, newName.Label.Version; {
	case a == b || lineage.Descends(b, a):
	case lineage.Descends(a, b):
		outcome, winner = keepOldName, oldName
	default:
		return keepBoth, nil
	}
	if err := winner.Check(context.Background()); err != nil { // a damaged file must not displace a whole one
		return keepBoth, err
	}
	return outcome, nil
}

// hideOutdated is for a vault that cannot be changed. It drops from a listing of
// dir the files that resolve would remove there.
func (l *lateEdits) hideOutdated(dir *backing.Dir, codec *names.Codec, entries []listing.Entry) []listing.Entry {
	outdated := map[string]bool{}
	for _, e := range entries {
		if e.Stale && !e.IsDir {
			target, _ := codec.Reencrypt(e.Stored, false, listing.SidecarsOf(dir))
			if _, err := dir.Stat(target.Name); err != nil {
				continue
			}
			switch outcome, _ := l.judge(storedFile{dir, e.Stored}, storedFile{dir, target.Name}); outcome {
			case keepOldName:
				outdated[target.Name] = true
			case keepNewName:
				outdated[e.Stored] = true
			case keepBoth:
			}
		}
	}
	return slices.DeleteFunc(entries, func(e listing.Entry) bool { return outdated[e.Stored] })
}

// standIn is for a vault that cannot be changed. It returns the stored name that
// a listing gives for name, unless that is the canonical one.
func (l *lateEdits) standIn(n *inode.Node, dir *backing.Dir, name string, codec *names.Codec) string {
	x := n.Index()
	if !x.IsRecent(codec) {
		_, _ = l.t.scan(n, dir, codec) // a name may be looked up where none may be listed
	}
	stored, _ := x.Alias(name, codec)
	return stored
}

// NoticeLateEdits comes before a program looks into the directory n, and resolves what has arrived
// there. It is for readers, so it does nothing while the vault is locked.
func (t *Tree) NoticeLateEdits(n *inode.Node) {
	codec := t.members.Last().Codec
	if !codec.HasOldKeys() || t.gate.readOnly != "" {
		return
	}
	x := n.Index()
	if !x.IsRecent(codec) {
		_, _ = t.List(n) // the caller meets the error too
	}
	if x.TakeContested() && !t.gate.writers.Taken() && t.lateEdits.resolve(n) == nil { // else both stay
		_, _ = t.List(n)
		x.TakeContested() // those that remain are conflicts
	}
}

// resolve leaves one of each pair in the directory n that is no conflict. It
// renames nothing else: a sync tool may be about to do so.
func (l *lateEdits) resolve(n *inode.Node) error {
	t := l.t
	unlock := t.gate.share()
	dir, err := t.openDir(n)
	unlock()
	if err != nil {
		return err
	}
	defer dir.Close()
	return l.resolveBetween(t.members.Fresh().Codec, dir, dir, 0)
}

// resolveBetween resolves the entries of from against their rivals in to, which
// is the same directory or the one that has taken over its name.
func (l *lateEdits) resolveBetween(codec *names.Codec, from, to *backing.Dir, depth int) error {
	listed, err := from.Entries()
	errs := []error{err}
	for _, e := range listed {
		target, stale := codec.Reencrypt(e.Name, e.IsDir, listing.SidecarsOf(from))
		if !stale && from == to || !names.InTree(e.Name, e.IsDir) {
			continue
		}
		oldName, newName := storedFile{from, e.Name}, storedFile{to, target.Name}
		switch rival, err := to.Stat(target.Name); {
		case err != nil:
		case e.IsFile && rival.IsFile():
			errs = append(errs, l.resolveFiles(oldName, newName))
		case e.IsDir && rival.IsDir() && depth < MaxDepth:
			errs = append(errs, l.resolveDirs(codec, oldName, newName, depth))
		}
	}
	return report.UnlessVanished(errors.Join(errs...))
}

func (l *lateEdits) resolveFiles(oldName, newName storedFile) error {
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
	unlock, err := l.t.gate.lockToChange()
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

// resolveDirs also removes the old directory, if that has emptied it.
func (l *lateEdits) resolveDirs(codec *names.Codec, oldName, newName storedFile, depth int) error {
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
	if err := l.resolveBetween(codec, from, to, depth+1); err != nil {
		return err
	}
	unlock, err := l.t.gate.lockToChange()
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
