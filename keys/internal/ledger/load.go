package ledger

import (
	"errors"
	"maps"
	"slices"
)

// A void record can hold a name key or a delegate that files depend on, if its
// author had not yet heard of their removal. So some void records are loaded
// too: up to these limits for each person, together with those whom that person
// added by void records. One person's flood then crowds out nobody else's.
const (
	maxVoidRecords = 64
	maxVoidBytes   = 256 << 10
)

// Source is a set of files that claim to be records.
type Source struct {
	Outlines map[ID]*Outline
	// Read returns the record with this ID, which it must have checked.
	Read func(ID) (*Record, error)
	// Required names records that are loaded even if they are void.
	Required map[ID]bool
}

// Load authenticates the records that matter, starting from the one called
// first. It also returns why each forged record was refused. A file that is
// neither refused nor known to the log is waiting for an ancestor.
func Load(src Source, first ID) (log *Log, refused map[ID]error) {
	refused = map[ID]error{}
	claims := linkOutlines(src.Outlines, first, refused)
	authentic := newLog(claims.serials)
	for {
		// A forged removal can make true records look void. So whenever one of
		// the records that matter is refused, the verdicts are worked out again.
		r, before := newResolver(claims.Entries(), claims.serials), len(refused)
		needed := claims.markAncestors(func(e *Entry) bool { return r.counts(e) || src.Required[e.ID] })
		var kept []*Entry
		dropped := map[*Entry]bool{}
		for _, e := range claims.entries {
			dropped[e] = slices.ContainsFunc(e.parents, func(parent *Entry) bool { return dropped[parent] })
			if !dropped[e] && needed[e.serial] && authentic.Entry(e.ID) == nil {
				if err := authentic.readEntry(e, src); err != nil {
					refused[e.ID], dropped[e] = err, true
				}
			}
			if !dropped[e] {
				kept = append(kept, e)
			}
		}
		if claims.entries = kept; len(refused) == before {
			authentic.readSomeVoid(claims.Entries(), r, needed, src)
			return claims.split(needed), refused
		}
	}
}

// linkOutlines returns the graph that the outlines claim.
func linkOutlines(outlines map[ID]*Outline, first ID, refused map[ID]error) *Log {
	claims := newLog(0)
	children := map[ID][]ID{}
	missingParents := map[ID]int{}
	for _, id := range slices.SortedFunc(maps.Keys(outlines), ID.Compare) {
		parents := outlines[id].Parents()
		if len(parents) == 0 && id != first {
			refused[id] = errors.New("it starts another vault")
		}
		missingParents[id] = len(parents)
		for _, parent := range parents {
			children[parent] = append(children[parent], id)
		}
	}
	if o := outlines[first]; o == nil || len(o.Parents()) > 0 {
		return claims
	}
	for ready := []ID{first}; len(ready) > 0; ready = ready[1:] {
		id := ready[0]
		e, err := claims.link(id, outlines[id])
		if err != nil {
			refused[id] = err
			continue
		}
		claims.insert(e)
		for _, child := range children[id] {
			if missingParents[child]--; missingParents[child] == 0 {
				ready = append(ready, child)
			}
		}
	}
	return claims
}

// readSomeVoid reads as many of the unmarked entries as the limits allow, and marks
// them. One that is not authentic is only skipped, since it would be void anyway.
func (l *Log) readSomeVoid(entries []*Entry, r *resolver, marked []bool, src Source) {
	type usage struct{ records, bytes int64 }
	used := map[string]usage{}
	chargedTo := make([]string, len(marked))
	for _, e := range entries {
		who := e.Author
		if e.admission != nil && r.verdict(e.admission) != Effective {
			who = chargedTo[e.admission.serial]
		}
		chargedTo[e.serial] = who
		if marked[e.serial] || slices.ContainsFunc(e.parents, func(parent *Entry) bool { return !marked[parent.serial] }) {
			continue
		}
		next := usage{used[who].records + 1, used[who].bytes + src.Outlines[e.ID].size}
		if next.records <= maxVoidRecords && next.bytes <= maxVoidBytes {
			used[who] = next
			marked[e.serial] = l.Entry(e.ID) != nil || l.readEntry(e, src) == nil
		}
	}
}

// readEntry replaces e's outline with its record, and adds it if it is authentic.
func (l *Log) readEntry(e *Entry, src Source) error {
	r, err := src.Read(e.ID)
	if err != nil {
		return err
	}
	if err := l.authenticate(e, r); err != nil {
		return err
	}
	if !r.Outline().equal(src.Outlines[e.ID]) { // the file changed between the two reads
		return ErrIncomplete
	}
	l.insert(e)
	return nil
}

// split returns the log of the marked entries, which remembers the others as skipped.
func (l *Log) split(marked []bool) *Log {
	log := l.subset(marked)
	log.skipped = map[ID]bool{}
	for _, e := range l.entries {
		if !marked[e.serial] {
			log.skipped[e.ID] = true
		}
	}
	return log
}
