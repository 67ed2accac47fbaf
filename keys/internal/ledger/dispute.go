package ledger

import "slices"

// Disputes lists the disputed removals and demotions that nobody has answered
// since by adding, removing or giving a role to one of the two parties. Of
// several that say the same, it lists the first.
func (s *State) Disputes() (open []*Entry) {
	var changes []*Entry
	for _, e := range s.Entries {
		if s.Verdict(e) == Effective && e.ChangesMembers() {
			changes = append(changes, e)
		}
	}
	listed := map[[2]string]bool{}
	for _, e := range s.Entries {
		parties := [2]string{e.Author, e.Target()}
		answers := func(later *Entry) bool { return later.Follows(e) && slices.ContainsFunc(parties[:], later.decidesOn) }
		if s.Verdict(e) == Disputed && !listed[parties] && !slices.ContainsFunc(changes, answers) {
			open, listed[parties] = append(open, e), true
		}
	}
	return open
}

// decidesOn reports whether e adds or removes somebody, or gives them a role.
func (e *Entry) decidesOn(fingerprint string) bool {
	_, givesRole := e.roleFor(fingerprint)
	return givesRole || e.Remove == fingerprint
}

// Unconfirmed reports whether a dispute has removed or demoted somebody, and no
// admin has decided on them since.
func (s *State) Unconfirmed(fingerprint string) bool {
	return slices.ContainsFunc(s.resolver.against[fingerprint], func(e *Entry) bool {
		return s.Verdict(e) == Disputed && !slices.ContainsFunc(s.Entries, func(later *Entry) bool {
			return s.Verdict(later) == Effective && later.Follows(e) && later.decidesOn(fingerprint)
		})
	})
}

// Overturned lists the changes of membership that were effective in before and
// that a dispute has undone since, beyond two admins removing or demoting each
// other. The log of before must come from [Log.WithAncestors] on this state's log.
//
// A removed admin can always start a dispute by forking the log, and the records
// alone do not show which side came first. A machine that saw one side first
// uses this to refuse the damage to everybody else.
func (s *State) Overturned(before *State) (lost []*Entry) {
	for _, e := range before.Entries {
		if e.ChangesMembers() && before.Verdict(e) == Effective && s.Verdict(e) != Effective &&
			s.resolver.contested[e.serial] && !s.mutual(e) {
			lost = append(lost, e)
		}
	}
	return lost
}

// mutual reports whether e is a removal or demotion that only its own target disputes.
func (s *State) mutual(e *Entry) bool {
	return s.Verdict(e) == Disputed && !e.adds && s.Verdict(e.admission) == Effective && s.Verdict(e.grant) == Effective &&
		!slices.ContainsFunc(s.resolver.against[e.Author], func(other *Entry) bool {
			return other.Author != e.Target() && s.resolver.cancels(other, e)
		})
}

// OwnSide keeps a vault readable when a dispute has left it with no admin to
// settle it. For a party to the dispute, it returns the people whose files they
// go on reading, themselves included. It returns nil for anybody else.
//
// These are the members on the party's side of the fork. The other side can
// write forks that have the party as a member too, together with strangers. So
// the sides that the party wrote come first, a person must be on all sides that
// are left, and their admission must be undisputed or known to the party.
func (s *State) OwnSide(party string) (people []*Person) {
	if slices.ContainsFunc(s.Members, func(p *Person) bool { return p.Role == Admin }) {
		return nil
	}
	disputes := s.Disputes()
	if own := slices.DeleteFunc(slices.Clone(disputes), func(e *Entry) bool { return e.Author != party }); len(own) > 0 {
		disputes = own
	}
	var sides []*State
	for _, e := range disputes {
		if side := s.Log.WithAncestors(func(other *Entry) bool { return other == e }).Resolve(); side.Member(party) != nil {
			sides = append(sides, side)
		}
	}
	// A member who took no part must not be served the files of either side.
	if len(sides) == 0 || s.Member(party) != nil && disputes[0].Author != party {
		return nil
	}
	seen := s.Log.markAncestors(func(e *Entry) bool { return e.Author == party })
	for _, p := range sides[0].Members {
		who := p.Cert.Fingerprint()
		trusted := who == party || s.Verdict(p.Admission) == Effective || seen[p.Admission.serial]
		lacks := func(side *State) bool { return side.Member(who) == nil || !side.Member(who).Role.Has(p.Role) }
		if trusted && (who == party || !slices.ContainsFunc(sides, lacks)) {
			people = append(people, p)
		}
	}
	return people
}
