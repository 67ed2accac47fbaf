// Package names maps between the names that a user sees and the names that a
// vault stores. It touches no disk. docs/format.md specifies the mapping.
//
// Each name has one canonical stored form, so that a lookup is a stat. Decoding
// is more liberal, because sync tools and other OpenPGP programs also put
// entries in a vault; those are found by listing the directory.
package names

import (
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"
)

const (
	// Max is the length in bytes of the longest name, plain or stored.
	Max = 255

	// Suffix ends the stored name of everything but a directory.
	Suffix = ".gpg"

	// DirAttrs is the message that holds its directory's extended attributes.
	DirAttrs = ".pgpfs-attrs.gpg"

	escapePrefix  = "%%"
	longPrefix    = "%%-"
	sidecarPrefix = ".pgpfs-name-"

	// maxEncoded leaves room in an escaped or encrypted name for the text that
	// a sync tool adds to a conflict copy.
	maxEncoded = 180

	digestBytes = 20
	digestChars = digestBytes * 8 / 5
)

// lower32 survives stores that ignore case.
var lower32 = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// Stored is how one name is kept in a directory of the vault.
type Stored struct {
	Name string
	// Sidecar is empty unless the name is too long to store. Then it names a
	// file beside the entry, which must hold SidecarData.
	Sidecar     string
	SidecarData []byte
}

// Form says how a stored name relates to the name that it decodes to.
type Form uint8

const (
	// Ignored names are not part of the tree: they are the vault's own or another tool's.
	Ignored Form = iota
	// Canonical names are what Encode returns.
	Canonical
	// Alternate names are readable, but Encode would not choose them.
	Alternate
	// Undecodable names look like ours, but their key or sidecar is missing or wrong.
	Undecodable
	// Shortened names are what Short returns, where Encode returns something else.
	Shortened
)

// A Codec maps names for one vault. It is safe for concurrent use.
type Codec struct {
	ciphers   []nameCipher // current first; empty when names are visible
	salvaging bool         // see [Codec.Salvaging]
}

// New returns the codec for the given name keys, current first. With no keys,
// names are visible.
func New(keys [][]byte) (*Codec, error) {
	c := &Codec{}
	for _, key := range keys {
		cipher, err := newNameCipher(key)
		if err != nil {
			return nil, err
		}
		c.ciphers = append(c.ciphers, cipher)
	}
	return c, nil
}

// Hidden reports whether names are encrypted.
func (c *Codec) Hidden() bool { return len(c.ciphers) > 0 }

// HasOldKeys reports whether names may be under another key than the current one.
func (c *Codec) HasOldKeys() bool { return len(c.ciphers) > 1 }

// Encode returns the canonical stored form of name.
func (c *Codec) Encode(name string, isDir bool) Stored {
	if c.Hidden() {
		token := c.ciphers[0].encrypt(name)
		return fit(token, token, isDir)
	}
	if stored := name + suffix(isDir); len(stored) <= Max && !collides(name, isDir) {
		return Stored{Name: stored}
	}
	return c.Portable(name, isDir)
}

// Portable returns a stored form of name that any store accepts and that no
// other name shares, even where case is ignored.
func (c *Codec) Portable(name string, isDir bool) Stored {
	if c.Hidden() {
		return c.Encode(name, isDir)
	}
	return fit(escapePrefix+escape(name), name, isDir)
}

// fit returns encoded as a stored name or, if it is too long, a digest of
// whole, which then goes in a sidecar.
func fit(encoded, whole string, isDir bool) Stored {
	if len(encoded) <= maxEncoded {
		return Stored{Name: encoded + suffix(isDir)}
	}
	return long(whole, isDir)
}

// Short returns the long-name form of any name, for a store whose names are
// too short for the canonical one.
func (c *Codec) Short(name string, isDir bool) Stored {
	if c.Hidden() {
		name = c.ciphers[0].encrypt(name)
	}
	return long(name, isDir)
}

func long(whole string, isDir bool) Stored {
	sum := digest(whole)
	return Stored{Name: longPrefix + sum + suffix(isDir), Sidecar: sidecarPrefix + sum, SidecarData: []byte(whole)}
}

// Decode returns the name under which a stored entry appears. It calls
// readSidecar for a long name.
func (c *Codec) Decode(stored string, isDir bool, readSidecar func(name string) ([]byte, error)) (string, Form) {
	if belongsToOthers(stored, isDir) {
		return "", Ignored
	}
	stem := stored
	if !isDir {
		var ok bool
		if stem, ok = cutMessageSuffix(stored); !ok {
			return "", Ignored
		}
	}
	name, added, ok := c.decodeStem(stem, readSidecar)
	if !ok {
		return "", Undecodable
	}
	if name = Extend(name, added); !Valid(name) {
		return "", Undecodable
	}
	if c.Encode(name, isDir).Name == stored {
		return name, Canonical
	}
	if SidecarOf(stored) != "" && c.Short(name, isDir).Name == stored {
		return name, Shortened
	}
	return name, Alternate
}

// decodeStem also returns what a sync tool added after the encoded name.
func (c *Codec) decodeStem(stem string, readSidecar func(string) ([]byte, error)) (name, added string, ok bool) {
	if sidecar := SidecarOf(stem); sidecar != "" {
		data, err := readSidecar(sidecar)
		if err != nil || sidecarPrefix+digest(string(data)) != sidecar {
			return "", "", false
		}
		name, ok = string(data), true
		if c.Hidden() {
			name, ok = c.decrypt(name)
		}
		return name, stem[len(longPrefix)+digestChars:], ok
	}
	if token, rest := cutToken(stem); c.Hidden() && token != "" {
		name, ok = c.decrypt(token)
		return name, rest, ok
	}
	if escaped, isEscaped := strings.CutPrefix(stem, escapePrefix); isEscaped {
		return unescape(escaped), "", true
	}
	return stem, "", true
}

// IsForeign reports whether a stored name is one that only another program
// would choose: it has another ending than ours, or is readable though names are hidden.
func (c *Codec) IsForeign(stored string, isDir bool) bool {
	token, _ := cutToken(stored)
	return !strings.HasSuffix(stored, suffix(isDir)) || c.Hidden() && token == "" && SidecarOf(stored) == ""
}

// SidecarOf returns the sidecar that a stored name depends on, or "".
func SidecarOf(stored string) string {
	sum, isLong := strings.CutPrefix(stored, longPrefix)
	if !isLong || base32Run(sum) < digestChars {
		return ""
	}
	return sidecarPrefix + sum[:digestChars]
}

// UsersOf returns the canonical stored names that depend on a sidecar.
func UsersOf(sidecar string) [2]string {
	stem := longPrefix + strings.TrimPrefix(sidecar, sidecarPrefix)
	return [2]string{stem, stem + Suffix}
}

// IsSidecar reports whether a stored name is that of a sidecar.
func IsSidecar(stored string) bool { return strings.HasPrefix(stored, sidecarPrefix) }

// IsCompanion reports whether a stored name is a sidecar or a directory's
// attributes: files of ours that mean nothing once the directory is empty.
func IsCompanion(stored string) bool {
	return IsSidecar(stored) || strings.HasPrefix(stored, strings.TrimSuffix(DirAttrs, Suffix))
}

// Valid reports whether name can be an entry of a directory.
func Valid(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= Max && !strings.ContainsAny(name, "/\x00")
}

// Extend appends added to name, shortening name if the result would be too long.
func Extend(name, added string) string {
	if over := len(name) + len(added) - Max; over > 0 && added != "" {
		name = strings.ToValidUTF8(name[:max(0, len(name)-over)], "")
	}
	return name + added
}

// Conflict returns a new name for our version of a file that has also been changed elsewhere.
func Conflict(name string, now time.Time) string {
	return Extend(name, fmt.Sprintf(".conflict-%s-%04x", now.Format("20060102-150405"), rand.N(1<<16)))
}

// Shadowed returns the name for an entry whose own name another entry has.
func Shadowed(name, stored string) string {
	return Extend(name, ".conflict-"+digest(stored)[:8])
}

func suffix(isDir bool) string {
	if isDir {
		return ""
	}
	return Suffix
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return lower32.EncodeToString(sum[:digestBytes])
}

// base32Run counts the leading characters of s that are in the alphabet.
func base32Run(s string) int {
	for i := range len(s) {
		if c := s[i]; (c < 'a' || c > 'z') && (c < '2' || c > '7') {
			return i
		}
	}
	return len(s)
}
