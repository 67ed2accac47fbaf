package blockstore

import (
	"errors"
	"fmt"
	"io"
	"path"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/overlay"
)

// rememberedFiles is how many small, often rewritten files keep their content.
const rememberedFiles = 64

// A saving says what a save must achieve.
type saving struct {
	durable bool // it survives a power cut, not only a crash of this process
	whole   bool // the stored message alone is the content
}

// save stores the file's changes. It needs f.mu.
func (f *file) save(how saving) error {
	err := f.retrying(func() error {
		switch {
		case f.state == clean || f.state == closed:
		case f.nameless():
			f.dropJournal()
			return nil
		case f.state == dirty && !how.whole && f.suitsJournal():
			if err := f.appendJournal(); err != nil {
				return err
			}
		case f.state == dirty || how.whole:
			return f.commit(how.durable)
		}
		return nil
	})
	if err == nil && how.durable {
		err = errors.Join(f.syncJournal(), f.v.syncNode(f.node))
	}
	return f.failure("save", err)
}

// saveForCaller is save for a caller who will learn of a failure.
func (f *file) saveForCaller(how saving) error {
	f.saveErr = f.save(how)
	return f.saveErr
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
	if f.nextVersion != nil {
		b.label.Version = *f.nextVersion
	}
	return b, nil
}

// commit puts a message with the whole content in place of the stored one.
func (f *file) commit(durable bool) error {
	if f.emptied && f.writeErr != nil {
		return fmt.Errorf("kept the stored version, since its replacement is incomplete: %w", f.writeErr)
	}
	next, err := f.seal()
	if err != nil {
		return err
	}
	// Only the journal may hold changes whose fsync has returned.
	durable = durable || f.journal != nil
	if err := f.install(next, durable); err != nil {
		// After a failed sync its pages prove nothing, so a retry writes anew.
		if f.baseIsAll = false; next != f.base {
			next.close()
		}
		if errors.Is(err, errNameless) { // its other names are outside the vault
			f.v.tree.locked(func() { f.v.tree.shareLocked(f.node, 0) })
			return nil
		}
		if errors.Is(err, errOutdated) {
			return f.commit(durable)
		}
		return err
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
			return err
		}
	}
	f.dropJournal()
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

// install stores next under the file's name or, if something else has taken
// that meanwhile, beside it.
func (f *file) install(next *version, durable bool) error {
	v, n := f.v, f.node
	// A crash must not leave a hole where there was content.
	overwrites := f.stored != nil && (f.stored.header.Size > 0 || !f.stored.header.Stored)
	r := replacement{node: n, next: next, sync: durable || overwrites, stillThere: f.reconcile}
	if f.journal != nil {
		r.ownBase = f.journal.name.as(roleBase)
	}
	err := v.install(r)
	for attempt := 0; errors.Is(err, errChanged) && attempt < 3; attempt++ {
		if err = v.findNewName(n); err == nil {
			err = v.install(r)
		}
	}
	return err
}

// findNewName makes a displaced node pending again: under its old name if that
// is free, and otherwise under a conflict name.
func (v *Vault) findNewName(n *node) error {
	wanted := v.tree.path(n)
	v.tree.locked(func() { v.tree.displaceEverywhereLocked(n) })
	dir, name := path.Split(wanted)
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
		name = names.Extend(name, fmt.Sprintf(".conflict-%s-%.2x", time.Now().Format("20060102-150405"), newVersionID()))
	}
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
