// Package logstore keeps a membership log on disk twice: in the vault, where the
// host may do anything to it, and as a pin in the user's own directory. [Inspect]
// holds one against the other.
package logstore

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/safefile"
)

// MetaName is the directory of a vault that holds everything but its files.
const MetaName = ".pgpfs"

const (
	formatName     = "format"
	logName        = "log"
	attributesName = ".gitattributes"

	formatPrefix  = "pgpfs vault format "
	formatVersion = 1
	formatText    = formatPrefix + "1\n"
	// attributesText stops git from converting or merging any file.
	attributesText = "* binary\n"

	// maxLogSize bounds the bytes read from all records together.
	maxLogSize = 128 << 20
)

// LogPath returns the directory that holds a vault's records.
func LogPath(vault string) string { return filepath.Join(vault, MetaName, logName) }

// Exists reports whether anything in vault is called .pgpfs.
func Exists(vault string) (bool, error) {
	d, err := safefile.Open(vault)
	if err == nil {
		defer d.Close()
		_, err = d.Stamp(MetaName)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

// lost reports whether err is about what is on disk, not about reading it.
func lost(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, safefile.ErrIrregular)
}

// readFormat returns a vault's format version, or 0 if it names none.
func readFormat(vault string) (int, error) {
	var data []byte
	meta, err := safefile.Open(vault, MetaName)
	if err == nil {
		defer meta.Close()
		data, err = meta.Read(formatName, 4096)
	}
	if err != nil && !lost(err) {
		return 0, err
	}
	return parseFormat(data), nil
}

// parseFormat reads only the first line, so that a later format may add more.
func parseFormat(data []byte) int {
	line, _, _ := strings.Cut(string(data), "\n")
	digits, ok := strings.CutPrefix(strings.TrimSpace(line), formatPrefix)
	version, err := strconv.ParseUint(digits, 10, 31)
	if !ok || err != nil {
		return 0
	}
	return int(version)
}

// folder is the content of a vault's log directory. Only a file that is named
// like a record is read, which passes over temporary files and conflict copies.
type folder struct {
	records map[ledger.ID]*ledger.Record
	bad     map[ledger.ID]error // why a file is not the record that it is named after
	names   map[ledger.ID]string
}

func readFolder(vault string) (*folder, error) {
	f := &folder{map[ledger.ID]*ledger.Record{}, map[ledger.ID]error{}, map[ledger.ID]string{}}
	d, err := safefile.Open(vault, MetaName, logName)
	if lost(err) {
		return f, nil
	} else if err != nil {
		return nil, err
	}
	defer d.Close()
	names, err := d.Names()
	if err != nil {
		return nil, err
	}
	budget := maxLogSize
	for _, name := range names {
		id, ok := ledger.ParseID(name)
		if !ok || f.records[id] != nil {
			continue
		}
		data, err := d.Read(name, ledger.MaxRecordSize)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil && !lost(err) {
			return nil, err
		}
		if budget -= len(data); budget < 0 {
			return nil, fmt.Errorf("%s holds more than %d MiB: delete the files there that are no records", LogPath(vault), maxLogSize>>20)
		}
		f.names[id] = name
		if err != nil {
			f.bad[id] = errors.New("it is not an ordinary file of a sensible size")
		} else if r, err := parseNamed(id, data); err != nil {
			f.bad[id] = err
		} else {
			f.records[id] = r
			delete(f.bad, id)
		}
	}
	return f, nil
}

func parseNamed(id ledger.ID, data []byte) (*ledger.Record, error) {
	r, err := ledger.Parse(data)
	if err == nil && r.ID() != id {
		return nil, errors.New("it has been edited")
	}
	return r, err
}

// firsts lists the records that start a vault.
func (f *folder) firsts() []ledger.ID {
	return slices.DeleteFunc(sortedIDs(f.records), func(id ledger.ID) bool { return len(f.records[id].Parents) > 0 })
}

func sortedIDs[V any](m map[ledger.ID]V) []ledger.ID {
	return slices.SortedFunc(maps.Keys(m), ledger.ID.Compare)
}

// Stamps describes the files of a vault's log without reading them.
func Stamps(vault string) map[string]safefile.Stamp {
	stamps := map[string]safefile.Stamp{}
	meta, err := safefile.Open(vault, MetaName)
	if err != nil {
		return stamps
	}
	defer meta.Close()
	stamps[formatName], _ = meta.Stamp(formatName)
	d, err := meta.Sub(logName)
	if err != nil {
		return stamps
	}
	defer d.Close()
	names, _ := d.Names()
	for _, name := range names {
		if _, ok := ledger.ParseID(name); ok {
			stamps[name], _ = d.Stamp(name)
		}
	}
	return stamps
}

// Create starts a log in vault, which must exist. It returns a function that
// takes everything back, and leaves nothing behind if it fails.
func Create(vault string, first *ledger.Record) (undo func(), err error) {
	root, err := safefile.Open(vault)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	if err := root.Mkdir(MetaName); err != nil {
		return nil, err
	}
	_, err = root.Stamp(attributesName)
	ownAttributes := errors.Is(err, fs.ErrNotExist)
	undo = func() {
		remove(vault, MetaName, formatName)
		remove(vault, MetaName, logName, first.ID().String())
		remove(vault, MetaName, logName)
		remove(vault, MetaName)
		if ownAttributes {
			remove(vault, attributesName)
		}
	}
	err = func() error {
		meta, err := root.Sub(MetaName)
		if err != nil {
			return err
		}
		defer meta.Close()
		if err := meta.Mkdir(logName); err != nil {
			return err
		}
		if err := Append(vault, first); err != nil {
			return err
		}
		if ownAttributes {
			if err := root.Write(attributesName, []byte(attributesText)); err != nil {
				return err
			}
		}
		return meta.Write(formatName, []byte(formatText))
	}()
	if err != nil {
		undo()
		return nil, err
	}
	return undo, nil
}

func remove(vault string, names ...string) {
	if d, err := safefile.Open(vault, names[:len(names)-1]...); err == nil {
		defer d.Close()
		_ = d.Remove(names[len(names)-1])
	}
}

// Append stores a record in a vault.
func Append(vault string, r *ledger.Record) error {
	data := r.Bytes()
	if len(data) > ledger.MaxRecordSize/2 { // leaves room for line-end conversion
		return fmt.Errorf("the membership record would have %d bytes; the limit is %d", len(data), ledger.MaxRecordSize/2)
	}
	d, err := safefile.Open(vault, MetaName, logName)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.Write(r.ID().String(), data)
}

// CheckWritable finds out whether [Append] can work.
func CheckWritable(vault string) error {
	d, err := safefile.Open(vault, MetaName, logName)
	if err != nil {
		return err
	}
	defer d.Close()
	return d.CheckWritable()
}

// setAside renames an entry to something that readers ignore.
func setAside(d *safefile.Dir, name string) error {
	err := d.Rename(name, name+"-rejected-"+strings.ToLower(rand.Text()[:8]))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
