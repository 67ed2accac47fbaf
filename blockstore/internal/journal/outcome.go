package journal

import "crypto/sha256"

// The version ID of a message that folds a journal says how much of the journal it
// holds, because a copy of the vault may have had only the start of it. It begins
// as Next does, which keeps what package lineage has put there. Its last five bytes
// are twice the number of saves, plus one if the message also has later changes,
// under a mask that depends on all of Next.
const countAt = 11

// MaxSaves is the most saves that a journal may have. The bits that it leaves
// unused tell an outcome from another version that begins alike.
const MaxSaves = 1<<20 - 1

// A Position is a journal up to one of its saves.
type Position struct {
	Identity
	Saves int
}

// Outcome returns the version ID for the content at p, or with later set, for
// that content with further changes. Only the journal's writer may add those.
func (p Position) Outcome(later bool) [16]byte {
	count := uint64(p.Saves) << 1
	if later {
		count |= 1
	}
	id, mask := p.Next, sha256.Sum256(p.Next[:])
	for i := len(id) - 1; i >= countAt; i-- {
		id[i], count = mask[i-countAt]^byte(count), count>>8
	}
	return id
}

// decode undoes Outcome.
func (p Position) decode(version [16]byte) (saves uint64, later, ok bool) {
	var count uint64
	mask := sha256.Sum256(p.Next[:])
	for i, b := range version[countAt:] {
		count = count<<8 | uint64(b^mask[i])
	}
	return count >> 1, count&1 == 1, [countAt]byte(version[:]) == [countAt]byte(p.Next[:]) && count>>1 <= MaxSaves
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
	switch saves, later, ok := p.decode(version); {
	case version == [16]byte{}:
		return Unrelated
	case version == p.Base:
		return Behind
	case version == p.Next:
		return Unknown
	case ok && saves >= uint64(p.Saves):
		return Includes
	case ok && !later:
		return Behind
	}
	return Unrelated
}
