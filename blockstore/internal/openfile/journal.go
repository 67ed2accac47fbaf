package openfile

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/workdir"
)

const (
	// A journal may grow to 1/journalShare of its file, so that the rewrites
	// which empty it cost a constant multiple of the changes.
	journalShare = 2

	// A journal is folded after minIdle without a save, or as long as rewriting
	// the file at idleRate would take, if that is longer.
	minIdle  = 3 * time.Second
	idleRate = 100 << 20 // bytes per second
	// longIdle replaces minIdle for a program that writes without syncing, as to
	// a log. Its file would otherwise be rewritten for every few lines.
	longIdle = 10 * time.Minute
)

// foldDelay is how long after a journaled save the journal is folded, unless more follow.
func foldDelay(size int64, goal saveGoal) time.Duration {
	idle := minIdle
	if goal.unasked {
		idle = longIdle
	}
	return max(idle, time.Duration(size/idleRate)*time.Second)
}

// A journalLog is the journals that hold an open file's changes to its stored version.
type journalLog struct {
	f *File

	current     *logFile            // the one being written, if any
	namesSynced bool                // its name and its base are durable
	replayed    *replay.Journal     // another process's journal that the content includes
	superseded  []replay.Superseded // to remove once their changes are stored otherwise

	position journal.Position // of the last journaled save, if any
	wroteIt  bool             // this file made that save
	foldErr  error            // why the journal could not be folded
}

func (j *journalLog) forgetPosition() {
	j.position, j.wroteIt, j.replayed, j.foldErr = journal.Position{}, false, nil, nil
}

// outcome returns the version ID by which a reader knows that the file's next
// message has the journal's saves. Only the journal's writer may add changes under it.
func (j *journalLog) outcome() (version [16]byte, ok bool) {
	later := j.f.state != journaled
	if j.position.Saves == 0 || later && !j.wroteIt {
		return version, false
	}
	return j.position.Outcome(later), true
}

// isPossible reports whether a journal can express the unsaved changes.
func (j *journalLog) isPossible() bool {
	f := j.f
	return !f.attrsChanged && f.content.base == f.stored && f.content.base.IsOurs()
}

// isCheaper reports whether they should go there, and not into a commit.
func (j *journalLog) isCheaper() bool {
	c := &j.f.content
	length := c.UnloggedBytes(overlay.Extent{})
	if j.current != nil {
		length += j.current.writer.Size()
	}
	return j.isPossible() && c.Size() >= j.f.cfg.JournalFrom && length <= c.Size()/journalShare
}

// append journals the changes since the last save.
func (j *journalLog) append() error {
	c := &j.f.content
	if err := j.f.cfg.Gate.CheckWritable(); err != nil {
		return err
	}
	j.endUnlessItTakesMore()
	j.restartIfEnded()
	if j.current == nil {
		if err := j.start(); err != nil {
			return err
		}
	}
	if err := j.current.append(c, c.Size(), c.Unlogged()); err != nil {
		return err
	}
	c.MarkLogged()
	j.position, j.wroteIt = j.current.writer.Position(), true
	return nil
}

func (j *journalLog) endUnlessItTakesMore() {
	if j.current != nil && !j.current.takesMore() {
		j.current.ended = true
	}
}

// restartIfEnded makes the next save start a new journal, with all changes so far.
func (j *journalLog) restartIfEnded() {
	if j.current == nil || !j.current.ended {
		return
	}
	old := replay.Superseded{Name: j.current.name, Length: j.current.writer.Size()}
	if info, err := j.current.file.Stat(); err == nil {
		old.Length = info.Size
	}
	j.current.close()
	j.current, j.superseded = nil, append(j.superseded, old)
	j.f.content.MarkUnlogged()
}

func (j *journalLog) start() error {
	f, cfg := j.f, j.f.cfg
	dir, err := cfg.Work.Open(workdir.InVault)
	if err != nil {
		return err
	}
	id := journal.Identity{Base: f.stored.Label.Version, Next: cfg.Editor.VersionAfter(f.node, f.stored)}
	name := cfg.Work.NewFile(hex.EncodeToString(id.Next[:]), workdir.Journal)
	var file *backing.File
	if err = j.keepBase(dir, name.Companion()); err == nil {
		cfg.Journals.SetWriting(name, true)
		file, err = dir.Create(name.Name())
	}
	if err != nil {
		_ = dir.Remove(name.Companion().Name()) // it may not be there
		dir.Close()
		cfg.Journals.SetWriting(name, false)
		return err
	}
	j.current, j.namesSynced = newLogFile(f, name, dir, file, id), false
	return nil
}

// keepBase links the stored version as base, so that it outlasts its replacement
// by a sync tool. A store without links gets a copy, if there is room for one.
func (j *journalLog) keepBase(dir *backing.Dir, base workdir.File) error {
	f := j.f
	linked, err := f.cfg.Editor.LinkInto(f.node, f.reconcile, dir, base)
	if linked || err != nil || f.cfg.Room.Check(f.stored.Info.Size) != nil {
		return err
	}
	return f.cfg.Work.CopyIn(f.stored.File, f.stored.Info, base)
}

// sync makes the current journal, if any, durable.
func (j *journalLog) sync() error {
	l := j.current
	if l == nil || !l.unsynced {
		return nil
	}
	err := l.file.Sync()
	if err == nil && !j.namesSynced {
		err = errors.Join(j.f.stored.File.Sync(), l.dir.Sync())
	}
	if err != nil { // what the disk has is now unknown
		l.ended = true
		j.f.markDirty()
		return err
	}
	l.unsynced, j.namesSynced = false, true
	return nil
}

// retireSuperseded removes the earlier journals, once the current one is durable.
func (j *journalLog) retireSuperseded() error {
	if len(j.superseded) == 0 {
		return nil
	}
	if err := j.sync(); err != nil {
		return err
	}
	for _, old := range j.superseded {
		_ = j.f.cfg.Journals.Retire(old) // else the next Open deals with it
	}
	j.superseded = nil
	return nil
}

// exists reports whether the file has journals to remove.
func (j *journalLog) exists() bool { return j.current != nil || len(j.superseded) > 0 }

// drop removes all of the file's journals. The next Open finds any that stays to be folded.
func (j *journalLog) drop() {
	if l := j.current; l != nil {
		l.close()
		_ = j.f.cfg.Work.RemoveWithCompanion(l.name)
		j.f.cfg.Journals.SetWriting(l.name, false)
		j.current = nil
	}
	_ = j.retireSuperseded() // there is nothing to sync
}

// abandon leaves the file's journals to whoever opens it next.
func (j *journalLog) abandon() {
	if l := j.current; l != nil {
		l.close()
		j.f.cfg.Journals.SetWriting(l.name, false)
	}
	for _, old := range j.superseded {
		j.f.cfg.Journals.SetWriting(old.Name, false)
	}
	j.current, j.superseded = nil, nil
}

// replay brings the content of a file that has just been loaded up to date. It
// fails with errFolded if the file must be loaded again.
func (j *journalLog) replay(ctx context.Context) error {
	cfg, c := j.f.cfg, &j.f.content
	found, err := cfg.Journals.For(j.f.stored)
	if found == nil {
		cfg.Journals.ReportDiverged(j.f.node, j.f.stored)
		return err
	}
	if found.NeedsStream() {
		stream, openErr := cfg.Journals.OpenStream(ctx, found)
		if err = openErr; err == nil {
			c.reset(stream, true)
		}
	}
	if err == nil {
		// The vault may be full or read-only.
		c.SpillTo(func() (overlay.ScratchFile, error) { return cfg.Work.LocalScratch() })
		err = cfg.Journals.Apply(ctx, found, c)
	}
	if err != nil && cfg.Journals.IsGone(found) {
		return errFolded
	} else if err != nil {
		return fmt.Errorf("cannot apply its journal %s: %w", found.Name.Name(), err)
	}
	j.replayed, j.position, c.sequential = found, found.Position, -1
	return nil
}

// isBehind reports whether a journal has come or grown since a clean file was loaded.
func (j *journalLog) isBehind() bool {
	found, _ := j.f.cfg.Journals.For(j.f.stored)
	return found != nil && found.Position != j.position
}

// adoptIfAbandoned takes over the replayed journal if its writer on this machine has gone.
func (j *journalLog) adoptIfAbandoned() {
	cfg, found := j.f.cfg, j.replayed
	if found != nil && found.Err == nil && cfg.Gate.ReadOnly() == "" && cfg.Work.OnThisMachine(found.Name) && !cfg.Work.InUse(found.Name) {
		j.adopt()
	}
}

// adopt makes the replayed journal the file's own, to be folded and removed.
func (j *journalLog) adopt() {
	if f := j.f; f.state == clean {
		f.state, j.superseded = journaled, append(j.superseded, j.replayed.Superseded())
		f.node.SetUnsavedMtime(j.replayed.Last.Mtime)
		f.saveAfter(retryDelay)
	}
}
