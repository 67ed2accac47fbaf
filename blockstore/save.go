package blockstore

import (
	"errors"
	"fmt"
	"io"
	"path"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/openpgp"
)

// rememberedFiles is how many small, often rewritten files keep their content.
const rememberedFiles = 64

// maxAttempts bounds the repeats of a save that something else keeps overtaking.
const maxAttempts = 5

// errFolded means that another process has stored the changes in a file's journal.
var errFolded = errors.New("the journal was folded elsewhere")

// A saving says what a save must achieve.
type saving struct {
	durable bool // it survives a power cut, not only a crash of this process
	whole   bool // the stored message alone is the content
	unasked bool // no program waits for it
}

// save stores the file's changes. If it fails they are kept, and it is tried
// again later. It needs f.mu.
func (f *file) save(how saving) error {
	if f.isIncomplete() && !f.nameless() {
		return f.failure("save", f.incompleteError())
	}
	start := time.Now()
	err := f.store(how)
	if err == nil && how.durable {
		err = errors.Join(f.syncJournal(), f.v.syncNode(f.node))
	}
	if f.saveFailed = err != nil; f.saveFailed {
		f.claim.SaveFailed(err)
		f.retryAfter(err, time.Since(start))
	}
	return f.failure("save", err)
}

func (f *file) incompleteError() error {
	return fmt.Errorf("kept the stored version, since its replacement is incomplete: %w", f.writeErr)
}

// store chooses between the journal and a commit, and falls back on the other.
func (f *file) store(how saving) error {
	switch {
	case f.state == clean || f.state == closed:
		return nil
	case f.nameless():
		f.dropWorkFiles()
		f.claim.Release()
		return nil
	case f.state == journaled && !how.whole:
		return nil
	case f.state == dirty && !how.whole && f.suitsJournal() && f.appendJournal() == nil:
		f.saveAfter(f.idleTime(how))
		return nil
	}
	start := time.Now()
	err := f.retrying(func() error { return f.commit(how.durable) })
	if err == nil || f.state == clean || f.state == dirty && (!f.canJournal() || errors.Is(err, errLocked) || f.appendJournal() != nil) {
		return err
	}
	if f.foldErr == nil {
		f.v.report(f.path(), "cannot rewrite it, so its changes stay in a journal for now", err)
	}
	f.foldErr = err
	f.claim.Release()
	f.retryAfter(err, time.Since(start))
	return nil
}

// nameless reports whether the user has removed the file, or never linked it.
func (f *file) nameless() bool {
	n := f.node
	defer f.v.tree.lock()()
	return len(n.links) == 0 && n.former.dir == nil && n.inode == 0
}

func (f *file) blueprint() (blueprint, error) {
	to, err := f.v.audienceOf(f.node)
	if err != nil {
		return blueprint{}, err
	}
	b := f.v.blueprintFor(f.node, f.stored, to)
	b.label.Attrs = f.attrs
	if f.position.Saves > 0 {
		b.label.Version = f.position.Outcome(f.state != journaled)
	}
	return b, nil
}

// commit puts a message with the whole content in place of the stored one.
func (f *file) commit(durable bool) (err error) {
	// Only a journal may hold changes whose fsync has returned.
	durable = durable || f.position.Saves > 0 || len(f.superseded) > 0
	for range maxAttempts {
		if err = f.tryCommit(durable); !errors.Is(err, errOutdated) {
			break
		}
	}
	return err
}

func (f *file) tryCommit(durable bool) error {
	if err := f.reserveCommit(); err != nil {
		return err
	}
	next, err := f.seal()
	if err != nil {
		return err
	}
	if err := f.install(replacement{next: next, sync: durable || f.storedHasContent()}); err != nil {
		// After a failed sync its pages prove nothing, so a retry writes anew.
		if f.baseIsAll = false; next != f.base {
			next.close()
		}
		switch {
		case errors.Is(err, errNameless): // its other names are outside the vault
			f.v.tree.locked(func() { f.v.tree.shareLocked(f.node, 0) })
		case errors.Is(err, errFolded):
			f.state = clean
			f.abandonJournal()
			f.v.tree.locked(func() { f.node.unsaved = false })
		default:
			return err
		}
		return nil
	}

	old := f.stored
	if old != nil {
		f.remember(next)
	}
	f.resetTo(next)
	f.stored = next
	old.close()
	if durable {
		if err := f.v.syncNode(f.node); err != nil {
			f.abandonJournal()
			f.superseded = nil
			f.dropRescue()
			return err
		}
	}
	f.dropWorkFiles()
	return nil
}

// seal returns a message with the whole content.
func (f *file) seal() (*version, error) {
	if d := f.stream; d != nil && d.writer != nil { // the overlay is all zeros
		if _, err := f.content.WriteRange(d, overlay.Extent{Start: d.written, End: f.content.Size()}); err != nil {
			return nil, err
		}
	}
	if err := f.settle(); err != nil {
		return nil, err
	}
	if f.baseIsAll && !f.looksUnchanged(f.base) {
		return f.base, nil
	}
	b, err := f.blueprint()
	if err != nil {
		return nil, err
	}
	next, err := f.v.compose(b, f.content)
	if err == nil && f.looksUnchanged(next) {
		next.close()
		b.generation++
		return f.v.compose(b, f.content)
	}
	return next, err
}

// looksUnchanged reports whether a sync tool might take next for the stored
// version. The generation changes the length, unless the content cancels that.
func (f *file) looksUnchanged(next *version) bool {
	return f.stored != nil && next.header.Stored && next.info.Size == f.stored.info.Size
}

// install stores r.next under the file's name or, if something else has taken
// that meanwhile, beside it.
func (f *file) install(r replacement) error {
	v, n := f.v, f.node
	r.node, r.stillThere = n, f.reconcile
	if f.journal != nil {
		r.ownBase = f.journal.name.as(roleBase)
	}
	err := v.install(r)
	if errors.Is(err, errChanged) && f.state == journaled && f.isFoldedElsewhere() {
		return errFolded
	}
	for attempt := 0; errors.Is(err, errChanged) && attempt < maxAttempts; attempt++ {
		if err = v.findNewName(n); err == nil {
			err = v.install(r)
		}
	}
	return err
}

// isFoldedElsewhere reports whether another process has stored all that the
// file's journal holds. If so, the name now belongs to that version.
func (f *file) isFoldedElsewhere() bool {
	v := f.v
	m, err := v.openVersion(f.node)
	if errors.Is(err, syscall.ESTALE) {
		var n *node
		if n, err = v.resolve(f.path()); err == nil {
			defer v.release(n)
			m, err = v.openVersion(n)
		}
	}
	defer m.close()
	if err != nil || m.verify(v.ctx, openpgp.File, quietly) != nil || !m.ours || f.position.RelationOf(m.label.Version) != journal.Includes {
		return false
	}
	v.tree.locked(func() { v.tree.displaceEverywhereLocked(f.node) })
	return true
}

// conflictName returns a new name for another version of the file called name.
func conflictName(name string) string {
	return names.Extend(name, fmt.Sprintf(".conflict-%s-%.2x", time.Now().Format("20060102-150405"), newVersionID()))
}

// findNewName makes a displaced node pending again: under its old name if that
// is free, and otherwise under a conflict name.
func (v *Vault) findNewName(n *node) error {
	wanted := v.tree.path(n)
	v.tree.locked(func() { v.tree.displaceEverywhereLocked(n) })
	dir, name := path.Split(pathToRecreate(v, n))
	parent, err := v.makeDirs(dir)
	if err != nil && v.lastView().roster.Plain { // the top may have other recipients
		return err
	}
	if err != nil {
		parent = v.tree.root
	}
	defer v.release(parent)

	rival, err := v.lookup(parent, name)
	conflict := !errors.Is(err, syscall.ENOENT)
	if err == nil {
		v.release(rival)
	}
	if conflict {
		name = conflictName(name)
	}
	conflict = conflict || dir+name != wanted
	v.tree.locked(func() {
		n.pending, n.moved, n.attr.Links = true, conflict, 1
		v.tree.attachLocked(n, link{dir: parent, name: name})
	})
	if conflict {
		v.reportConflict(wanted, v.tree.path(n))
	}
	return nil
}

// remember keeps the content of a small file that was just rewritten, since it
// is likely to be appended to again.
func (f *file) remember(next *version) {
	if next.size > maxRemembered || !next.ours {
		return
	}
	known := *next.verified
	known.content = make([]byte, next.size)
	if _, err := f.content.ReadAt(known.content, 0); err != nil && !errors.Is(err, io.EOF) {
		return
	}
	next.verified = &known
	f.v.tree.remember(f.node, &known)
}

func (t *tree) remember(n *node, known *verified) {
	defer t.lock()()
	t.nextRemembered = (t.nextRemembered + 1) % rememberedFiles
	if oldest := t.remembered[t.nextRemembered]; oldest != nil {
		oldest.verified = nil
	}
	t.remembered[t.nextRemembered], n.verified = n, known
}
