package ledger

import (
	"crypto/rand"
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

	resolver *resolver
	people   map[string]*Person
}

// Resolve gives the verdicts on a log, which must not be empty.
func (l *Log) Resolve() *State {
	entries := l.Entries()
	s := &State{Log: l, First: entries[0], Entries: entries, resolver: newResolver(entries, l.serials), people: map[string]*Person{}}
	var everybody []*Person
	// Void records come last, and tell only of people that no other record knows.
	for _, effective := range []bool{true, false} {
		for _, e := range entries {
			if effective != (s.Verdict(e) == Effective) {
				continue
			}
			for _, a := range e.added {
				if s.people[a.fingerprint] == nil {
					s.people[a.fingerprint] = &Person{Cert: a.cert}
					everybody = append(everybody, s.people[a.fingerprint])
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
			s.setRole(p)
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
	if e.Remove != "" && s.resolver.counts(e) {
		s.people[e.Remove].Removal = e
	}
	if s.Verdict(e) != Effective {
		return
	}
	if e.updated != nil {
		fingerprint := e.updated.Fingerprint()
		s.people[fingerprint].mergeCertificates(fingerprint, e)
	}
	for _, a := range e.added {
		p := s.people[a.fingerprint]
		p.mergeCertificates(a.fingerprint, e)
		p.grants = append(p.grants, e)
		if p.Admission == nil && s.inForce(e, a.fingerprint) {
			p.Admission, p.admitted = e, a.cert
		}
	}
	if e.Assign != nil && e.admits(e.Assign.Member) == nil {
		p := s.people[e.Assign.Member]
		p.grants = append(p.grants, e)
	}
}

// signers lists the delegates that sign files for a member. A removal retires them
// for good, since it is the only remedy for a stolen one. A disputed removal does
// not, because nobody has vouched for the files that they signed.
func (s *State) signers(p *Person) []*Delegate {
	return slices.DeleteFunc(slices.Clone(p.Delegates), func(d *Delegate) bool {
		retires := func(e *Entry) bool {
			return e.Remove != "" && s.Verdict(e) == Effective && s.resolver.ends(e, d.Entry.authorAdmission())
		}
		return !d.Signs || p.revokedBeforeAdmission(d.Entry.signature) || slices.ContainsFunc(s.resolver.against[d.Owner], retires)
	})
}

// inForce reports whether no removal has ended the membership that admission began.
func (s *State) inForce(admission *Entry, fingerprint string) bool {
	return !slices.ContainsFunc(s.resolver.against[fingerprint], func(e *Entry) bool {
		return e.Remove != "" && s.resolver.ends(e, admission)
	})
}

// VaultID derives from the first record, so no other log can claim it.
func (s *State) VaultID() [16]byte { return [16]byte(s.First.ID[:16]) }

// Verdict says what effect e has. It must be an entry of the state's log.
func (s *State) Verdict(e *Entry) Verdict { return s.resolver.verdict(e) }

// Person returns whoever has this fingerprint, member or not, or nil.
func (s *State) Person(fingerprint string) *Person { return s.people[fingerprint] }

// Member returns the member with this fingerprint, or nil.
func (s *State) Member(fingerprint string) *Person {
	if p := s.people[fingerprint]; p != nil && p.Admission != nil {
		return p
	}
	return nil
}

// InEffect returns the records that have any effect, with their ancestors.
func (s *State) InEffect() *Log { return s.Log.WithAncestors(s.resolver.counts) }

// Format returns the vault format that a reader needs for the records that count.
func (s *State) Format() int {
	format := 1
	for _, e := range s.InEffect().entries {
		format = max(format, e.Format())
	}
	return format
}

// UnknownSetting returns the name of a critical setting that this version does
// not know, and the effective record that has it; or nil. It knows none yet.
func (s *State) UnknownSetting() (name string, _ *Entry) {
	for _, e := range s.Entries {
		if i := slices.IndexFunc(e.Settings, Setting.Critical); i >= 0 && s.Verdict(e) == Effective {
			return e.Settings[i].Name, e
		}
	}
	return "", nil
}

// Heads returns the parents for a new record. It leaves out void records, so
// that nothing comes to depend on them.
func (s *State) Heads() []ID {
	counting := s.InEffect().entries
	isParent := make([]bool, s.Log.serials)
	for _, e := range counting {
		for _, parent := range e.parents {
			isParent[parent.serial] = true
		}
	}
	var heads []ID
	for _, e := range counting {
		if !isParent[e.serial] {
			heads = append(heads, e.ID)
		}
	}
	slices.SortFunc(heads, ID.Compare)
	return heads
}

// Begin makes r a new record by the member author that follows all that counts.
func (s *State) Begin(r *Record, author string) {
	_, _ = rand.Read(r.Nonce[:]) // it never fails
	p := s.Member(author)
	r.Author, r.Admission, r.Grant, r.Parents = author, p.Admission.ID, ID{}, s.Heads()
	if p.Grant != nil && p.Grant != p.Admission {
		r.Grant = p.Grant.ID
	}
}

// Recipient returns the delegate that a member's files are encrypted to besides
// their own key, whose fingerprint is wrappedTo; or nil. Its maker knows it, so
// it is the oldest whose maker may read the files or is the member.
func (s *State) Recipient(p *Person, wrappedTo string) *Delegate {
	for _, d := range p.Delegates {
		e := d.Entry
		if d.WrappedTo == wrappedTo && d.Decrypts() && s.Verdict(e) == Effective && s.inForce(e.authorAdmission(), e.Author) &&
			(e.Author == d.Owner || s.people[e.Author].Role.Has(MayRead)) {
			return d
		}
	}
	return nil
}

// AddedBy lists the members who were added or given their role by the person
// with this fingerprint, or by somebody whom that person added or promoted, and
// so on. The search does not go through asker, who knows whom they added.
func (s *State) AddedBy(fingerprint, asker string) (found []*Person) {
	derived := make([]bool, s.Log.serials)
	for _, e := range s.Entries {
		derived[e.serial] = e.Author == fingerprint ||
			e.Author != asker && e.admission != nil && (derived[e.admission.serial] || derived[e.grant.serial])
	}
	for _, p := range s.Members {
		who := p.Cert.Fingerprint()
		current := func(grant *Entry) bool {
			role, _ := grant.roleFor(who)
			gave := grant.admits(who) != nil || role&p.Role&^p.roleBefore(grant) != 0
			return derived[grant.serial] && gave && s.inForce(grant, who)
		}
		if who != fingerprint && who != asker && slices.ContainsFunc(p.grants, current) {
			found = append(found, p)
		}
	}
	return found
}
