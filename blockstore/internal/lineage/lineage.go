// Package lineage makes version IDs that show which version a file was edited
// from. To any other reader they are random.
//
// An ID is a chain value, the tag of its writer, and random bytes. The chain
// value is a hash of the previous ID's chain value and the tag. So whoever has
// two IDs can tell whether one writer's edits led from one to the other. Two
// writers who edit the same version get different chains.
package lineage

import (
	"crypto/rand"
	"crypto/sha256"
)

const (
	chainLen  = 7
	writerLen = 4
	// maxEdits is how many saves apart two versions may be.
	maxEdits = 1 << 14
)

// An ID is the version ID of a message.
type ID = [16]byte

// A Writer is the tag of one place where a file is edited, one version after another.
type Writer [writerLen]byte

type chain [chainLen]byte

// NewWriter returns the tag for the place that identity names.
func NewWriter(identity string) Writer {
	sum := sha256.Sum256([]byte(identity))
	return Writer(sum[:])
}

func (w Writer) advance(c chain) chain {
	var input [chainLen + writerLen]byte
	copy(input[:], c[:])
	copy(input[chainLen:], w[:])
	sum := sha256.Sum256(input[:])
	return chain(sum[:])
}

// After returns a new ID for an edit of the version parent.
func (w Writer) After(parent ID) (id ID) {
	c := w.advance(chain(parent[:]))
	copy(id[:], c[:])
	copy(id[chainLen:], w[:])
	_, _ = rand.Read(id[chainLen+writerLen:]) // never fails
	return id
}

// Descends reports whether the writer of later made it from earlier, in one or more edits.
func Descends(later, earlier ID) bool {
	w, c := Writer(later[chainLen:]), chain(earlier[:])
	for range maxEdits {
		if c = w.advance(c); c == chain(later[:]) {
			return true
		}
	}
	return false
}
