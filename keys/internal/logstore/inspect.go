package logstore

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/safefile"
	"pgpfs/keys/quote"
)

// Trouble is a reason not to use a vault's log.
type Trouble uint8

// The troubles.
const (
	Absent      Trouble = iota // no .pgpfs, and no pin says that there should be one
	Unfinished                 // a .pgpfs that is new to us lacks its format or first record
	LaterFormat                // a format that this version does not know
	Ambiguous                  // the logs of several vaults, none of them pinned
	Deleted                    // no .pgpfs, though there was one
	Replaced                   // another vault than before
	Redirected                 // a symbolic link to something else than before
	Damaged                    // records are missing, edited or forged
	Overturned                 // see [ledger.State.Overturned]
)

// TroubleError is a [Trouble] with a description.
type TroubleError struct {
	Trouble Trouble
	Detail  string
}

func (f *TroubleError) Error() string { return f.Detail }

func troublef(trouble Trouble, format string, args ...any) *TroubleError {
	return &TroubleError{trouble, fmt.Sprintf(format, args...)}
}

// Location is where a vault is looked for.
type Location struct {
	// Paths holds the directory with symbolic links resolved, then its form at
	// each link on the way, and last as the user named it. All are pinned, or
	// the host could swap the vault for a link to another.
	Paths []string
	Pins  Pins
}

// Dir returns the vault's directory.
func (p Location) Dir() string { return p.Paths[0] }

// Name returns the path for commands that the user is told to run: it is the
// only one from which all of Paths follow.
func (p Location) Name() string { return p.Paths[len(p.Paths)-1] }

func redirectedTo(dir string) error {
	return troublef(Redirected, "a symbolic link leads to %s, which is not what this machine has seen by that name", quote.Printable(dir))
}

// Inspection is a vault's log as found at one moment, compared with its pin.
type Inspection struct {
	// State is the result of the authentic records. It is nil without the first record.
	State *ledger.State
	// FirstUse says that this user has never seen the vault.
	FirstUse bool
	// Waiting counts files that are half copied or came ahead of an ancestor.
	Waiting int
	// Overcame is the fault that [Location.InspectDespiteDamage] went past, if any.
	Overcame error

	location Location
	first    ledger.ID
	pin      *pin
	format   int
	folder   *folder
	log      *ledger.Log
	bad      map[ledger.ID]error // edited or forged
	fromPin  []*ledger.Record    // see [Inspection.PutBack]
}

// Inspect reads the log at a location. It expects the vault that starts with first
// or, if that is zero, the one pinned to the location, or else the one it finds.
// It returns a [*TroubleError] for a log that must not be used.
func (p Location) Inspect(first ledger.ID) (*Inspection, error) {
	s, err := p.read(first)
	if err == nil {
		err = s.trouble()
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

// expected returns the first record of the vault that should be at p.
func (p Location) expected() (ledger.ID, error) {
	bound, err := p.Pins.Bound(p.Paths...)
	if err != nil {
		return ledger.ID{}, err
	}
	if bound != nil && bound.Vault != "" {
		first, _ := ledger.ParseID(bound.Vault)
		if direct, _ := p.Pins.Bound(p.Dir()); direct == nil { // a link may follow a vault that has moved
			if readFolder(p.Dir()).names[first] == "" {
				return ledger.ID{}, redirectedTo(p.Dir())
			}
		}
		return first, nil
	}
	first, err := p.discover(ledger.ID{})
	if err == nil && bound != nil {
		err = troublef(Replaced, "it was a plain folder when this machine last used it, and now has a %s", MetaName)
	}
	return first, err
}

// discover finds which vault is at p, choosing preferred if there are several.
func (p Location) discover(preferred ledger.ID) (ledger.ID, error) {
	var none ledger.ID
	if exists, err := Exists(p.Dir()); err != nil {
		return none, err
	} else if !exists {
		return none, troublef(Absent, "it has no %s", MetaName)
	}
	if version, err := p.format(); err != nil {
		return none, err
	} else if version == 0 {
		return none, troublef(Unfinished, "%s/%s is missing or names no format", MetaName, formatName)
	}
	f := readFolder(p.Dir())
	switch firsts := f.firsts(); {
	case f.err != nil:
		return none, f.err
	case slices.Contains(firsts, preferred):
		return preferred, nil
	case len(firsts) == 0:
		return none, troublef(Unfinished, "its first membership record is missing or damaged")
	case len(firsts) > 1:
		return none, troublef(Ambiguous, "both %s and %s start a vault", RecordPath(firsts[0]), RecordPath(firsts[1]))
	default:
		return firsts[0], nil
	}
}

func (p Location) format() (int, error) {
	version, err := readFormat(p.Dir())
	if version > latestFormat {
		err = troublef(LaterFormat, "it is in format %d, and this pgpfs reads formats up to %d", version, latestFormat)
	}
	return version, err
}

// RecordPath returns where in a vault a record is.
func RecordPath(id ledger.ID) string { return filepath.Join(MetaName, logName, id.String()) }

func (p Location) read(first ledger.ID) (s *Inspection, err error) {
	if first == (ledger.ID{}) {
		if first, err = p.expected(); err != nil {
			return nil, err
		}
	}
	s = &Inspection{location: p, first: first}
	// Records reach the vault before the pin, so they are read the other way
	// round: a record that is being added then never looks lost.
	if s.pin, err = p.Pins.read(first); err != nil {
		return nil, err
	}
	if s.format, err = p.format(); err != nil {
		return nil, err
	}
	s.folder, s.FirstUse = readFolder(p.Dir()), len(s.pin.seen) == 0
	if err := s.fillFromPin(); err != nil {
		return nil, err
	}
	s.load()
	if s.folder.err != nil {
		return nil, s.folder.err
	}
	return s, nil
}

// fillFromPin takes from the pin the missing records that change no member.
func (s *Inspection) fillFromPin() error {
	for _, id := range sortedIDs(s.pin.seen) {
		if s.folder.names[id] != "" {
			continue
		}
		r, err := s.pin.record(id)
		if safefile.Transient(err) {
			return err
		} else if err == nil && !r.ChangesMembers() {
			s.folder.usePinned(r)
			s.fromPin = append(s.fromPin, r)
		}
	}
	return nil
}

// PutBack returns to the vault the pinned records that it lacks and that only
// hand out keys. A mount writes those unasked, so a one-way mirror that deletes
// them is no attack; and since the pin's copy is used, nothing is rolled back.
// It also raises a format file that names less than the signed records need.
func (s *Inspection) PutBack() error {
	for _, r := range s.fromPin {
		if err := Append(s.location.Dir(), r); err != nil {
			return err
		}
	}
	return raiseFormat(s.location.Dir(), s.State.Format())
}

// FormatBehind reports whether the format file names less than the records need.
func (s *Inspection) FormatBehind() bool { return s.format != 0 && s.format < s.State.Format() }

// maxWaitingChecked bounds how many unpinned files that lack an ancestor are read
// whole, to tell a late record from a damaged one.
const maxWaitingChecked = 64

// load authenticates the folder's records, and sorts the other files into bad
// and waiting ones.
func (s *Inspection) load() {
	f := s.folder
	s.log, s.bad = ledger.Load(ledger.Source{Outlines: f.outlines, Read: f.record, Required: s.pin.seen}, s.first)
	s.State, s.Waiting = nil, 0
	if s.log.Entry(s.first) != nil {
		s.State = s.log.Resolve()
	}
	for _, id := range sortedIDs(f.names) {
		if s.log.Knows(id) {
			continue
		}
		why := cmp.Or(f.bad[id], s.bad[id])
		if why == nil && (s.pin.seen[id] || s.Waiting < maxWaitingChecked) {
			_, why = f.record(id)
		}
		if why == nil || errors.Is(why, ledger.ErrIncomplete) && !s.pin.seen[id] {
			delete(s.bad, id)
			s.Waiting++
		} else {
			s.bad[id] = why
		}
	}
}

func (s *Inspection) trouble() error {
	if s.folder.names[s.first] == "" {
		if len(s.folder.firsts()) > 0 {
			return troublef(Replaced, "its %s is that of another vault than this machine has seen there", MetaName)
		}
		if exists, err := Exists(s.location.Dir()); err == nil && !exists {
			return troublef(Deleted, "its %s directory has been deleted", MetaName)
		}
	}
	for _, id := range sortedIDs(s.bad) {
		if !s.pin.ignored[id] || s.pin.seen[id] {
			return troublef(Damaged, "%s is not what a member wrote: %v", RecordPath(id), s.bad[id])
		}
	}
	for _, id := range append(sortedIDs(s.pin.seen), s.first) {
		if s.folder.outlines[id] == nil {
			return troublef(Damaged, "it has been rolled back or stripped: %s, which this machine has seen, is gone", RecordPath(id))
		}
	}
	if s.State == nil || s.format == 0 {
		return troublef(Damaged, "%s/%s or the first record is missing or damaged", MetaName, formatName)
	}
	if overturning := s.overturning(); len(overturning) > 0 {
		e, verb := overturning[0], "removes"
		if e.Remove == "" {
			verb = "demotes"
		}
		return troublef(Overturned, "%s %s %s on the word of %s, and would undo changes that this machine has accepted",
			RecordPath(e.ID), verb, s.State.Person(e.Target()).Cert, s.State.Person(e.Author).Cert)
	}
	return s.unknownSetting()
}

func (s *Inspection) unknownSetting() error {
	if name, e := s.State.UnknownSetting(); e != nil {
		return troublef(LaterFormat, "%s gives it the setting %s, which this pgpfs does not know", RecordPath(e.ID), name)
	}
	return nil
}

// overturning lists the new disputed removals and demotions, if they overturn what is pinned.
func (s *Inspection) overturning() (removals []*ledger.Entry) {
	for _, e := range s.State.Entries {
		if !s.pin.seen[e.ID] && s.State.Verdict(e) == ledger.Disputed {
			removals = append(removals, e)
		}
	}
	pinned := s.log.WithAncestors(func(e *ledger.Entry) bool { return s.pin.seen[e.ID] })
	if len(removals) == 0 || pinned.Entry(s.first) == nil || len(s.State.Overturned(pinned.Resolve())) == 0 {
		return nil
	}
	return removals
}

// Pin remembers the vault's records.
func (s *Inspection) Pin() error { return s.pin.add(s.State) }

// Bind remembers the records, and that this vault is at this location.
func (s *Inspection) Bind() error {
	if err := s.Pin(); err != nil {
		return err
	}
	return s.location.Pins.Bind(Binding{Vault: s.first.String()}, s.location.Paths...)
}

// Trust pins what is at a location now, in place of whatever was pinned before.
// Pinned records that the log lacks are set aside; see [Inspection.WithSetAside].
func (p Location) Trust() (*Inspection, error) {
	before, _ := p.expected() // a fault here is what the user is overruling
	first, err := p.discover(before)
	if err != nil {
		return nil, err
	}
	s, err := p.read(first)
	if err != nil {
		return nil, err
	}
	if s.State == nil {
		return nil, troublef(Damaged, "its first record is not what a member wrote: %v", s.bad[first])
	}
	if err := s.unknownSetting(); err != nil {
		return nil, err
	}
	for id := range s.bad {
		if err := write(s.pin.dir, id.String()+ignoredSuffix, nil); err != nil {
			return nil, err
		}
	}
	for id := range s.pin.seen {
		if s.log.Entry(id) != nil {
			continue
		}
		if err := s.pin.setAside(id); err != nil {
			return nil, err
		}
	}
	return s, s.Bind()
}
