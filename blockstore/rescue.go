package blockstore

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"syscall"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/overlay"
)

// A rescue file keeps changes that cannot take the stored version's place yet:
// because the program is still writing the file anew, or because the save fails.
// It has the format of a journal, but after a crash its content is stored beside
// the stored version, unless that is empty.

// maxWholeRescue is the size up to which a rescue file has all of an edited
// file, and so does not depend on the stored version.
const maxWholeRescue = 16 << 20

// keepProgress makes what has been written to a file in progress survive a crash.
func (f *file) keepProgress() error {
	if f.content.Size() == 0 {
		f.rescued = true
		return nil
	}
	err := errors.ErrUnsupported
	if !f.v.lastView().roster.Plain && f.v.writable() == nil {
		if err = f.storePlaceholder(); err == nil {
			err = f.writeRescue(inVault)
		}
	}
	if err != nil {
		err = f.writeRescue(inStateDir)
	}
	return f.failure("keep what has been written so far", err)
}

// storePlaceholder stores a new file as empty, for a rescue file to refer to.
// One that a sync tool brings back later can then be told from a current one.
func (f *file) storePlaceholder() error {
	if f.stored != nil {
		return nil
	}
	b, err := f.blueprint()
	if err != nil {
		return err
	}
	empty, err := f.v.compose(b, bytes.NewReader(nil))
	if err != nil {
		return err
	}
	if err := f.install(replacement{next: empty, sync: true, placeholder: true}); err != nil {
		empty.close()
		return err
	}
	f.stored = empty
	return nil
}

// writeRescue brings the file's rescue file up to date, durably.
func (f *file) writeRescue(where workPlace) (err error) {
	if f.rescued && f.rescue != nil {
		return nil
	}
	// Only a signed stream can be ended ahead of time, and only in today's folder can it be found.
	if f.v.lastView().roster.Plain || f.stream != nil && f.stream.work.Stale() {
		if err := f.settle(); err != nil {
			return err
		}
	}
	switch r := f.rescue; {
	case f.stream != nil:
		err = f.rescueStream(where)
	case r.takesMore() && r.name.place == where && r.writer.Size() <= 2*f.content.Size()+f.v.journalFrom:
		err = f.extendRescue()
	default:
		err = f.rescueOverlay(where)
	}
	f.rescued = err == nil
	return err
}

// rescueStream names the stream's temporary file, and keeps the few bytes that
// would complete it. The stream goes on, so a long copy costs nothing extra.
func (f *file) rescueStream(where workPlace) error {
	d := f.stream
	written, ending, err := d.ending()
	if err == nil {
		err = f.expose(d)
	}
	if err != nil {
		return err
	}
	message := journal.NewSplice(written, ending)
	return f.replaceRescue(where, roleEnding, d.label.Version, int64(len(ending)), func(r *journalFile) error {
		r.full = true
		return r.writer.Append(journal.Save{Path: f.path(), Floor: written, Size: message.Size(), Mtime: f.v.tree.attr(f.node).Mtime},
			message, []journal.Extent{{Start: written, End: message.Size()}})
	})
}

func (f *file) expose(d *draft) error {
	if err := d.temp.Sync(); err != nil {
		return err
	}
	if err := d.temp.Expose(f.v.work.newFile(hex.EncodeToString(d.label.Version[:]), roleStream).name()); err != nil {
		return err
	}
	return d.work.Sync()
}

// rescueOverlay starts a rescue file with all of the content, or with its
// changes to a base that recovery will be able to find.
func (f *file) rescueOverlay(where workPlace) error {
	write := func(next [16]byte, changes overlay.Changes) error {
		return f.replaceRescue(where, roleRescue, next, changes.Bytes(), func(r *journalFile) error { return f.appendSave(r, changes) })
	}
	base, size := f.base, f.content.Size()
	whole := overlay.Changes{Extents: []overlay.Extent{{End: size}}}
	var err error
	switch {
	case base == nil:
		err = write(newVersionID(), f.content.Changed())
	case base != f.stored && base.ours && base.draft != nil && !base.draft.work.Stale():
		if err = f.expose(base.draft); err == nil {
			err = write(base.label.Version, f.content.Changed())
		}
	case base != f.stored || !base.ours:
		err = write(newVersionID(), whole)
	case size > maxWholeRescue || write(newVersionID(), whole) != nil:
		err = write(newVersionID(), f.content.Changed())
	}
	if err != nil {
		return err
	}
	// The overlay keeps track of changes for one log only, and a journal comes first.
	if f.rescue.full = base != nil && base == f.stored; !f.rescue.full {
		f.content.MarkLogged()
	}
	return nil
}

func (f *file) extendRescue() error {
	r, changes := f.rescue, f.content.Unlogged()
	if err := f.checkRescueRoom(r.name.place, changes.Bytes()); err != nil {
		return err
	}
	if err := errors.Join(f.appendSave(r, changes), r.file.Sync()); err != nil {
		r.full = true
		return err
	}
	f.content.MarkLogged()
	return nil
}

// replaceRescue has fill write a new rescue file of about the given length, and then drops the old one.
func (f *file) replaceRescue(where workPlace, as role, next [16]byte, length int64, fill func(*journalFile) error) error {
	v := f.v
	if err := f.checkRescueRoom(where, length); err != nil {
		return err
	}
	dir, err := v.work.openIn(where)
	if err != nil {
		return err
	}
	temp, err := dir.CreateTemp(v.work.newFile(v.work.uniqueTag(), roleTemp).name())
	if err != nil {
		dir.Close()
		return err
	}
	id := journal.Identity{Next: next}
	if m := f.stored; m != nil && (m.verified != nil || m.verifyBriefly() == nil) && m.ours {
		id.Base = m.label.Version
	}
	r := &journalFile{name: v.work.newFile(hex.EncodeToString(next[:]), as), dir: dir, file: temp.File}
	r.name.place, r.writer = where, journal.NewWriter(temp, id, f.sealRecord)
	v.journals.setWriting(r.name, true)
	_ = temp.SetMeta(f.workFileMeta()) // else it stays private
	if err = fill(r); err == nil {
		err = temp.Sync()
	}
	if err == nil {
		err = temp.Install(dir, r.name.name(), backing.Replace)
	}
	if err != nil {
		temp.Close()
		dir.Close()
		return err
	}
	err = dir.Sync()
	if old := f.rescue; old != nil && old.name == r.name {
		old.close()
	} else {
		f.dropRescue()
	}
	f.rescue = r
	v.tree.locked(func() { f.node.journaled = true })
	return err
}

// checkRescueRoom keeps a rescue file from taking the space that saves need, or
// more than half of what is free in the user's own directory.
func (f *file) checkRescueRoom(where workPlace, length int64) error {
	if where == inVault {
		return f.v.room.Check(f.journalSize(length))
	}
	store, err := f.v.work.stateStore(true)
	if err != nil {
		return err
	}
	space, err := store.Space()
	if err == nil && space.Blocks > 0 && uint64(length) > space.Available*uint64(space.BlockSize)/2 {
		return fmt.Errorf("the state directory: %w", syscall.ENOSPC)
	}
	return err
}

// dropRescue removes the rescue file, if any. The name of a stream goes with its draft.
func (f *file) dropRescue() {
	if r := f.rescue; r != nil {
		r.file.Close()
		_ = r.dir.Remove(r.name.name()) // else the next Open makes a copy that is not needed
		r.dir.Close()
		f.v.journals.setWriting(r.name, false)
	}
	f.rescue, f.rescued = nil, false
}

// abandonRescue leaves the rescue file, if any, to the next Open.
func (f *file) abandonRescue() {
	if f.rescue == nil {
		return
	}
	f.rescue.close()
	f.rescue = nil
	if f.stream != nil {
		f.stream.temp.Keep()
	} else if f.base != nil && f.base != f.stored && f.base.draft != nil {
		f.base.draft.temp.Keep()
	}
}
