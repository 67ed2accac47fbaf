package checkpoint

import (
	"bytes"
	"crypto"
)

// Table holds the hash's state at the start and end of every segment. It is immutable.
type Table struct {
	Hash    crypto.Hash
	Salt    []byte
	Size    int64 // of the content
	Segment int64 // the length of every segment but the last
	first   []byte
	list    []byte // the state after each segment, then zeros
}

// NewTable interprets list, which must be of the length that Room gives.
func NewTable(h crypto.Hash, salt []byte, size int64, list []byte) *Table {
	t := &Table{Hash: h, Salt: salt, Size: size, Segment: MinSegment, list: list}
	for segments(size, t.Segment) > maxSegments(h) {
		t.Segment *= 2
	}
	t.first = t.NewHasher().State()
	return t
}

// NewHasher returns a hash at the start of the content.
func (t *Table) NewHasher() *Hasher { return NewHasher(t.Hash, t.Salt) }

// List returns the padded list that goes into the signature.
func (t *Table) List() []byte { return t.list }

// Len returns the number of segments. Empty content has one.
func (t *Table) Len() int { return int(segments(t.Size, t.Segment)) }

// Bounds returns the range of the content that segment i covers.
func (t *Table) Bounds(i int) (start, end int64) {
	start = int64(i) * t.Segment
	return start, min(start+t.Segment, t.Size)
}

// Before returns the state at the start of segment i.
func (t *Table) Before(i int) []byte {
	if i == 0 {
		return t.first
	}
	return t.After(i - 1)
}

// After returns the state at the end of segment i.
func (t *Table) After(i int) []byte {
	_, end := t.Bounds(i)
	pending := (end + int64(len(t.Salt))) % int64(blockSize(t.Hash))
	return t.list[i*len(t.first):][:t.Hash.Size()+int(pending)]
}

// Final returns a hash in the state that the whole content leaves it in.
func (t *Table) Final() *Hasher {
	h := t.NewHasher()
	h.Resume(t.After(t.Len()-1), t.Size)
	return h
}

// Ends reports whether h is in the state at the end of segment i.
func (t *Table) Ends(i int, h *Hasher) bool { return bytes.Equal(h.State(), t.After(i)) }

// Recorder hashes content of a length not known beforehand, and builds its Table.
type Recorder struct {
	hash    crypto.Hash
	salt    []byte
	hasher  *Hasher
	size    int64
	segment int64
	list    []byte // the state after each segment that has a successor
}

// NewRecorder starts hashing with h, which is SHA-256 or SHA-512.
func NewRecorder(h crypto.Hash, salt []byte) *Recorder {
	return &Recorder{hash: h, salt: salt, hasher: NewHasher(h, salt), segment: MinSegment}
}

// Clone returns an independent Recorder in the same state.
func (r *Recorder) Clone() *Recorder {
	clone := *r
	clone.hasher, clone.list = NewHasher(r.hash, r.salt), bytes.Clone(r.list)
	clone.hasher.Resume(r.hasher.State(), r.size)
	return &clone
}

// Add hashes more content.
func (r *Recorder) Add(p []byte) { r.AddWith(p, nil) }

// AddWith is Add, but offers the whole blocks to compress first.
func (r *Recorder) AddWith(p []byte, compress Compressor) {
	for len(p) > 0 {
		if r.size > 0 && r.size%r.segment == 0 {
			r.endSegment()
		}
		n := min(int64(len(p)), r.segment-r.size%r.segment)
		r.hasher.writeWith(p[:n], compress)
		r.size += n
		p = p[n:]
	}
}

// endSegment notes the state, and doubles the segments if there is no room for another.
func (r *Recorder) endSegment() {
	r.list = append(r.list, r.hasher.State()...)
	if r.size/r.segment < maxSegments(r.hash) {
		return
	}
	stride, half := r.hash.Size()+len(r.salt), len(r.list)/2
	for at := 0; at < half; at += stride {
		copy(r.list[at:at+stride], r.list[2*at+stride:])
	}
	r.list = r.list[:half]
	r.segment *= 2
}

// Table returns the table of the content so far.
func (r *Recorder) Table() *Table {
	list := make([]byte, Room(r.hash, len(r.salt), r.size))
	copy(list[copy(list, r.list):], r.hasher.State())
	return NewTable(r.hash, r.salt, r.size, list)
}
