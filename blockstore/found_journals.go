package blockstore

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/openpgp"
)

const (
	// journalScanLife is how long a listing of the work directory is trusted.
	journalScanLife = 250 * time.Millisecond
	// journalErrorLife is how long a journal that cannot be read is left alone.
	journalErrorLife = 5 * time.Second
)

// A foundJournal is a journal or rescue file that this process is not writing. It is immutable.
type foundJournal struct {
	name workFile
	journal.Summary
	stamp    backing.Stamp
	readAt   time.Time
	size     int64 // of the content after its last save
	baseSize int64 // of the version that it applies to, or -1 if that is not known
	err      error // why it could not be read to its end
}

// A journalIndex follows the journals that other processes, on any machine, have
// left in the vault. They are data: every reader applies them.
type journalIndex struct {
	latest atomic.Pointer[journalScan]
	stale  atomic.Bool

	scanning sync.Mutex

	mu      sync.Mutex
	writing map[workFile]bool
}

type journalScan struct {
	found []*foundJournal // newest first
	at    time.Time
}

// setWriting says whether an open file of this process is writing to a journal.
func (x *journalIndex) setWriting(name workFile, writing bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if writing {
		setEntry(&x.writing, name, true)
	} else {
		delete(x.writing, name)
		x.stale.Store(true)
	}
}

func (x *journalIndex) isWriting(name workFile) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.writing[name]
}

func (x *journalIndex) recent() (*journalScan, bool) {
	scan := x.latest.Load()
	return scan, scan != nil && !x.stale.Load() && time.Since(scan.at) < journalScanLife
}

// foundJournals returns the journals, newest first. It fails only for a passing
// lack of resources, when serving a file without its journal would be wrong.
func (v *Vault) foundJournals() ([]*foundJournal, error) {
	x := &v.journals
	if scan, ok := x.recent(); ok {
		return scan.found, nil
	}
	x.scanning.Lock()
	defer x.scanning.Unlock()
	last, ok := x.recent()
	if ok {
		return last.found, nil
	}
	if last == nil {
		last = &journalScan{}
	}
	x.stale.Store(false)
	names, err := v.work.list()
	var found []*foundJournal
	for _, name := range names {
		if !name.isJournal() || x.isWriting(name) || name.role != roleJournal && v.isInUse(name) {
			continue
		}
		j := &foundJournal{name: name}
		if i := slices.IndexFunc(last.found, func(j *foundJournal) bool { return j.name == name }); i >= 0 {
			j = last.found[i]
		}
		if j = v.readJournal(j); isExhaustion(j.err) {
			err = j.err
		} else if !backing.Missing(j.err) {
			found = append(found, j)
		}
	}
	if isExhaustion(err) {
		x.stale.Store(true)
		return last.found, err
	} else if err != nil {
		v.warnOnce("cannot look for journals, so files may lack their latest changes: " + err.Error())
	}
	slices.SortStableFunc(found, func(a, b *foundJournal) int { return b.stamp.Mtime().Compare(a.stamp.Mtime()) })
	x.latest.Store(&journalScan{found, time.Now()})
	return found, nil
}

func isExhaustion(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// isInUse reports whether another running process of this machine owns a work file.
func (v *Vault) isInUse(name workFile) bool {
	self, err := v.work.machine()
	return err == nil && name.machine == self.ID && !v.work.isMine(name) && self.Live(name.process)
}

// readJournal returns what a journal holds now. It reads only what has been added since earlier.
func (v *Vault) readJournal(earlier *foundJournal) *foundJournal {
	j := *earlier
	j.err = v.withWorkFile(j.name, func(file *backing.File, info backing.Info) error {
		if info.Stamp == j.stamp && (j.err == nil || time.Since(j.readAt) < journalErrorLife) {
			return j.err
		}
		next, err := hex.DecodeString(j.name.tag)
		if err != nil || len(next) != len(j.Next) {
			return errors.New("its name is malformed")
		}
		if j.Saves == 0 {
			j.Summary = journal.NewSummary([16]byte(next))
		}
		j.stamp, j.readAt = info.Stamp, time.Now()
		if j.name.role == roleEnding { // each is a new file under the same name
			j.Summary = journal.NewSummary(j.Next)
		}
		j.Summary, err = j.Extend(file, info.Size, v.recordOpener(v.ctx, j.name))
		v.measureJournal(&j)
		return err
	})
	if j.readAt == earlier.readAt && j.err == earlier.err { //nolint:errorlint // it asks whether nothing was read
		return earlier
	}
	if j.err != nil && !backing.Missing(j.err) && (earlier.err == nil || earlier.err.Error() != j.err.Error()) {
		v.report(j.Last.Path, "cannot read the journal "+j.name.name()+", so a file may lack its latest changes", j.err)
	}
	return &j
}

// measureJournal finds the sizes by which a file's journal is known without a key.
func (v *Vault) measureJournal(j *foundJournal) {
	j.size, j.baseSize = j.Last.Size, 0
	switch j.name.role {
	case roleJournal:
		j.baseSize = -1
		_ = v.withWorkFile(j.name.as(roleBase), func(file *backing.File, info backing.Info) error { // it may be missing
			if header, err := openpgp.Peek(file, info.Size); err == nil && header.Stored {
				j.baseSize = header.Size
			}
			return nil
		})
	case roleEnding:
		if m, err := v.openStream(v.ctx, j); err == nil {
			j.size = m.size
			m.close()
		}
	}
}

func (v *Vault) withWorkFile(name workFile, use func(*backing.File, backing.Info) error) error {
	file, err := v.work.openFile(name)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return use(file, info)
}

// recordOpener authenticates the records of a journal.
func (v *Vault) recordOpener(ctx context.Context, name workFile) journal.Opener {
	roster := v.freshView().roster
	options := v.readOptions(roster, quietly)
	unsigned := roster.Plain && name.place == inStateDir
	options.AllowUnsigned = unsigned
	return func(message []byte) ([]byte, error) {
		r, err := openpgp.Open(ctx, bytes.NewReader(message), int64(len(message)), options)
		var record []byte
		if err == nil {
			defer r.Close()
			if label, ok := r.Label(); !unsigned && (!ok || label.Vault != roster.VaultID || label.Kind != openpgp.Journal) {
				return nil, journal.ErrBadRecord
			}
			record, err = io.ReadAll(io.NewSectionReader(r, 0, r.Size()))
		}
		// A whole record that we lack a key or a member's signature for may be readable later.
		if header, _ := openpgp.Peek(bytes.NewReader(message), int64(len(message))); err != nil &&
			(!header.Stored && !unsigned || errors.Is(err, openpgp.ErrCorrupt) || errors.Is(err, openpgp.ErrUnsupported)) {
			return nil, journal.ErrBadRecord
		}
		return record, err
	}
}

// replay applies the saves of j to dst.
func (v *Vault) replay(ctx context.Context, j *foundJournal, dst journal.Content) error {
	return v.withWorkFile(j.name, func(file *backing.File, _ backing.Info) error {
		return j.Replay(dst, file, v.recordOpener(ctx, j.name))
	})
}

// openStream opens the message that a rescue file builds on: a stream that was
// finished, or one that the rescue file completes.
func (v *Vault) openStream(ctx context.Context, j *foundJournal) (_ *version, err error) {
	file, err := v.work.openFile(j.name.as(roleStream))
	if err != nil {
		return nil, err
	}
	m, err := v.versionIn(file)
	if err != nil {
		return nil, err
	}
	var src io.ReaderAt = file
	size := m.info.Size
	if j.name.role == roleEnding {
		splice := &journal.Splice{Start: file}
		err = v.replay(ctx, j, splice)
		src, size = splice, splice.Size()
	}
	if err == nil {
		err = m.verifyFrom(ctx, src, size, openpgp.File, v.readOptions(m.roster, quietly))
	}
	if err == nil && (!m.ours || m.label.Version != j.Next) {
		err = errors.New("it belongs to another file")
	}
	if err != nil {
		m.close()
		return nil, err
	}
	return m, nil
}

// removeJournal removes a journal or rescue file, and then what it builds on: alone that is mere litter.
func (v *Vault) removeJournal(name workFile) error {
	defer v.journals.stale.Store(true)
	base := name.as(roleBase)
	if name.role != roleJournal {
		base = name.as(roleStream)
	}
	if err := v.work.remove(name); err != nil {
		return err
	}
	return v.work.remove(base)
}

// retire removes a journal whose saves are stored. A damaged one is kept under another name.
func (v *Vault) retire(old supersededFile) error {
	dir, err := v.work.openIn(old.name.place)
	if err != nil {
		return err
	}
	defer dir.Close()
	if info, err := dir.Stat(old.name.name()); err == nil && info.Size != old.size {
		return errors.New("it is still being written to")
	}
	if kept := old.name.as(roleDamaged).name(); old.damaged {
		v.report("", "journal is damaged", errors.New("only the saves before the damage were recovered; kept it as "+kept))
		if err := dir.Rename(old.name.name(), dir, kept, backing.Replace); err != nil {
			return err
		}
	}
	return v.removeJournal(old.name)
}
