package ledger

import (
	"math/big"
	"slices"
)

// State is what a log comes to. It depends only on the set of records, not on
// their order of arrival or on a clock. A State is immutable.
type State struct {
	Log     *Log
	First   *Entry
	Entries []*Entry // in the order of [Log.Entries]
	// Members and Former are in the order in which they first appear in the log.
	Members, Former []*Person

	judge  *judge
	people map[string]*Person
}

// Resolve judges the records of a log, which must not be empty.
func (l *Log) Resolve() *State {
	entries := l.Entries()
	s := &State{Log: l, First: entries[0], Entries: entries, judge: newJudge(entries), people: map[string]*Person{}}
	var everybody []*Person
	// Void records come last, and tell only of people that no other record knows.
	for _, effective := range []bool{true, false} {
		for _, e := range entries {
			if effective != (s.Verdict(e) == Effective) {
				continue
			}
			for _, c := range e.added {
				if s.people[c.Fingerprint()] == nil {
					s.people[c.Fingerprint()] = &Person{Cert: c}
					everybody = append(everybody, s.people[c.Fingerprint()])
				}
			}
		}
	}
	for _, e := range entries {
		s.apply(e)
	}
	for _, p := range everybody {
		if p.Admission != nil {
			p.Removal, p.signers = nil, s.signers(p)
			s.Members = append(s.Members, p)
		} else {
			s.Former = append(s.Former, p)
		}
	}
	return s
}

func (s *State) apply(e *Entry) {
	for _, d := range e.delegates {
		s.people[d.Owner].Delegates = append(s.people[d.Owner].Delegates, d)
	}
	if e.Remove != "" && s.judge.counts(e) {
		s.people[e.Remove].Removal = e
	}
	if s.Verdict(e) != Effective {
		return
	}
	if e.updated != nil {
		s.people[e.updated.Fingerprint()].learn(e)
	}
	for _, c := range e.added {
		p := s.people[c.Fingerprint()]
		p.learn(e)
		if p.Admission == nil && s.lasts(e, c.Fingerprint()) {
			p.Admission, p.admitted = e, c
		}
	}
}

// signers lists the delegates that sign files for a member. A removal retires them
// for good, since it is the only remedy for a stolen one. A disputed removal does
// not: nobody has vouched for the files that they signed.
func (s *State) signers(p *Person) []*Delegate {
	return slices.DeleteFunc(slices.Clone(p.Delegates), func(d *Delegate) bool {
		retires := func(removal *Entry) bool {
			return s.Verdict(removal) == Effective && s.judge.ends(removal, d.Entry.authority())
		}
		return !d.Signs || p.revokedBeforeAdmission(d.Entry.signature) || slices.ContainsFunc(s.judge.removals[d.Owner], retires)
	})
}

// lasts reports whether the membership that admission began is still in force.
func (s *State) lasts(admission *Entry, fingerprint string) bool {
	return !slices.ContainsFunc(s.judge.removals[fingerprint], func(removal *Entry) bool {
		return s.judge.counts(removal) && s.judge.ends(removal, admission)
	})
}

// VaultID derives from the first record, so no other log can claim it.
func (s *State) VaultID() [16]byte { return [16]byte(s.First.ID[:16]) }

// Verdict says what effect e has.
func (s *State) Verdict(e *Entry) Verdict { return s.judge.verdicts[e] }

// Person returns whoever has this fingerprint, member or not, or nil.
func (s *State) Person(fingerprint string) *Person { return s.people[fingerprint] }

// Member returns the member with this fingerprint, or nil.
func (s *State) Member(fingerprint string) *Person {
	if p := s.people[fingerprint]; p != nil && p.Admission != nil {
		return p
	}
	return nil
}

// Counting returns the records that have any effect, with their ancestors.
func (s *State) Counting() *Log { return s.Log.Past(s.judge.counts) }

// Heads returns the parents for a new record. It leaves out void records, so
// that nothing comes to depend on them.
func (s *State) Heads() []ID {
	var heads []ID
	var covered big.Int
	for _, e := range slices.Backward(s.Entries) {
		if s.judge.counts(e) && covered.Bit(e.serial) == 0 {
			heads = append(heads, e.ID)
			covered.Or(&covered, &e.ancestors)
		}
	}
	slices.SortFunc(heads, ID.Compare)
	return heads
}

// Disputes lists the disputed removals that nobody has answered since by adding
// or removing one of the two parties.
func (s *State) Disputes() (open []*Entry) {
	for _, e := range s.Entries {
		answers := func(later *Entry) bool {
			return s.Verdict(later) == Effective && later.Follows(e) &&
				(later.Remove == e.Author || later.Remove == e.Remove || later.admits(e.Author) != nil || later.admits(e.Remove) != nil)
		}
		if s.Verdict(e) == Disputed && !slices.ContainsFunc(s.Entries, answers) {
			open = append(open, e)
		}
	}
	return open
}

// Overturned lists the changes of membership that were effective in before and
// that a dispute has undone since, beyond two members removing each other.
//
// A removed member can always start a dispute by forking the log, and the
// records alone do not show which side came first. A machine that saw one side
// first uses this to refuse the damage to everybody else.
func (s *State) Overturned(before *State) (lost []*Entry) {
	for _, e := range before.Entries {
		if e.ChangesMembers() && before.Verdict(e) == Effective && s.Verdict(e) != Effective &&
			s.judge.contested[e] && !s.mutual(e) {
			lost = append(lost, e)
		}
	}
	return lost
}

// ChangesMembers reports whether the record adds, updates or removes anybody.
func (r *Record) ChangesMembers() bool { return len(r.Add) > 0 || r.Update != nil || r.Remove != "" }

// mutual reports whether e is a removal that only its own target disputes.
func (s *State) mutual(e *Entry) bool {
	return s.Verdict(e) == Disputed && s.Verdict(e.admission) == Effective &&
		!slices.ContainsFunc(s.judge.strikers(e), func(other *Entry) bool {
			return s.judge.counts(other) && other.Author != e.Remove
		})
}

// Recipient returns the delegate that a member's files are encrypted to besides
// their own key, whose fingerprint is wrappedTo; or nil. It is the oldest that
// nobody outside the vault can know, so that it seldom changes.
func (s *State) Recipient(p *Person, wrappedTo string) *Delegate {
	for _, d := range p.Delegates {
		e := d.Entry
		if d.WrappedTo == wrappedTo && d.Decrypts() && s.Verdict(e) == Effective && s.lasts(e.authority(), e.Author) {
			return d
		}
	}
	return nil
}
