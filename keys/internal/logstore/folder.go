// Package logstore keeps a membership log on disk twice: in the vault, where the
// host may do anything to it, and as a pin in the user's own directory.
//
// [Pins.Locate] turns a path into a [Location]. [Location.Inspect] reads both copies,
// has package ledger authenticate the records, and returns a [TroubleError] if the
// vault lacks or contradicts what is pinned. The user then chooses between
// [Location.Restore], which changes the vault, and [Location.Trust], which changes
// the pin. Neither deletes a record.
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

	formatPrefix = "pgpfs vault format "
	latestFormat = 2
	// attributesText stops git from converting or merging any file.
	attributesText = "* binary\n"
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

// lost reports whether err says that a file is missing or of the wrong type, as
// opposed to a failure to read it.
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

func formatText(version int) []byte { return fmt.Appendf(nil, "%s%d\n", formatPrefix, version) }

// raiseFormat makes the format file name at least this version, so that a release
// which does not know it refuses the vault as being of a later format.
func raiseFormat(vault string, version int) error {
	if version == 1 {
		return nil
	}
	if have, err := readFormat(vault); err != nil || have >= version {
		return err
	}
	meta, err := safefile.Open(vault, MetaName)
	if err != nil {
		return err
	}
	defer meta.Close()
	return meta.Write(formatName, formatText(version))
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
	names, _ := d.NamesThat(isRecordName)
	for _, name := range names {
		stamps[name], _ = d.Stamp(name)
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
		return meta.Write(formatName, formatText(first.Format()))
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

// Append stores a record in a vault, after raising the vault's format if the record needs that.
func Append(vault string, r *ledger.Record) error {
	if err := CheckSize(r); err != nil {
		return err
	}
	d, err := safefile.Open(vault, MetaName, logName)
	if err != nil {
		return err
	}
	defer d.Close()
	if err := raiseFormat(vault, r.Format()); err != nil {
		return err
	}
	return d.Write(r.ID().String(), r.Bytes())
}

// CheckSize refuses a record that is too large to store.
func CheckSize(r *ledger.Record) error {
	const limit = ledger.MaxRecordSize / 2 // leaves room for line-end conversion
	if size := len(r.Bytes()); size > limit {
		return fmt.Errorf("the membership record would have %d bytes; the limit is %d", size, limit)
	}
	return nil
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
