package journal

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
)

// The version ID of a message that folds a journal says how much of the journal
// it holds, because a copy of the vault may have had only the start of it:
// 8 bytes of Next, the number of saves, and 4 bytes that are zero unless the
// message also has later changes.
const (
	savesAt = 8
	laterAt = 12
)

// A Position is a journal up to one of its saves.
type Position struct {
	Identity
	Saves int
}

// Outcome returns the version ID for the content at p, or with later set, for
// that content with further changes.
func (p Position) Outcome(later bool) [16]byte {
	id := p.Next
	binary.BigEndian.PutUint32(id[savesAt:], uint32(p.Saves))
	clear(id[laterAt:])
	if later {
		_, _ = rand.Read(id[laterAt:]) // never fails
		id[laterAt] |= 1
	}
	return id
}

// A Relation is what a version of a file has to do with a journal.
type Relation uint8

const (
	// Unrelated is another file, or a version that has gone its own way.
	Unrelated Relation = iota
	// Behind is the base, or the outcome of fewer saves. Replaying the journal
	// over it gives the last save.
	Behind
	// Includes has every save.
	Includes
	// Unknown was folded by a release that did not count the saves. Only its
	// content can tell whether it has them all.
	Unknown
)

// RelationOf says what the version with the given ID has to do with p.
func (p Position) RelationOf(version [16]byte) Relation {
	saves, later := int(binary.BigEndian.Uint32(version[savesAt:])), [4]byte(version[laterAt:]) != [4]byte{}
	switch {
	case version == [16]byte{}:
		return Unrelated
	case version == p.Base:
		return Behind
	case version == p.Next:
		return Unknown
	case !bytes.Equal(version[:savesAt], p.Next[:savesAt]):
		return Unrelated
	case saves >= p.Saves:
		return Includes
	case later:
		return Unrelated
	}
	return Behind
}
