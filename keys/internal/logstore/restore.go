package logstore

import (
	"errors"
	"io/fs"
	"slices"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/safefile"
)

// Restore makes the log at a place agree with its pin. It writes back what is
// missing or edited and renames what is forged, deleting nothing. It returns
// how many files it changed.
func (p Place) Restore() (changed int, err error) {
	s, err := p.survey(ledger.ID{})
	if err != nil {
		return 0, err
	}
	if s.fault() == nil {
		return 0, nil
	}
	if s.State == nil && s.FirstUse {
		return 0, s.fault() // there is nothing to restore from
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
	if s.format == 0 {
		if err := replace(meta, formatName, formatName, []byte(formatText)); err != nil {
			return changed, err
		}
		changed++
	}

	// Only now that every ancestor is back can the other records be judged.
	if s, err = p.survey(s.first); err != nil {
		return changed, err
	}
	for _, id := range s.rejects() {
		if err := setAside(log, s.folder.names[id]); err != nil {
			return changed, err
		}
		changed++
	}
	return changed, nil
}

// rejects lists the files that cause a fault, and the records built on them.
func (s *Survey) rejects() []ledger.ID {
	rejected := map[ledger.ID]bool{}
	for id := range s.bad {
		rejected[id] = true
	}
	if s.State != nil {
		for _, e := range s.challenges() {
			rejected[e.ID] = true
		}
	}
	for grown := true; grown; {
		grown = false
		for id, r := range s.folder.records {
			if !rejected[id] && slices.ContainsFunc(r.Parents, func(parent ledger.ID) bool {
				// A damaged file may be a true record whose good copy is still to come.
				return rejected[parent] && (s.log.Entry(parent) != nil || s.foreign(parent))
			}) {
				rejected[id], grown = true, true
			}
		}
	}
	return sortedIDs(rejected)
}

// foreign reports whether a record follows the first record of another vault.
func (s *Survey) foreign(id ledger.ID) bool {
	r := s.folder.records[id]
	for r != nil && len(r.Parents) > 0 {
		id = r.Parents[0]
		r = s.folder.records[id]
	}
	return r != nil && id != s.first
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

// Salvage returns the log as [Place.Restore] would leave it, without touching the
// vault. A mount that goes on through a fault needs it: its own memory may lack a
// removal that another process has pinned and the host has hidden.
func (p Place) Salvage(first ledger.ID) (*Survey, error) {
	pinned, err := p.Pins.read(first)
	if err != nil {
		return nil, err
	}
	f, err := readFolder(p.Dir())
	if err != nil {
		f = &folder{records: map[ledger.ID]*ledger.Record{}}
	}
	for id := range pinned.seen {
		if f.records[id], err = pinned.record(id); err != nil {
			return nil, err
		}
	}
	for {
		s := &Survey{place: p, first: first, pin: pinned, folder: f, FirstUse: len(pinned.seen) == 0}
		if s.log, _ = s.load(); s.log.Entry(first) == nil {
			return nil, faultf(Damaged, "its first record is missing or damaged")
		}
		s.State = s.log.Resolve()
		challenges := s.challenges()
		if len(challenges) == 0 {
			return s, nil
		}
		for _, e := range challenges {
			delete(f.records, e.ID)
		}
	}
}
