package blockstore

import (
	"encoding/hex"
	"errors"
	"io"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/openpgp"
)

const (
	// defaultJournalFrom is the size below which rewriting a file is cheap enough.
	defaultJournalFrom = 1 << 20
	// A journal may grow to 1/journalShare of its file, so that the rewrites
	// which empty it cost a constant multiple of the changes.
	journalShare = 2

	// A journal is folded in after minIdle without a save, or as long as
	// rewriting the file at idleRate would take, if that is longer.
	minIdle  = 3 * time.Second
	idleRate = 100 << 20 // bytes per second
)

// A journalFile is the journal of an open file, with its link to the version
// that it applies to. That link keeps the version when a sync tool replaces it.
type journalFile struct {
	id     journal.Identity
	name   workFile
	work   *backing.Dir
	file   *backing.File
	writer *journal.Writer

	unsynced    bool
	namesSynced bool
}

// suitsJournal reports whether the unsaved changes should go in the journal.
func (f *file) suitsJournal() bool {
	size := f.content.Size()
	if f.noJournal || size < f.v.journalFrom || f.base == nil || f.base != f.stored || !f.base.ours {
		return false
	}
	var length int64
	if f.journal != nil {
		length = f.journal.writer.Size()
	}
	_, extents := f.content.Unlogged()
	for _, e := range extents {
		length += e.End - e.Start
	}
	return length <= size/journalShare
}

// appendJournal falls back on a commit when the journal cannot be used.
func (f *file) appendJournal() error {
	err := f.tryAppendJournal()
	if err != nil {
		f.noJournal = true
		return f.commit(false)
	}
	f.content.MarkLogged()
	f.state = journaled
	f.saveAfter(max(minIdle, time.Duration(f.content.Size()/idleRate)*time.Second))
	return nil
}

func (f *file) tryAppendJournal() error {
	if f.journal == nil {
		if err := f.startJournal(); err != nil {
			return err
		}
	}
	j := f.journal
	if info, err := j.file.Stat(); err != nil || info.Links == 0 {
		return errors.Join(errors.New("the journal was removed"), err)
	}
	floor, extents := f.content.Unlogged()
	j.unsynced = true
	return j.writer.Append(journal.Save{
		Path: f.path(), Floor: floor, Size: f.content.Size(), Mtime: f.v.tree.attr(f.node).Mtime,
	}, f.content, extents)
}

func (f *file) startJournal() error {
	work, err := f.v.work.open()
	if err != nil {
		return err
	}
	j := &journalFile{id: journal.Identity{Base: f.stored.label.Version, Next: newVersionID()}, work: work}
	j.name = f.v.work.newFile(hex.EncodeToString(j.id.Next[:]), roleJournal)
	if err = f.keepBase(work, j.name.as(roleBase)); err == nil {
		j.file, err = work.Create(j.name.name())
	}
	if err != nil {
		_ = work.Remove(j.name.as(roleBase).name()) // it may not be there
		work.Close()
		return err
	}
	j.writer = journal.NewWriter(j.file, j.id, f.sealRecord)
	f.journal, f.nextVersion = j, &j.id.Next
	return nil
}

// keepBase links the stored version as base, or copies it on a store without links.
func (f *file) keepBase(work *backing.Dir, base workFile) error {
	linked, err := func() (bool, error) {
		defer f.v.lockNamespace()()
		s, err := f.v.locate(f.node)
		if err != nil {
			return false, err
		}
		defer s.in.Close()
		if err := f.reconcile(s); err != nil {
			return false, err
		}
		f.v.tree.locked(func() { f.node.journaled = true })
		return s.in.Link(s.stored, work, base.name()) == nil, nil
	}()
	if linked || err != nil {
		return err
	}
	return f.v.copyToWork(f.stored, base)
}

// sealRecord encrypts each record to the members of the moment.
func (f *file) sealRecord(dst io.Writer, record []byte) error {
	to, err := f.v.audienceOf(f.node)
	if err != nil {
		return err
	}
	w, err := f.v.newWriter(dst, blueprint{audience: to, label: openpgp.Label{Vault: to.roster.VaultID, Kind: openpgp.Journal}})
	if err != nil {
		return err
	}
	if _, err := w.Write(record); err != nil {
		w.Abort()
		return err
	}
	return w.Close()
}

// syncJournal makes the journal, if any, durable.
func (f *file) syncJournal() error {
	j := f.journal
	if j == nil || !j.unsynced {
		return nil
	}
	err := j.file.Sync()
	if err == nil && !j.namesSynced {
		err = errors.Join(f.stored.file.Sync(), j.work.Sync())
	}
	if err != nil { // what the disk has is now unknown
		f.state, f.noJournal = dirty, true
		return err
	}
	j.unsynced, j.namesSynced = false, true
	return nil
}

// dropJournal removes the journal, if any, once nothing depends on it.
func (f *file) dropJournal() {
	if j := f.journal; j != nil {
		j.file.Close()
		_ = removeJournal(j.work, j.name) // else the next Open finds it folded in
		f.abandonJournal()
	}
}

// abandonJournal leaves the journal, if any, to the next Open.
func (f *file) abandonJournal() {
	if j := f.journal; j != nil {
		j.file.Close()
		j.work.Close()
		f.journal = nil
		f.v.tree.locked(func() { f.node.journaled = false })
	}
}

// removeJournal removes the base last: alone it is mere litter.
func removeJournal(work *backing.Dir, name workFile) error {
	for _, r := range []role{roleJournal, roleBase} {
		if err := work.Remove(name.as(r).name()); err != nil && !backing.Missing(err) {
			return err
		}
	}
	return nil
}
