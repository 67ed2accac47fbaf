package blockstore

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/openpgp"
)

// appliesTo reports whether j holds the content that follows the verified message m.
// A rescue file never replaces content: it holds only part of what was meant to.
func (j *foundJournal) appliesTo(m *version) bool {
	return j.Saves > 0 && m.ours && j.RelationOf(m.label.Version) == journal.Behind && (j.name.role == roleJournal || m.size == 0)
}

// needsStream reports whether a rescue file is useless without the message that it builds on.
func (j *foundJournal) needsStream() bool { return j.name.role != roleJournal && !j.SelfContained }

func (j *foundJournal) superseded() supersededFile {
	return supersededFile{name: j.name, size: j.stamp.Size, damaged: j.Damaged}
}

// journalFor returns the newest journal that applies to m, which may be nil or unverified.
func (v *Vault) journalFor(m *version) (*foundJournal, error) {
	if m == nil || m.verified == nil || !m.ours {
		return nil, nil
	}
	found, err := v.foundJournals()
	if i := slices.IndexFunc(found, func(j *foundJournal) bool { return j.appliesTo(m) }); i >= 0 && err == nil {
		return found[i], nil
	}
	return nil, err
}

// replayJournal brings the content of a file that has just been loaded up to
// date. It fails with errFolded if the file must be loaded again. It needs f.mu.
func (f *file) replayJournal(ctx context.Context) error {
	v := f.v
	j, err := v.journalFor(f.stored)
	if j == nil {
		return err
	}
	if j.needsStream() {
		var m *version
		if m, err = v.openStream(ctx, j); err == nil {
			f.setBase(m, m.size)
		}
	}
	if err == nil && j.name.role != roleEnding {
		// The vault may be full or read-only.
		f.content.SpillTo(func() (overlay.ScratchFile, error) { return v.work.localScratch() })
		err = v.replay(ctx, j, f.content)
	}
	if err != nil && backing.Missing(v.readJournal(j).err) {
		v.journals.stale.Store(true)
		return errFolded
	} else if err != nil {
		return fmt.Errorf("cannot apply its journal %s: %w", j.name.name(), err)
	}
	f.replayed, f.position, f.sequential = j, j.Position, -1
	return nil
}

// missesJournal reports whether a journal has come or grown since a clean file was loaded.
func (f *file) missesJournal() bool {
	j, _ := f.v.journalFor(f.stored)
	return j != nil && j.Position != f.position
}

// adoptIfAbandoned takes over the replayed journal if its writer on this machine has gone.
func (f *file) adoptIfAbandoned() {
	v, j := f.v, f.replayed
	if j == nil || j.err != nil || v.readOnly != "" {
		return
	}
	if self, err := v.work.machine(); err == nil && j.name.machine == self.ID && !v.isInUse(j.name) {
		f.adopt()
	}
}

// adopt makes the replayed journal the file's own, to be folded and removed.
func (f *file) adopt() {
	if f.state != clean {
		return
	}
	f.state, f.superseded = journaled, append(f.superseded, f.replayed.superseded())
	f.saveAfter(retryDelay)
	n := f.node
	defer f.v.tree.lock()()
	n.unsaved, n.journaled, n.attr.Mtime = true, true, f.replayed.Last.Mtime
}

// mayHaveJournal tells without a key whether attr, of n, may be outdated by a journal.
func (v *Vault) mayHaveJournal(n *node, attr Attr) bool {
	if n.format != syscall.S_IFREG {
		return false
	}
	found, err := v.foundJournals()
	if len(found) == 0 || err != nil {
		return err != nil
	}
	var name string
	var unsaved bool
	v.tree.locked(func() { name, unsaved = n.someLink().name, n.unsaved })
	return !unsaved && slices.ContainsFunc(found, func(j *foundJournal) bool {
		return j.baseSize == attr.Size || j.size == attr.Size || path.Base(j.Last.Path) == name
	})
}

// withJournal corrects the size and time in the attributes of n for its journal, if it has one.
func (v *Vault) withJournal(n *node, attr Attr) Attr {
	if attr.Provisional || !v.mayHaveJournal(n, attr) {
		return attr
	}
	open := v.tree.fileOf(n) != nil
	m, err := v.openVersion(n)
	if err != nil {
		attr.Provisional = isExhaustion(err)
		return attr
	}
	defer m.close()
	ctx, cancel := context.WithTimeout(v.ctx, reconcileTimeout)
	defer cancel()
	if m.header.Stored && m.verifyFor(ctx, n, quietly) == nil {
		if j, _ := v.journalFor(m); j != nil && (!open || j.size == attr.Size) {
			attr.Size, attr.Mtime = j.size, j.Last.Mtime
		}
	}
	return attr
}

// reportHiddenJournals says which journals hold changes that reading their file does not give.
func (v *Vault) reportHiddenJournals(ctx context.Context) {
	found, _ := v.foundJournals() // opening a file fails for the same reason
	for _, j := range found {
		if j.Damaged {
			v.report(j.Last.Path, "its journal is damaged", errors.New("the saves after the damage in "+j.name.name()+" are not shown"))
		}
		if j.Saves == 0 {
			continue
		}
		target := v.findJournalTarget(ctx, j)
		if !target.includes && !target.shows {
			v.report(j.Last.Path, "some changes are not shown", fmt.Errorf(
				"%s holds another version than the one at this path; `%s` saves both, and so does `%s`",
				j.name.name(), v.command("export", "DEST"), v.repairCommand(j.name)))
		}
		target.close()
	}
}

func (v *Vault) repairCommand(name workFile) string {
	if self, err := v.work.machine(); err == nil && name.machine == self.ID {
		return v.command("fsck --repair")
	}
	return v.command("fsck --repair --take-over")
}

// A journalTarget is the file that a journal is about. The zero value is none.
type journalTarget struct {
	node     *node    // with a reference
	message  *version // verified
	includes bool     // it has all of the journal's saves
	shows    bool     // opening it applies the journal
}

func (t journalTarget) close() {
	if t.message != nil {
		t.message.v.release(t.node)
		t.message.close()
	}
}

func (v *Vault) journalTargetAt(ctx context.Context, j *foundJournal, at string) journalTarget {
	n, err := v.resolve(at)
	if err != nil {
		return journalTarget{}
	}
	defer v.release(n)
	return v.asJournalTarget(ctx, j, n)
}

func (v *Vault) asJournalTarget(ctx context.Context, j *foundJournal, n *node) journalTarget {
	if n.format != syscall.S_IFREG {
		return journalTarget{}
	}
	m, err := v.openVersion(n)
	if err != nil || !m.header.Stored || m.verify(ctx, openpgp.File, quietly) != nil || !m.ours || j.RelationOf(m.label.Version) == journal.Unrelated {
		m.close()
		return journalTarget{}
	}
	v.tree.locked(func() { n.refs++ })
	t := journalTarget{node: n, message: m}
	switch j.RelationOf(m.label.Version) {
	case journal.Includes:
		t.includes = true
	case journal.Unknown: // a stream that was finished has all that its ending had
		t.includes = j.name.role == roleEnding || v.changesNothing(ctx, j, m)
	default:
		newest, _ := v.journalFor(m)
		t.shows = newest != nil && newest.name == j.name
	}
	return t
}

// changesNothing reports whether replaying j over m gives the content of m.
func (v *Vault) changesNothing(ctx context.Context, j *foundJournal, m *version) bool {
	content := v.overlays.New(m, m.size)
	defer content.Close()
	content.SpillTo(func() (overlay.ScratchFile, error) { return v.work.localScratch() })
	return j.size == m.size && v.replay(ctx, j, content) == nil && content.Equals(m)
}

// findJournalTarget looks at the path of the last save, and then in the whole
// vault, since the file may have been renamed.
func (v *Vault) findJournalTarget(ctx context.Context, j *foundJournal) journalTarget {
	target := v.journalTargetAt(ctx, j, j.Last.Path)
	if target.node != nil || v.lastView().roster.Plain {
		return target
	}
	walk, stop := context.WithCancel(ctx)
	defer stop()
	v.eachFile(walk, v.tree.root, func(n *node, _ string) {
		size := v.tree.attr(n).Size
		if target.node == nil && (j.baseSize < 0 || size == j.baseSize || size == j.size || j.name.role == roleRescue && j.needsStream()) {
			if target = v.asJournalTarget(ctx, j, n); target.node != nil {
				stop()
			}
		}
	})
	return target
}

// openJournalBase returns the message over which j gives its content, for a
// journal that opening a file does not apply. It returns nil if j needs none.
func (v *Vault) openJournalBase(ctx context.Context, j *foundJournal, target journalTarget) (m *version, err error) {
	switch {
	case j.name.role == roleJournal:
		m, err = v.openKeptBase(ctx, j)
	case j.needsStream():
		m, err = v.openStream(ctx, j)
	default:
		return nil, nil
	}
	if err != nil && target.node != nil && j.name.role != roleEnding && (j.name.role == roleJournal || backing.Missing(err)) {
		if m, err = v.openVersion(target.node); err == nil {
			err = m.verify(ctx, openpgp.File, fully)
		}
		if err == nil && m.label.Version != target.message.label.Version {
			err = errChanged
		}
	}
	if err != nil {
		m.close()
		return nil, fmt.Errorf("the version that it applies to is gone: %w", err)
	}
	return m, nil
}

func (v *Vault) openKeptBase(ctx context.Context, j *foundJournal) (*version, error) {
	file, err := v.work.openFile(j.name.as(roleBase))
	if err != nil {
		return nil, err
	}
	m, err := v.versionIn(file)
	if err == nil {
		err = m.verify(ctx, openpgp.File, fully)
	}
	if err == nil && (!m.ours || m.label.Version != j.Base) {
		err = errors.New("it was overwritten in place")
	}
	if err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}
