package logstore

import (
	"errors"
	"io/fs"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/safefile"
)

// Restore makes the log at a location agree with its pin. It writes back what is
// missing or edited, and renames what is forged and a flood of void records. It
// deletes nothing, and returns how many files it changed.
func (p Location) Restore() (changed int, err error) {
	if changed, err = p.restore(ledger.ID{}, true); err != nil {
		return changed, err
	}
	skipped, err := p.setAsideSkipped()
	return changed + skipped, err
}

// setAsideSkipped renames the void records that are too many to read. The first
// release of pgpfs refuses a log that has thousands of them.
func (p Location) setAsideSkipped() (changed int, err error) {
	s, err := p.Inspect(ledger.ID{})
	if err != nil || s.log.Skipped() == 0 {
		return 0, nil // opening the vault reports a fault
	}
	log, err := safefile.Open(p.Dir(), MetaName, logName)
	if err != nil {
		return 0, err
	}
	defer log.Close()
	for id := range s.log.SkippedIDs() {
		if err := setAside(log, s.folder.names[id]); err != nil {
			return changed, err
		}
		changed++
	}
	return changed, nil
}

// restore leaves authentic records in place unless withOverturning is set.
func (p Location) restore(first ledger.ID, withOverturning bool) (changed int, err error) {
	s, err := p.read(first)
	if err != nil {
		return 0, err
	}
	if s.trouble() == nil {
		return 0, nil
	}
	if s.State == nil && s.FirstUse {
		return 0, s.trouble() // there is nothing to restore from
	}
	root, err := safefile.Open(p.Dir())
	if err != nil {
		return 0, err
	}
	defer root.Close()
	meta, err := remakeDir(root, MetaName)
	if err != nil {
		return 0, err
	}
	defer meta.Close()
	log, err := remakeDir(meta, logName)
	if err != nil {
		return 0, err
	}
	defer log.Close()

	for _, id := range sortedIDs(s.pin.seen) {
		if s.folder.names[id] != "" && s.bad[id] == nil {
			continue
		}
		r, err := s.pin.record(id)
		if err != nil {
			return changed, err
		}
		if err := replace(log, s.folder.names[id], id.String(), r.Bytes()); err != nil {
			return changed, err
		}
		changed++
	}

	// Only now that every ancestor is back can the other records be judged.
	if s, err = p.read(s.first); err != nil {
		return changed, err
	}
	if s.format == 0 && s.State != nil {
		if err := replace(meta, formatName, formatName, formatText(s.State.Format())); err != nil {
			return changed, err
		}
		changed++
	}
	for _, id := range s.rejects(withOverturning) {
		if err := setAside(log, s.folder.names[id]); err != nil {
			return changed, err
		}
		changed++
	}
	return changed, nil
}

// rejects lists the files that cause a fault, and the records built on them.
func (s *Inspection) rejects(withOverturning bool) []ledger.ID {
	children := map[ledger.ID][]ledger.ID{}
	for id, outline := range s.folder.outlines {
		for _, parent := range outline.Parents() {
			children[parent] = append(children[parent], id)
		}
	}
	// What follows a damaged file stays: that may be a true record whose good copy
	// is still to come. What follows another vault's first record does not.
	var roots []ledger.ID
	for id := range s.bad {
		if id != s.first && s.folder.starts(id) {
			roots = append(roots, id)
		}
	}
	if s.State != nil && withOverturning {
		for _, e := range s.overturning() {
			roots = append(roots, e.ID)
		}
	}
	rejected := map[ledger.ID]bool{}
	for ; len(roots) > 0; roots = roots[1:] {
		if id := roots[0]; !rejected[id] {
			rejected[id], roots = true, append(roots, children[id]...)
		}
	}
	for id := range s.bad {
		rejected[id] = true
	}
	return sortedIDs(rejected)
}

// replace writes a file, keeping whatever was called old under another name.
func replace(d *safefile.Dir, old, name string, data []byte) error {
	if old != "" {
		if err := setAside(d, old); err != nil {
			return err
		}
	}
	return d.Write(name, data)
}

// remakeDir opens a subdirectory, making it if it is missing or something else.
func remakeDir(parent *safefile.Dir, name string) (*safefile.Dir, error) {
	d, err := parent.Sub(name)
	if !lost(err) {
		return d, err
	}
	if err := setAside(parent, name); err != nil {
		return nil, err
	}
	if err := parent.Mkdir(name); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	return parent.Sub(name)
}

// AsRestored returns the log as [Location.Restore] would leave it, without touching the
// vault. A mount that goes on through a fault needs it: its own memory may lack a
// removal that another process has pinned and the host has hidden.
func (p Location) AsRestored(first ledger.ID) (*Inspection, error) {
	pinned, err := p.Pins.read(first)
	if err != nil {
		return nil, err
	}
	s := &Inspection{location: p, first: first, pin: pinned, folder: readFolder(p.Dir()), FirstUse: len(pinned.seen) == 0}
	for id := range pinned.seen {
		r, err := pinned.record(id)
		if err != nil {
			return nil, err
		}
		s.folder.usePinned(r)
	}
	for {
		if s.load(); s.State == nil {
			return nil, troublef(Damaged, "its first record is missing or damaged")
		}
		overturning := s.overturning()
		if len(overturning) == 0 {
			s.Waiting = 0 // the fault is what the user is told of
			return s, nil
		}
		for _, e := range overturning {
			delete(s.folder.outlines, e.ID)
		}
	}
}

// InspectDespiteDamage is [Location.Inspect] for taking rights away from a member,
// which neither that member nor the host may prevent by putting files in the log.
// It repairs damage as [Location.Restore] does, and goes on without whatever is
// still wrong. That is safe because the host could as well have withheld those
// files. [Inspection.Overcame] says what was wrong.
//
// It still refuses a format that it does not know, and a log that lacks the
// expected first record, since the folder may then hold another vault.
func (p Location) InspectDespiteDamage(first ledger.ID) (s *Inspection, err error) {
	s, failure := p.Inspect(first)
	trouble, ok := errors.AsType[*TroubleError](failure)
	damaged := ok && trouble.Trouble == Damaged
	if !damaged && (!ok || trouble.Trouble != Overturned) && !errors.Is(failure, fs.ErrPermission) {
		return s, failure
	}
	if first == (ledger.ID{}) {
		if first, err = p.expected(); err != nil {
			return nil, err
		}
	}
	if readFolder(p.Dir()).names[first] == "" {
		return nil, failure
	}
	if damaged {
		_, _ = p.restore(first, false) // what it cannot mend is left out below
	}
	if s, err = p.Inspect(first); err != nil {
		if s, err = p.AsRestored(first); err != nil {
			return nil, failure
		}
	}
	s.Overcame = failure
	return s, s.unknownSetting()
}
