package openfile

import (
	"io"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/openpgp"
)

// A logFile is a journal or a rescue file that an open file is writing.
type logFile struct {
	f      *File
	name   workdir.File
	dir    *backing.Dir
	file   *backing.File
	writer *journal.Writer

	ended    bool // nothing more may be appended; the next save starts another
	unsynced bool
}

// newLogFile takes over dir and the empty file in it.
func newLogFile(f *File, name workdir.File, dir *backing.Dir, file *backing.File, id journal.Identity) *logFile {
	l := &logFile{f: f, name: name, dir: dir, file: file}
	l.writer = journal.NewWriter(file, id, l.seal)
	// Those who may read the stored file may read this. If that fails it stays private.
	attr, now := f.node.Attr(), time.Now()
	_ = file.SetMeta(backing.Meta{Perm: 0o600 | attr.Mode&0o044, UID: attr.UID, GID: attr.GID, Atime: now, Mtime: now})
	return l
}

// seal encrypts each record to the members of the moment.
func (l *logFile) seal(dst io.Writer, record []byte) error {
	cfg := l.f.cfg
	to, err := cfg.Members.AudienceOf(l.f.node)
	if err != nil {
		return err
	}
	return cfg.Messages.Seal(dst, message.Spec{Audience: to, Label: openpgp.Label{Vault: to.Roster.VaultID, Kind: openpgp.Journal}}, record)
}

// takesMore reports whether a save may be appended to l, which may be nil. Something
// may have removed it, or linked it into a snapshot, which must not change.
func (l *logFile) takesMore() bool {
	if l == nil || l.ended || l.dir.Stale() || l.writer.Position().Saves >= journal.MaxSaves {
		return false
	}
	info, err := l.file.Stat()
	return err == nil && info.Links == 1
}

// append writes one save, which leaves content of the given size.
func (l *logFile) append(content io.ReaderAt, size int64, changes overlay.Changes) error {
	n := l.f.node
	l.unsynced = true
	err := l.writer.Append(journal.Save{Path: n.Path(), Floor: changes.Floor, Size: size, Mtime: n.Attr().Mtime}, content, changes.Extents)
	l.ended = l.ended || err != nil
	return err
}

// close leaves the file to whoever opens the vault next.
func (l *logFile) close() {
	l.file.Close()
	l.dir.Close()
}
