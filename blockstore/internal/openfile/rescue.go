package openfile

import (
	"bytes"
	"encoding/hex"
	"errors"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/openpgp"
)

// maxWholeRescue is the size up to which a rescue file has all of an edited
// file, and so does not depend on the stored version.
const maxWholeRescue = 16 << 20

// A rescueLog keeps changes that cannot take the stored version's place yet:
// because the program is still writing the file anew, or because the save fails.
// A rescue file has the format of a journal, but after a crash its content is
// stored beside the stored version, unless that is empty.
type rescueLog struct {
	f *File

	current  *logFile
	follows  *overlay.Overlay // whose unlogged changes can be appended to it, if any
	upToDate bool             // it has all changes
}

// keepProgress makes what has been written to a file in progress survive a crash.
func (r *rescueLog) keepProgress() error {
	f := r.f
	if f.content.Size() == 0 {
		r.upToDate = true
		return nil
	}
	if !f.cfg.Members.Plain() && f.cfg.Gate.CheckWritable() == nil && r.storePlaceholder() == nil && r.write(workdir.InVault) == nil {
		return nil
	}
	return f.failure("keep what has been written so far", r.write(workdir.InStateDir))
}

// storePlaceholder stores a new file as empty, for a rescue file to refer to.
// One that a sync tool brings back later can then be told from a current one.
func (r *rescueLog) storePlaceholder() error {
	f := r.f
	if f.stored != nil {
		return nil
	}
	spec, err := f.spec()
	if err != nil {
		return err
	}
	empty, err := f.cfg.Messages.Compose(spec, bytes.NewReader(nil))
	if err != nil {
		return err
	}
	if err := f.install(tree.Replacement{Next: empty, Sync: true, Placeholder: true}); err != nil {
		empty.Close()
		return err
	}
	f.stored, f.predecessor = empty, nil
	return nil
}

// write brings the rescue file up to date, durably.
func (r *rescueLog) write(place workdir.Place) (err error) {
	c, cfg := &r.f.content, r.f.cfg
	if r.upToDate && r.current != nil {
		return nil
	}
	// Only a signed stream has an ending, and only in today's folder can it be found.
	if cfg.Members.Plain() || c.stream != nil && c.stream.Dir.Stale() {
		if err := c.finishStream(); err != nil {
			return err
		}
	}
	switch l := r.current; {
	case c.stream != nil:
		err = r.writeEnding(place)
	case r.follows == c.Overlay && l.takesMore() && l.name.Place == place && l.writer.Size() <= 2*c.Size()+cfg.JournalFrom:
		err = r.extend()
	default:
		err = r.writeOverlay(place)
	}
	r.upToDate = err == nil
	return err
}

// writeEnding names the stream's temporary file, and keeps the few bytes that
// would complete it. The stream goes on, so a long copy costs nothing extra.
func (r *rescueLog) writeEnding(place workdir.Place) error {
	d := r.f.content.stream
	onDisk, ending, err := d.Ending()
	if err == nil {
		err = r.expose(d)
	}
	if err != nil {
		return err
	}
	whole := journal.NewSplice(onDisk, ending)
	changes := overlay.Changes{Floor: onDisk, Extents: []overlay.Extent{{Start: onDisk, End: whole.Size()}}}
	return r.replace(place, workdir.Ending, d.Label.Version, changes.Bytes(), func(l *logFile) error { return l.append(whole, whole.Size(), changes) })
}

func (r *rescueLog) expose(d *message.Draft) error {
	if err := d.Temp.Sync(); err != nil {
		return err
	}
	if err := d.Temp.Expose(r.f.cfg.Work.NewFile(hex.EncodeToString(d.Label.Version[:]), workdir.Stream).Name()); err != nil {
		return err
	}
	return d.Dir.Sync()
}

// writeOverlay starts a rescue file with all of the content, or with its changes
// to a base that recovery will be able to find.
func (r *rescueLog) writeOverlay(place workdir.Place) (err error) {
	c := &r.f.content
	write := func(next [16]byte, changes overlay.Changes) error {
		return r.replace(place, workdir.Rescue, next, changes.Bytes(), func(l *logFile) error { return l.append(c, c.Size(), changes) })
	}
	whole := overlay.Changes{Extents: []overlay.Extent{{End: c.Size()}}}
	onStored := c.base != nil && c.base == r.f.stored
	switch d := c.draft(); {
	case c.base == nil:
		err = write(message.NewVersionID(), c.Changed())
	case d != nil && c.base.Ours && !d.Dir.Stale():
		if err = r.expose(d); err == nil {
			err = write(d.Label.Version, c.Changed())
		}
	case !onStored || !c.base.Ours:
		err = write(message.NewVersionID(), whole)
	case c.Size() > maxWholeRescue || write(message.NewVersionID(), whole) != nil:
		err = write(message.NewVersionID(), c.Changed())
	}
	// The overlay keeps track of changes for one log only, and a journal comes first.
	if err == nil && !onStored {
		r.follows = c.Overlay
		c.MarkLogged()
	}
	return err
}

func (r *rescueLog) extend() error {
	l, c := r.current, &r.f.content
	changes := c.Unlogged()
	if err := r.checkRoom(l.name.Place, changes.Bytes()); err != nil {
		return err
	}
	if err := errors.Join(l.append(c, c.Size(), changes), l.file.Sync()); err != nil {
		l.ended = true
		return err
	}
	c.MarkLogged()
	return nil
}

// replace has fill write a new rescue file of about the given length, and then drops the old one.
func (r *rescueLog) replace(place workdir.Place, role workdir.Role, next [16]byte, length int64, fill func(*logFile) error) error {
	f, cfg := r.f, r.f.cfg
	if err := r.checkRoom(place, length); err != nil {
		return err
	}
	dir, temp, err := cfg.Work.CreateTemp(place)
	if err != nil {
		return err
	}
	id := journal.Identity{Next: next}
	if m := f.stored; m != nil && (m.Verified != nil || m.VerifyBriefly(openpgp.File) == nil) && m.Ours {
		id.Base = m.Label.Version
	}
	name := cfg.Work.NewFile(hex.EncodeToString(next[:]), role)
	name.Place = place
	l := newLogFile(f, name, dir, temp.File, id)
	if err = fill(l); err == nil {
		err = temp.Sync()
	}
	if err == nil {
		cfg.Journals.SetWriting(name, true)
		err = temp.Install(dir, name.Name(), backing.Replace)
	}
	if err != nil {
		temp.Close()
		dir.Close()
		return err
	}
	err = dir.Sync()
	if old := r.current; old != nil && old.name == name {
		old.close()
	} else {
		r.drop()
	}
	r.current, r.follows = l, nil
	return err
}

// checkRoom keeps a rescue file from taking space that is needed for other things.
func (r *rescueLog) checkRoom(place workdir.Place, length int64) error {
	if place == workdir.InStateDir {
		return r.f.cfg.Work.CheckStateRoom(length)
	}
	return r.f.cfg.Room.Check(r.f.room.journalSize(length))
}

// drop removes the rescue file, if any. The name of a stream goes with its draft.
func (r *rescueLog) drop() {
	if l := r.current; l != nil {
		l.close()
		_ = r.f.cfg.Work.Remove(l.name) // else the next Open makes a copy that is not needed
		r.f.cfg.Journals.SetWriting(l.name, false)
	}
	r.current, r.follows, r.upToDate = nil, nil, false
}

// abandon leaves the rescue file, if any, to the next Open.
func (r *rescueLog) abandon() {
	if r.current == nil {
		return
	}
	r.current.close()
	r.current = nil
	if d := r.f.content.draft(); d != nil {
		d.Temp.Keep()
	}
}
