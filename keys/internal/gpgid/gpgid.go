// Package gpgid finds the recipient lists of a plain folder: files called
// .gpg-id, as pass writes them, each of which governs its directory and below.
package gpgid

import (
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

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

// Walk returns every list under root, and shows visit, which may be nil, the
// recipients of each .gpg file until it returns false. What cannot be read is
// passed over: [Nearest] reports it if it matters.
func Walk(root string, visit func(keyIDs []uint64) bool) ([]List, error) {
	d, err := safefile.Open(root)
	if err != nil {
		return nil, err
	}
	w := walker{visit: visit}
	w.walk(d, ".")
	return w.lists, nil
}

type walker struct {
	lists []List
	visit func([]uint64) bool
}

// walk closes d.
func (w *walker) walk(d *safefile.Dir, dir string) {
	defer d.Close()
	if list, _ := read(d, dir); list != nil {
		w.lists = append(w.lists, *list)
	}
	names, _ := d.Names()
	for _, name := range names {
		if name == ".git" || name == ".stversions" {
			continue
		}
		if sub, err := d.Sub(name); err == nil {
			w.walk(sub, path.Join(dir, name))
		} else if ext := path.Ext(name); w.visit != nil && (ext == ".gpg" || ext == ".pgp") {
			if f, _, err := d.OpenFile(name); err == nil {
				if !w.visit(recipients(f)) {
					w.visit = nil
				}
				_ = f.Close()
			}
		}
	}
}

// recipients returns the key IDs that a binary message starts with.
func recipients(message io.Reader) (keyIDs []uint64) {
	for packets := packet.NewReader(io.LimitReader(message, maxSize)); ; {
		p, _ := packets.Next()
		wrapped, ok := p.(*packet.EncryptedKey)
		if !ok {
			return keyIDs
		}
		keyIDs = append(keyIDs, wrapped.KeyId)
	}
}
