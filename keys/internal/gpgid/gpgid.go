// Package gpgid finds the recipient lists of a plain folder: files called
// .gpg-id, as pass writes them, each of which governs its directory and below.
package gpgid

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"pgpfs/keys/internal/safefile"
	"pgpfs/keys/internal/text"
)

// FileName is what a list is called.
const FileName = ".gpg-id"

const maxSize = 64 << 10

// List is one .gpg-id file.
type List struct {
	Dir   string // slash-separated and relative; "." for the top
	Names []string
}

// Parse returns the names in a list: one to a line, without comments or repeats.
func Parse(data []byte) []string {
	var names []string
	for line := range strings.FieldsFuncSeq(string(text.Decode(data)), func(r rune) bool { return r == '\n' || r == '\r' }) {
		name, _, _ := strings.Cut(line, "#")
		// Pins are JSON, which would not give other bytes back unchanged.
		if name = strings.ToValidUTF8(strings.TrimSpace(name), "?"); name != "" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// read returns nil if d has no list.
func read(d *safefile.Dir, dir string) (*List, error) {
	data, err := d.Read(FileName, maxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return &List{dir, Parse(data)}, nil
}

// Nearest returns the list that governs dir, which need not exist, or nil.
func Nearest(root, dir string) (*List, error) {
	d, err := safefile.Open(root)
	if err != nil {
		return nil, err
	}
	defer func() { d.Close() }()
	nearest, failure := read(d, ".")
	at := "."
	for name := range strings.SplitSeq(Clean(dir), "/") {
		if name == "." {
			break
		}
		sub, err := d.Sub(name)
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return nil, err
		}
		d.Close()
		d, at = sub, path.Join(at, name)
		if list, err := read(d, at); list != nil || err != nil {
			nearest, failure = list, err
		}
	}
	return nearest, failure
}

// Clean spells a directory as [List] does. The result never leaves the folder.
func Clean(dir string) string { return path.Clean("." + path.Clean("/"+dir)) }

// All returns every list under root. One that cannot be read is passed over, unless
// the failure is transient: [Nearest] reports it if it matters.
func All(root string) (lists []List, err error) {
	err = safefile.Walk(root, safefile.HoldsUserFiles, func(d *safefile.Dir, dir, name string) error {
		if name != FileName {
			return nil
		}
		list, err := read(d, dir)
		if list != nil {
			lists = append(lists, *list)
		} else if safefile.Transient(err) {
			return err
		}
		return nil
	})
	// Pins compare lists in order: a directory's own comes before those below it.
	slices.SortFunc(lists, func(a, b List) int { return slices.Compare(components(a.Dir), components(b.Dir)) })
	return lists, err
}

func components(dir string) []string {
	if dir == "." {
		return nil
	}
	return strings.Split(dir, "/")
}
