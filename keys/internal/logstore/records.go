package logstore

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/safefile"
)

// folder is the content of a vault's log directory. Only a file that is named
// like a record is looked at, which passes over temporary files and conflict
// copies. Only its outline is kept, so the files may be many and large.
type folder struct {
	vault    string
	names    map[ledger.ID]string
	outlines map[ledger.ID]*ledger.Outline
	bad      map[ledger.ID]error          // why a file is not the record that it is named after
	pinned   map[ledger.ID]*ledger.Record // copies from the pin, used in place of the files
	// err is the first failure to read a file, as opposed to a fault in its content.
	err error
}

var errIrregular = errors.New("it is not an ordinary file of a sensible size")

func isRecordName(name string) bool {
	_, ok := ledger.ParseID(name)
	return ok
}

// readFolder lists the log. The caller checks the folder's err when it has read
// the records that it wants.
func readFolder(vault string) *folder {
	f := &folder{
		vault: vault, names: map[ledger.ID]string{}, outlines: map[ledger.ID]*ledger.Outline{},
		bad: map[ledger.ID]error{}, pinned: map[ledger.ID]*ledger.Record{},
	}
	d, err := safefile.Open(vault, MetaName, logName)
	if err != nil {
		_ = f.explain(err)
		return f
	}
	defer d.Close()
	names, err := d.NamesThat(isRecordName)
	_ = f.explain(err)
	for _, name := range names {
		id, _ := ledger.ParseID(name)
		if f.outlines[id] != nil { // the name is there in two cases, and a good file wins
			if _, err := f.record(id); err == nil {
				continue
			}
		}
		outline, err := readOutline(d, name)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		f.names[id] = name
		delete(f.outlines, id)
		delete(f.bad, id)
		if err != nil {
			f.bad[id] = f.explain(err)
		} else {
			f.outlines[id] = outline
		}
	}
	return f
}

func readOutline(d *safefile.Dir, name string) (*ledger.Outline, error) {
	file, size, err := d.OpenFile(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if size > ledger.MaxRecordSize {
		return nil, errIrregular
	}
	return ledger.ReadOutline(file, size)
}

// explain returns what an error says about a file, and remembers it if it is a
// failure to read.
func (f *folder) explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist): // it went while we were reading
		return ledger.ErrIncomplete
	case errors.Is(err, safefile.ErrIrregular):
		return errIrregular
	case isReadFailure(err):
		f.err = cmp.Or(f.err, err)
	}
	return err
}

func isReadFailure(err error) bool {
	_, ok := errors.AsType[*fs.PathError](err)
	return ok
}

// record reads a file whole, and checks that it is the record that it is named after.
func (f *folder) record(id ledger.ID) (*ledger.Record, error) {
	if r := f.pinned[id]; r != nil {
		return r, nil
	}
	d, err := safefile.Open(f.vault, MetaName, logName)
	if err != nil {
		return nil, f.explain(err)
	}
	defer d.Close()
	data, err := d.Read(f.names[id], ledger.MaxRecordSize)
	if err != nil {
		return nil, f.explain(err)
	}
	return parseNamed(id, data)
}

func parseNamed(id ledger.ID, data []byte) (*ledger.Record, error) {
	r, err := ledger.Parse(data)
	if err == nil && r.ID() != id {
		return nil, errors.New("it has been edited")
	}
	return r, err
}

// usePinned takes the pin's copy of a record in place of whatever the vault has.
func (f *folder) usePinned(r *ledger.Record) {
	id := r.ID()
	f.pinned[id], f.outlines[id] = r, r.Outline()
}

// firsts lists the records that start a vault.
func (f *folder) firsts() []ledger.ID {
	return slices.DeleteFunc(sortedIDs(f.outlines), func(id ledger.ID) bool { return !f.starts(id) })
}

// starts reports whether id is a record without parents.
func (f *folder) starts(id ledger.ID) bool {
	if o := f.outlines[id]; o == nil || len(o.Parents()) > 0 {
		return false
	}
	_, err := f.record(id)
	return err == nil
}
