// Package replay finds the journals that other processes, on any machine, have
// left in a vault, and applies them. A journal is data: every reader must see it.
//
// An [Index] follows the work directory and summarises each journal (index.go).
// Opening a file asks it for the journal that continues the file's version, and
// stat asks what size that journal leaves (apply.go). Recovery and export start from
// a journal and look for its file, which may have been renamed or replaced (target.go).
// Rescue files have the same format, and count as journals here.
package replay

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

const (
	// scanLife is how long a listing of the work directory is trusted.
	scanLife = 250 * time.Millisecond
	// errorLife is how long a journal that cannot be read is left alone.
	errorLife = 5 * time.Second
)

// A Journal is one that this process is not writing. It is immutable.
type Journal struct {
	Name workdir.File
	journal.Summary
	Writer keys.Member // who signed its last record
	Err    error       // why it could not be read to its end

	stamp    backing.Stamp
	readAt   time.Time
	size     int64 // of the content after its last save
	baseSize int64 // of the version that it applies to, or -1 if that is not known
}

// An Index follows the journals of one vault. It is safe for concurrent use.
type Index struct {
	ctx      context.Context // ends when the vault closes
	tree     *tree.Tree
	work     *workdir.Dir
	members  *members.Tracker
	messages *message.Factory
	log      *report.Log

	latest   atomic.Pointer[scan]
	stale    atomic.Bool
	scanning sync.Mutex // one caller scans for all

	mu      sync.Mutex
	writing map[workdir.File]bool
}

type scan struct {
	found []*Journal // newest first
	at    time.Time
}

// NewIndex returns an index that works until ctx ends.
func NewIndex(ctx context.Context, t *tree.Tree, work *workdir.Dir, members *members.Tracker, messages *message.Factory, log *report.Log) *Index {
	x := &Index{ctx: ctx, tree: t, work: work, members: members, messages: messages, log: log, writing: map[workdir.File]bool{}}
	x.latest.Store(&scan{})
	return x
}

// SetWriting says whether an open file of this process is writing to a journal.
func (x *Index) SetWriting(name workdir.File, writing bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if writing {
		x.writing[name] = true
	} else {
		delete(x.writing, name)
		x.stale.Store(true)
	}
}

func (x *Index) isWriting(name workdir.File) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.writing[name]
}

func (x *Index) recent() (*scan, bool) {
	last := x.latest.Load()
	return last, !x.stale.Load() && time.Since(last.at) < scanLife
}

// All returns the journals, newest first. It fails only for a passing lack of
// resources, when serving a file without its journal would be wrong.
func (x *Index) All() ([]*Journal, error) {
	if last, ok := x.recent(); ok {
		return last.found, nil
	}
	x.scanning.Lock()
	defer x.scanning.Unlock()
	last, ok := x.recent()
	if ok {
		return last.found, nil
	}
	// Callers who arrive meanwhile must wait for this scan.
	x.latest.Store(&scan{found: last.found})
	x.stale.Store(false)
	names, err := x.work.List()
	var found []*Journal
	for _, name := range names {
		if !name.IsJournal() || x.isWriting(name) || name.Role != workdir.Journal && x.work.InUse(name) {
			continue
		}
		j := &Journal{Name: name}
		if i := slices.IndexFunc(last.found, func(j *Journal) bool { return j.Name == name }); i >= 0 {
			j = last.found[i]
		}
		if j = x.reread(j); backing.Exhausted(j.Err) {
			err = j.Err
		} else if !backing.Missing(j.Err) {
			found = append(found, j)
		}
	}
	if backing.Exhausted(err) {
		return last.found, err
	} else if err != nil {
		x.log.WarnOnce("cannot look for journals, so files may lack their latest changes: " + err.Error())
	}
	slices.SortStableFunc(found, func(a, b *Journal) int { return b.stamp.Mtime().Compare(a.stamp.Mtime()) })
	x.latest.Store(&scan{found, time.Now()})
	return found, nil
}

// Read returns what one journal holds now, and makes All look again too.
func (x *Index) Read(name workdir.File) *Journal {
	x.stale.Store(true)
	return x.reread(&Journal{Name: name})
}

// IsGone reports whether j has been removed since it was read.
func (x *Index) IsGone(j *Journal) bool {
	gone := backing.Missing(x.reread(j).Err)
	if gone {
		x.stale.Store(true)
	}
	return gone
}

// reread returns what a journal holds now. It reads only what has been added since earlier.
func (x *Index) reread(earlier *Journal) *Journal {
	j := *earlier
	j.Err = x.withFile(j.Name, func(file *backing.File, info backing.Info) error {
		if info.Stamp == j.stamp && (j.Err == nil || time.Since(j.readAt) < errorLife && !backing.Exhausted(j.Err)) {
			return j.Err
		}
		next, err := hex.DecodeString(j.Name.Tag)
		if err != nil || len(next) != len(j.Next) {
			return errors.New("its name is malformed")
		}
		if j.Saves == 0 || j.Name.Role != workdir.Journal { // a rescue file can be replaced under its name
			j.Summary = journal.NewSummary([16]byte(next))
		}
		j.stamp, j.readAt = info.Stamp, time.Now()
		j.Summary, err = j.Extend(file, info.Size, x.opener(x.ctx, j.Name, &j.Writer))
		x.measure(&j)
		return err
	})
	if j.Err != nil && !backing.Missing(j.Err) && (earlier.Err == nil || earlier.Err.Error() != j.Err.Error()) {
		x.log.Failure(j.Last.Path, "cannot read the journal "+j.Name.Name()+", so a file may lack its latest changes", j.Err)
	}
	if j.HasDamage() && !earlier.HasDamage() {
		x.log.Failure(j.Last.Path, "its journal is damaged", errors.New("only the saves before the damage in "+j.Name.Name()+" count"))
	}
	return &j
}

// measure finds the sizes by which a file's journal is known without a key.
func (x *Index) measure(j *Journal) {
	j.size, j.baseSize = j.Last.Size, 0
	switch j.Name.Role {
	case workdir.Journal:
		j.baseSize = -1
		_ = x.withFile(j.Name.Companion(), func(file *backing.File, info backing.Info) error { // it may be missing
			if header, err := openpgp.Peek(file, info.Size); err == nil && header.Stored {
				j.baseSize = header.Size
			}
			return nil
		})
	case workdir.Ending:
		if m, err := x.OpenStream(x.ctx, j); err == nil {
			j.size = m.Size
			m.Close()
		}
	}
}

func (x *Index) withFile(name workdir.File, use func(*backing.File, backing.Info) error) error {
	file, err := x.work.OpenFile(name)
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

// A Superseded is a journal whose changes have been taken over.
type Superseded struct {
	Name   workdir.File
	Length int64 // if it has grown since, it holds more than was taken over

	summary journal.Summary
}

// Superseded describes j for Retire.
func (j *Journal) Superseded() Superseded { return Superseded{j.Name, j.stamp.Size, j.Summary} }

// Retire removes a journal whose saves are stored. A damaged one is kept under another name.
func (x *Index) Retire(old Superseded) error {
	defer x.SetWriting(old.Name, false)
	dir, err := x.work.Open(old.Name.Place)
	if err != nil {
		return err
	}
	defer dir.Close()
	info, err := dir.Stat(old.Name.Name())
	if err == nil && info.Size != old.Length {
		return errors.New("it is still being written to")
	}
	if kept := old.Name.As(workdir.Damaged).Name(); err == nil && old.summary.Damaged {
		x.log.Failure(old.summary.Last.Path, "journal is damaged", errors.New("only the saves before the damage were recovered; kept it as "+kept))
		if err := dir.Rename(old.Name.Name(), dir, kept, backing.Replace); err != nil {
			return err
		}
	}
	return x.work.RemoveWithCompanion(old.Name)
}

// SetAside returns the damaged journals that Retire has kept.
func (x *Index) SetAside() ([]workdir.File, error) {
	names, err := x.work.List()
	return slices.DeleteFunc(names, func(f workdir.File) bool { return f.Role != workdir.Damaged }), err
}
