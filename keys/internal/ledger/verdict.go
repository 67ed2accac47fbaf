package ledger

import "slices"

// Verdict says what effect a record has.
type Verdict uint8

// The verdicts.
const (
	undecided Verdict = iota
	// Effective records count in full.
	Effective
	// Void records do nothing: their author was removed by somebody who had not
	// seen them, or was never properly added.
	Void
	// Disputed removals void one another, as when two members remove each other.
	// No set of records can show who is right, so they all remove, and do nothing else.
	Disputed
)

// judge decides every record of a log. A record stands unless its author's
// admission falls or a removal of its author strikes it; and that removal is a
// record like any other. So verdicts spread from the first record until only
// circles are left, which are disputes.
type judge struct {
	entries  []*Entry
	removals map[string][]*Entry // by whom they remove
	verdicts map[*Entry]Verdict
	// contested holds the records whose verdict hangs on a dispute.
	contested map[*Entry]bool
}

func newJudge(entries []*Entry) *judge {
	j := &judge{entries, map[string][]*Entry{}, map[*Entry]Verdict{}, map[*Entry]bool{}}
	for _, e := range entries {
		if e.Remove != "" {
			j.removals[e.Remove] = append(j.removals[e.Remove], e)
		}
	}
	j.spread()
	for _, e := range entries {
		j.contested[e] = j.verdicts[e] == undecided
	}
	for _, e := range entries {
		for j.verdicts[e] == undecided {
			for _, member := range j.firstCircle(e) {
				j.verdicts[member] = Void
				if member.Remove != "" {
					j.verdicts[member] = Disputed
				}
			}
			j.spread()
		}
	}
	return j
}

// ends reports whether removal, if it counts, ends the membership that admission began.
func (j *judge) ends(removal, admission *Entry) bool {
	if admission.Follows(removal) {
		return false
	}
	if j.verdicts[removal] != Disputed || removal.Follows(admission) {
		return true
	}
	// Once a dispute is settled by adding one side again, the other side must
	// not be able to undo that with one more fork.
	return !slices.ContainsFunc(j.removals[removal.Remove], func(earlier *Entry) bool {
		return j.verdicts[earlier] == Disputed && admission.Follows(earlier)
	})
}

// strikers lists the removals of e's author that void e if they count.
func (j *judge) strikers(e *Entry) (strikers []*Entry) {
	for _, removal := range j.removals[e.Author] {
		if !removal.Follows(e) && j.ends(removal, e.admission) {
			strikers = append(strikers, removal)
		}
	}
	return strikers
}

func (j *judge) counts(e *Entry) bool {
	return j.verdicts[e] == Effective || j.verdicts[e] == Disputed
}

// spread decides every record that hangs on no undecided one.
func (j *judge) spread() {
	for progress := true; progress; {
		progress = false
		for _, e := range j.entries {
			if j.verdicts[e] == undecided {
				j.verdicts[e] = j.weigh(e)
				progress = progress || j.verdicts[e] != undecided
			}
		}
	}
}

func (j *judge) weigh(e *Entry) Verdict {
	switch {
	case e.admission == nil:
		return Effective
	case j.verdicts[e.admission] == Void || slices.ContainsFunc(j.strikers(e), j.counts):
		return Void
	case len(j.awaits(e)) > 0:
		return undecided
	}
	return Effective
}

// awaits lists the undecided records that e's verdict hangs on.
func (j *judge) awaits(e *Entry) []*Entry {
	return slices.DeleteFunc(append(j.strikers(e), e.admission), func(other *Entry) bool {
		return j.verdicts[other] != undecided
	})
}

// firstCircle returns records that hang on each other and on nothing else. It
// is Tarjan's search for strongly connected components, stopped at the first.
func (j *judge) firstCircle(start *Entry) (circle []*Entry) {
	var stack []*Entry
	position := map[*Entry]int{}
	var visit func(e *Entry) (lowest int)
	visit = func(e *Entry) int {
		lowest := len(stack)
		position[e] = lowest
		stack = append(stack, e)
		for _, other := range j.awaits(e) {
			reached, seen := position[other]
			if !seen {
				reached = visit(other)
			}
			if circle != nil {
				return 0
			}
			lowest = min(lowest, reached)
		}
		if lowest == position[e] {
			circle = stack[lowest:]
		}
		return lowest
	}
	visit(start)
	return circle
}
