package ledger

import "slices"

// Verdict says what effect a record has.
type Verdict uint8

// The verdicts.
const (
	undecided Verdict = iota
	// Effective records count in full.
	Effective
	// Void records do nothing. Their author was removed or demoted by somebody
	// who had not seen them, was never properly added, or lacked the role.
	Void
	// Disputed removals and demotions cancel one another, as when two admins
	// remove each other. No set of records can show who is right, so each takes
	// away what it was meant to, and does nothing else.
	Disputed
)

// A resolver gives every record its verdict. A record depends on the records
// that made its author a member and an admin, which must be effective, and on
// the removals and demotions that would cancel it, which must be void. Those are
// records like any other. So verdicts propagate from the first record until only
// cycles of dependencies are left, and these are the disputes.
type resolver struct {
	// against lists by their target the removals and demotions that are not void.
	// While verdicts propagate it may still hold some that are.
	against  map[string][]*Entry
	verdicts []Verdict // by serial number
	// contested marks the records whose verdict depends on a dispute.
	contested []bool
	open      []*Entry // the undecided records, each after its ancestors
}

func newResolver(entries []*Entry, serials int) *resolver {
	r := &resolver{map[string][]*Entry{}, make([]Verdict, serials), make([]bool, serials), slices.Clone(entries)}
	for _, e := range entries {
		if target := e.Target(); target != "" {
			r.against[target] = append(r.against[target], e)
		}
	}
	r.propagate()
	for _, e := range r.open {
		r.contested[e.serial] = true
	}
	for len(r.open) > 0 {
		for _, e := range r.independentCycle(r.open[0]) {
			r.verdicts[e.serial] = Void
			if e.Target() != "" {
				r.verdicts[e.serial] = Disputed
			}
		}
		r.propagate()
	}
	return r
}

func (r *resolver) verdict(e *Entry) Verdict { return r.verdicts[e.serial] }

// counts reports whether e has any effect.
func (r *resolver) counts(e *Entry) bool {
	return r.verdict(e) == Effective || r.verdict(e) == Disputed
}

// ends reports whether a removal or demotion, if it counts, takes away what the
// record given gave its target.
func (r *resolver) ends(ending, given *Entry) bool {
	if given == ending || given.Follows(ending) {
		return false
	}
	if r.verdict(ending) != Disputed || ending.Follows(given) {
		return true
	}
	// Once a dispute is settled by restoring one side, the other side must not be
	// able to undo that with one more fork.
	return !slices.ContainsFunc(r.against[ending.Target()], func(earlier *Entry) bool {
		return r.verdict(earlier) == Disputed && given.Follows(earlier)
	})
}

// cancels reports whether a removal or demotion of e's author, if it counts, makes e void.
func (r *resolver) cancels(ending, e *Entry) bool {
	switch {
	case ending == e || ending.Follows(e):
		return false
	case ending.Remove != "":
		return r.ends(ending, e.admission)
	}
	return e.needsAdmin && r.ends(ending, e.grant)
}

// supports lists the records that must be effective for e to be.
func (e *Entry) supports() [2]*Entry {
	if e.needsAdmin {
		return [2]*Entry{e.admission, e.grant}
	}
	return [2]*Entry{e.admission, e.admission}
}

// propagate decides every record that depends on no undecided one.
func (r *resolver) propagate() {
	for before := -1; before != len(r.open); {
		before = len(r.open)
		for _, e := range r.open {
			if r.verdict(e) == undecided {
				r.verdicts[e.serial] = r.decide(e)
			}
		}
		r.open = slices.DeleteFunc(r.open, func(e *Entry) bool { return r.verdict(e) != undecided })
		for target, endings := range r.against {
			r.against[target] = slices.DeleteFunc(endings, func(e *Entry) bool { return r.verdict(e) == Void })
		}
	}
}

func (r *resolver) decide(e *Entry) Verdict {
	if e.admission == nil {
		return Effective
	}
	if e.exceedsRole() {
		return Void
	}
	verdict := Effective
	for _, support := range e.supports() {
		switch r.verdict(support) {
		case Void, Disputed:
			return Void
		case undecided:
			verdict = undecided
		}
	}
	for _, ending := range r.against[e.Author] {
		switch {
		case r.counts(ending) && r.cancels(ending, e):
			return Void
		case verdict == Effective && r.verdict(ending) == undecided && r.cancels(ending, e):
			verdict = undecided
		}
	}
	return verdict
}

// dependencies lists the undecided records that e's verdict depends on.
func (r *resolver) dependencies(e *Entry) (found []*Entry) {
	for _, ending := range r.against[e.Author] {
		if r.verdict(ending) == undecided && r.cancels(ending, e) {
			found = append(found, ending)
		}
	}
	for _, support := range e.supports() {
		if r.verdict(support) == undecided {
			found = append(found, support)
		}
	}
	return found
}

// independentCycle returns records that depend on each other and on no other
// undecided record. It is Tarjan's search for strongly connected components,
// stopped at the first that it finds.
func (r *resolver) independentCycle(start *Entry) (cycle []*Entry) {
	var stack []*Entry
	position := map[*Entry]int{}
	var visit func(e *Entry) (lowest int)
	visit = func(e *Entry) int {
		lowest := len(stack)
		position[e] = lowest
		stack = append(stack, e)
		for _, other := range r.dependencies(e) {
			reached, seen := position[other]
			if !seen {
				reached = visit(other)
			}
			if cycle != nil {
				return 0
			}
			lowest = min(lowest, reached)
		}
		if lowest == position[e] {
			cycle = stack[lowest:]
		}
		return lowest
	}
	visit(start)
	return cycle
}
