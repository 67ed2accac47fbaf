package blockstore

import (
	"encoding/hex"
	"errors"
	"io"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/overlay"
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
	// longIdle replaces minIdle for a program that writes without syncing, as to
	// a log. Its file would otherwise be rewritten for every few lines.
	longIdle = 10 * time.Minute
)

// A journalFile is a journal or a rescue file that an open file is writing.
type journalFile struct {
	name   workFile
	dir    *backing.Dir
	file   *backing.File
	writer *journal.Writer

	full        bool // nothing more may be appended; the next save starts another
	unsynced    bool
	namesSynced bool
}

// A supersededFile is an earlier journal whose changes an open file has taken over.
type supersededFile struct {
	name    workFile
	size    int64 // if it has grown since, it holds more than was taken over
	damaged bool
}

// takesMore reports whether a save may be appended. Something may have removed
// the file, or linked it into a snapshot, which must not change.
func (j *journalFile) takesMore() bool {
	if j == nil || j.full || j.dir.Stale() {
		return false
	}
	info, err := j.file.Stat()
	return err == nil && info.Links == 1
}

func (j *journalFile) close() {
	j.file.Close()
	j.dir.Close()
}

// canJournal reports whether a journal can express the unsaved changes.
func (f *file) canJournal() bool {
	return !f.attrsChanged && f.base != nil && f.base == f.stored && f.base.ours
}

// suitsJournal reports whether the journal is the better place for them.
func (f *file) suitsJournal() bool {
	if f.replayed != nil && f.journal == nil { // a commit shows the other journal's writer that it is folded
		return false
	}
	size, length := f.content.Size(), f.content.UnloggedBytes(overlay.Extent{})
	if f.journal != nil {
		length += f.journal.writer.Size()
	}
	return f.canJournal() && size >= f.v.journalFrom && length <= size/journalShare
}

// idleTime is how long after a journaled save the journal is folded, unless more follow.
func (f *file) idleTime(how saving) time.Duration {
	idle := minIdle
	if how.unasked {
		idle = longIdle
	}
	return max(idle, time.Duration(f.content.Size()/idleRate)*time.Second)
}

// appendJournal makes a dirty file journaled.
func (f *file) appendJournal() error {
	if err := f.v.writable(); err != nil {
		return err
	}
	if f.journal != nil && !f.journal.takesMore() {
		f.journal.full = true
	}
	f.restartJournalIfFull()
	if f.journal == nil {
		if err := f.startJournal(); err != nil {
			return err
		}
	}
	if err := f.appendSave(f.journal, f.content.Unlogged()); err != nil {
		return err
	}
	f.content.MarkLogged()
	f.state, f.position = journaled, f.journal.writer.Position()
	f.claim.Release()
	f.dropRescue()
	if len(f.superseded) > 0 {
		if err := f.syncJournal(); err != nil {
			return err
		}
		f.dropSuperseded()
	}
	return nil
}

func (f *file) appendSave(j *journalFile, changes overlay.Changes) error {
	j.unsynced = true
	err := j.writer.Append(journal.Save{
		Path: f.path(), Floor: changes.Floor, Size: f.content.Size(), Mtime: f.v.tree.attr(f.node).Mtime,
	}, f.content, changes.Extents)
	j.full = j.full || err != nil
	return err
}

// restartJournalIfFull makes the next save start a new journal, with all changes so far.
func (f *file) restartJournalIfFull() {
	j := f.journal
	if j == nil || !j.full {
		return
	}
	if info, err := j.file.Stat(); err == nil {
		f.superseded = append(f.superseded, supersededFile{name: j.name, size: info.Size})
	}
	j.close()
	f.journal = nil
	f.content.MarkUnlogged()
}

func (f *file) startJournal() error {
	work, err := f.v.work.open()
	if err != nil {
		return err
	}
	id := journal.Identity{Base: f.stored.label.Version, Next: newVersionID()}
	j := &journalFile{name: f.v.work.newFile(hex.EncodeToString(id.Next[:]), roleJournal), dir: work}
	f.v.journals.setWriting(j.name, true)
	if err = f.keepBase(work, j.name.as(roleBase)); err == nil {
		j.file, err = work.Create(j.name.name())
	}
	if err != nil {
		_ = work.Remove(j.name.as(roleBase).name()) // it may not be there
		work.Close()
		f.v.journals.setWriting(j.name, false)
		return err
	}
	_ = j.file.SetMeta(f.workFileMeta()) // else it stays private
	j.writer = journal.NewWriter(j.file, id, f.sealRecord)
	f.journal = j
	return nil
}

// workFileMeta lets those who may read the stored file read its journal.
func (f *file) workFileMeta() backing.Meta {
	attr, now := f.v.tree.attr(f.node), time.Now()
	return backing.Meta{Perm: 0o600 | attr.Mode&0o044, UID: attr.UID, GID: attr.GID, Atime: now, Mtime: now}
}

// keepBase links the stored version as base, so that it outlasts its replacement
// by a sync tool. A store without links gets a copy, if there is room for one.
func (f *file) keepBase(work *backing.Dir, base workFile) error {
	linked, err := func() (bool, error) {
		unlock, err := f.v.lockToChange()
		if err != nil {
			return false, err
		}
		defer unlock()
		s, err := f.v.locate(f.node)
		if err != nil {
			return false, err
		}
		defer s.in.Close()
		if err := f.reconcile(s); err != nil {
			return false, err
		}
		f.v.tree.locked(func() { f.node.journaled = true })
		return relinker{f.v.work, work}.keep(s, base) == nil, nil
	}()
	if linked || err != nil || f.v.room.Check(f.stored.info.Size) != nil {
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
	var w io.WriteCloser
	if to.roster.Plain { // it has no signer, and its rescue files stay in the user's own directory
		w, err = openpgp.Encrypt(dst, openpgp.EncryptOptions{To: to.recipients})
	} else {
		w, err = f.v.newWriter(dst, blueprint{audience: to, label: openpgp.Label{Vault: to.roster.VaultID, Kind: openpgp.Journal}})
	}
	if err != nil {
		return err
	}
	_, err = w.Write(record)
	return errors.Join(err, w.Close())
}

// syncJournal makes the journal, if any, durable.
func (f *file) syncJournal() error {
	j := f.journal
	if j == nil || !j.unsynced {
		return nil
	}
	err := j.file.Sync()
	if err == nil && !j.namesSynced {
		err = errors.Join(f.stored.file.Sync(), j.dir.Sync())
	}
	if err != nil { // what the disk has is now unknown
		f.state, j.full = dirty, true
		return err
	}
	j.unsynced, j.namesSynced = false, true
	return nil
}

// hasWorkFiles reports whether changes of the file are kept in a journal or rescue file.
func (f *file) hasWorkFiles() bool {
	return f.journal != nil || f.rescue != nil || len(f.superseded) > 0
}

// dropWorkFiles removes the file's journals, once nothing depends on them. One
// that cannot be removed is found to be folded by the next Open.
func (f *file) dropWorkFiles() {
	if !f.hasWorkFiles() {
		return
	}
	if j := f.journal; j != nil {
		j.file.Close()
		_ = f.v.removeJournal(j.name)
	}
	f.dropSuperseded()
	f.dropRescue()
	f.abandonJournal()
}

func (f *file) dropSuperseded() {
	for _, old := range f.superseded {
		_ = f.v.retire(old)
		f.v.journals.setWriting(old.name, false)
	}
	f.superseded = nil
}

// abandonJournal leaves the journal, if any, to whoever opens the file next.
func (f *file) abandonJournal() {
	if j := f.journal; j != nil {
		j.close()
		f.v.journals.setWriting(j.name, false)
		f.journal = nil
	}
	for _, old := range f.superseded {
		f.v.journals.setWriting(old.name, false)
	}
	f.superseded = nil
	f.v.tree.locked(func() { f.node.journaled = f.rescue != nil })
}
