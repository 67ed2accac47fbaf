package openfile

import (
	"errors"
	"fmt"
	"io"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/openpgp"
)

// maxRemembered is the largest content that is kept after its file is closed.
const maxRemembered = 64 << 10

// errFolded means that another process has stored the changes in a file's journal.
var errFolded = errors.New("the journal was folded elsewhere")

// A saveGoal says what a save must achieve.
type saveGoal struct {
	durable bool // it survives a power cut, not only a crash of this process
	whole   bool // if possible, the stored message alone is the content
	unasked bool // no program waits for it
}

// save stores the file's changes. If it fails they are kept, and it is tried again later.
func (f *File) save(goal saveGoal) error {
	if f.isIncomplete() && !f.node.Nameless() {
		return f.failure("save", f.incompleteError())
	}
	start := time.Now()
	err := f.store(goal)
	if err == nil && goal.durable {
		err = errors.Join(f.journal.sync(), f.cfg.Tree.SyncNode(f.node))
	}
	if f.saveFailed = err != nil; f.saveFailed {
		f.room.SaveFailed(err)
		f.retryAfter(err, time.Since(start))
	}
	return f.failure("save", err)
}

func (f *File) incompleteError() error {
	return fmt.Errorf("kept the stored version, since its replacement is incomplete: %w", f.writeErr)
}

// store chooses between the journal and a commit, and falls back on the other.
func (f *File) store(goal saveGoal) error {
	switch {
	case f.state == clean || f.state == closed:
		return nil
	case f.node.Nameless():
		f.dropWorkFiles()
		f.room.Release()
		return nil
	case f.state == journaled && !goal.whole:
		return nil
	case f.state == dirty && !goal.whole && f.journal.isCheaper() && f.saveToJournal() == nil:
		f.saveAfter(foldDelay(f.content.Size(), goal))
		return nil
	}
	start := time.Now()
	err := f.retrying(func() error { return f.commit(goal.durable) })
	if err == nil || f.state == clean {
		return err
	}
	if f.state == dirty && (!f.journal.isPossible() || errors.Is(err, tree.ErrLocked) || f.saveToJournal() != nil) {
		return err
	}
	if f.journal.foldErr == nil {
		f.cfg.Log.Failure(f.node.Path(), "cannot rewrite it, so its changes stay in a journal for now", err)
	}
	f.journal.foldErr = err
	f.room.Release()
	f.retryAfter(err, time.Since(start))
	return nil
}

// saveToJournal makes a dirty file journaled.
func (f *File) saveToJournal() error {
	if err := f.journal.append(); err != nil {
		return err
	}
	f.state = journaled
	f.room.Release()
	f.rescue.drop()
	return f.journal.retireSuperseded()
}

// spec plans the file's next message.
func (f *File) spec() (message.Spec, error) {
	to, err := f.cfg.Members.AudienceOf(f.node)
	if err != nil {
		return message.Spec{}, err
	}
	spec := f.cfg.Editor.SpecFor(f.node, f.stored, to)
	spec.Label.Attrs = f.attrs
	if version, ok := f.journal.outcome(); ok {
		spec.Label.Version = version
	} else if f.predecessor != nil {
		spec.Label.Version = f.cfg.Editor.VersionFrom(*f.predecessor)
	}
	// The user's own signature would pass for their word on what another member wrote.
	if found := f.journal.replayed; f.state == journaled && !f.journal.wroteIt && found != nil && found.Writer.Fingerprint != "" && !found.Writer.Self {
		spec.Label.Author = members.FingerprintOf(found.Writer)
		spec.Signer, err = f.cfg.VouchingKey(f.table.ctx)
	}
	return spec, err
}

// commit puts a message with the whole content in place of the stored one.
func (f *File) commit(durable bool) (err error) {
	// Only a journal may hold changes whose fsync has returned.
	durable = durable || f.journal.position.Saves > 0
	for range tree.MaxAttempts {
		if err = f.tryCommit(durable); !errors.Is(err, tree.ErrOutdated) {
			break
		}
	}
	return err
}

func (f *File) tryCommit(durable bool) error {
	if err := f.room.reserveCommit(); err != nil {
		return err
	}
	next, err := f.seal()
	if err != nil {
		return err
	}
	// A crash must not leave a hole where there was content.
	if err := f.install(tree.Replacement{Next: next, Sync: durable || f.storedHasContent()}); err != nil {
		// After a failed sync its pages prove nothing, so a retry writes anew.
		if f.content.baseIsAll = false; next != f.content.base {
			next.Close()
		}
		switch {
		case errors.Is(err, tree.ErrNameless): // its other names are outside the vault
			f.cfg.Nodes.ForgetOtherNames(f.node)
		case errors.Is(err, errFolded):
			f.state = clean
			f.journal.abandon()
			f.node.Reverted(f.content.Size())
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
	old.Close()
	if durable {
		if err := f.cfg.Tree.SyncNode(f.node); err != nil {
			f.journal.abandon()
			f.rescue.drop()
			return err
		}
	}
	f.dropWorkFiles()
	return nil
}

// seal returns a message with the whole content.
func (f *File) seal() (*message.Stored, error) {
	c := &f.content
	if err := c.fillStream(); err != nil {
		return nil, err
	}
	if err := c.finishStream(); err != nil {
		return nil, err
	}
	// A sync tool that compares only size and time must see the change. The
	// generation alters the length, unless the content cancels that out.
	looksUnchanged := func(next *message.Stored) bool {
		return f.stored != nil && next.Header.Stored && next.Info.Size == f.stored.Info.Size
	}
	if c.baseIsAll && !looksUnchanged(c.base) {
		return c.base, nil
	}
	spec, err := f.spec()
	if err != nil {
		return nil, err
	}
	next, err := f.cfg.Messages.Compose(spec, c)
	if err == nil && looksUnchanged(next) {
		next.Close()
		spec.Generation++
		return f.cfg.Messages.Compose(spec, c)
	}
	return next, err
}

// install stores r.Next under the file's name or, if something else has taken
// that meanwhile, beside it.
func (f *File) install(r tree.Replacement) error {
	editor := f.cfg.Editor
	r.Node, r.Follows = f.node, f.reconcile
	err := editor.Install(r)
	if errors.Is(err, tree.ErrChanged) && f.state == journaled && f.isFoldedElsewhere() {
		return errFolded
	}
	for attempt := 0; errors.Is(err, tree.ErrChanged) && attempt < tree.MaxAttempts; attempt++ {
		if err = editor.MoveAside(f.node); err == nil {
			err = editor.Install(r)
		}
	}
	return err
}

// isFoldedElsewhere reports whether another process has stored all that the
// file's journal holds. If so, the name now belongs to that version.
func (f *File) isFoldedElsewhere() bool {
	t := f.cfg.Tree
	m, err := t.OpenMessage(f.node)
	if errors.Is(err, syscall.ESTALE) {
		if n, resolveErr := t.Resolve(f.node.Path()); resolveErr == nil {
			defer n.Release()
			m, err = t.OpenMessage(n)
		}
	}
	defer m.Close()
	if err != nil || m == nil || m.VerifyBriefly(openpgp.File) != nil || !m.Ours || f.journal.position.RelationOf(m.Label.Version) != journal.Includes {
		return false
	}
	f.cfg.Nodes.DisplaceAll(f.node)
	return true
}

// remember keeps the content of a small file that was just rewritten, since it
// is likely to be appended to again.
func (f *File) remember(next *message.Stored) {
	if next.Size > maxRemembered || !next.Ours {
		return
	}
	content := make([]byte, next.Size)
	if _, err := f.content.ReadAt(content, 0); err != nil && !errors.Is(err, io.EOF) {
		return
	}
	next.Verified = next.WithContent(content)
	f.node.Remember(next.Verified)
}

// dropWorkFiles removes the file's journals and rescue file, once nothing depends on them.
func (f *File) dropWorkFiles() {
	f.journal.drop()
	f.rescue.drop()
}
