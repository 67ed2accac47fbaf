package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
)

// Log is a set of authentic records that includes every record's ancestors.
// Authentic means signed by somebody whom an ancestor added; whether that
// person was still entitled is for [Log.Resolve] to say. A Log is immutable.
type Log struct {
	entries []*Entry // every entry after its ancestors
	byID    map[ID]*Entry
	skipped map[ID]bool // void records that were not read
	serials int         // every entry's serial number is less than this
}

// Entry is an authentic record.
type Entry struct {
	*Record
	ID ID

	// These follow from the outline.
	serial     int // stands for this entry in its descendants' ancestors
	parents    []*Entry
	ancestors  serialSet
	depth      int    // the length of the longest path to the first record
	admission  *Entry // the record that added the author; nil in the first record
	grant      *Entry // the record that gave the author their role; nil likewise
	adds       bool
	needsAdmin bool

	signature *packet.Signature
	added     []addition
	updated   *cert.Cert
	delegates []*Delegate
}

type addition struct {
	fingerprint string
	cert        *cert.Cert
}

// Follows reports whether other is an ancestor of e: whether e's author had seen it.
func (e *Entry) Follows(other *Entry) bool { return e.ancestors.has(other.serial) }

// authorAdmission returns the record that added e's author. The first record is its own.
func (e *Entry) authorAdmission() *Entry { return cmp.Or(e.admission, e) }

// admits returns the certificate with which e adds a member, or nil.
func (e *Entry) admits(fingerprint string) *cert.Cert {
	for _, a := range e.added {
		if a.fingerprint == fingerprint {
			return a.cert
		}
	}
	return nil
}

func newLog(serials int) *Log { return &Log{byID: map[ID]*Entry{}, serials: serials} }

// Entry returns the entry called id, or nil.
func (l *Log) Entry(id ID) *Entry { return l.byID[id] }

// Knows reports whether id is an entry, or a void record that [Load] skipped.
func (l *Log) Knows(id ID) bool { return l.byID[id] != nil || l.skipped[id] }

// Skipped counts the void records that [Load] did not read.
func (l *Log) Skipped() int { return len(l.skipped) }

// SkippedIDs yields those records, in no order.
func (l *Log) SkippedIDs() iter.Seq[ID] { return maps.Keys(l.skipped) }

// Entries lists the log by depth and then ID, an order that every copy agrees on.
func (l *Log) Entries() []*Entry {
	return slices.SortedFunc(slices.Values(l.entries), func(a, b *Entry) int {
		if a.depth != b.depth {
			return cmp.Compare(a.depth, b.depth)
		}
		return a.ID.Compare(b.ID)
	})
}

// With returns the log extended by r.
func (l *Log) With(r *Record) (*Log, error) {
	e, err := l.link(r.ID(), r.Outline())
	if err != nil {
		return nil, err
	}
	if err := l.authenticate(e, r); err != nil {
		return nil, err
	}
	next := &Log{entries: slices.Clone(l.entries), byID: maps.Clone(l.byID), skipped: l.skipped, serials: l.serials}
	next.insert(e)
	return next, nil
}

// WithAncestors returns the entries that keep selects, with their ancestors.
func (l *Log) WithAncestors(keep func(*Entry) bool) *Log { return l.subset(l.markAncestors(keep)) }

// markAncestors marks, by serial number, the selected entries and their ancestors.
func (l *Log) markAncestors(selected func(*Entry) bool) []bool {
	marked := make([]bool, l.serials)
	for _, e := range slices.Backward(l.entries) {
		if marked[e.serial] = marked[e.serial] || selected(e); marked[e.serial] {
			for _, parent := range e.parents {
				marked[parent.serial] = true
			}
		}
	}
	return marked
}

func (l *Log) subset(marked []bool) *Log {
	subset := newLog(l.serials)
	for _, e := range l.entries {
		if marked[e.serial] {
			subset.insert(e)
		}
	}
	return subset
}

func (l *Log) insert(e *Entry) {
	l.entries = append(l.entries, e)
	l.byID[e.ID] = e
	l.serials = max(l.serials, e.serial+1)
}

// link finds a record's place in the graph, and makes the checks that need only
// its outline. The entry is not yet in the log.
func (l *Log) link(id ID, o *Outline) (*Entry, error) {
	e := &Entry{Record: o.head, ID: id, serial: l.serials, adds: o.adds, needsAdmin: o.needsAdmin}
	if len(l.entries) == 0 {
		if len(e.Parents) > 0 || e.Admission != (ID{}) || e.Grant != (ID{}) || e.Assign != nil || e.Remove != "" {
			return nil, errCannotStart
		}
		return e, nil
	}
	if e.Remove != "" && (e.Remove == e.Author || e.Assign != nil) {
		return nil, errBadRemoval
	}
	for _, id := range e.Parents {
		parent := l.byID[id]
		if parent == nil {
			return nil, fmt.Errorf("its parent %s is missing", id)
		}
		e.parents = append(e.parents, parent)
		e.depth = max(e.depth, parent.depth+1)
	}
	e.ancestors = ancestorsOf(e.parents)
	if e.admission = l.byID[e.Admission]; e.admission == nil || !e.admission.adds || !e.Follows(e.admission) {
		return nil, errNoMember
	}
	e.grant = l.byID[cmp.Or(e.Grant, e.Admission)]
	if e.grant == nil || !e.Follows(e.grant) || !e.grant.adds && !e.grant.assigns(e.Author) {
		return nil, errNoGrant
	}
	return e, nil
}

var (
	errCannotStart = errors.New("it cannot start a vault")
	errBadRemoval  = errors.New("it is a removal of a kind that is not allowed")
	errNoMember    = errors.New("no member signed it")
	errNoGrant     = errors.New("the record that it names as its grant gives its author no role")
)
