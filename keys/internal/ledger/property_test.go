package ledger

import (
	"flag"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// TestConvergence lets copies of a log change and exchange records at random.
// Members write records whatever their role, and some name an old grant.
func TestConvergence(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "150", "rapid.nofailfile": "true"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue {
			must(0, f.Value.Set(value))
		}
	}
	start, _ := found("ABC").load()
	rapid.Check(t, func(t *rapid.T) {
		copies := []*Log{start, start, start}
		for range rapid.IntRange(4, 16).Draw(t, "steps") {
			i := rapid.IntRange(0, 2).Draw(t, "copy")
			if rapid.IntRange(0, 5).Draw(t, "sync") == 3 {
				copies[i] = pull(copies[i], copies[(i+1)%3])
			}
			copies[i] = changeAtRandom(t, copies[i], byte(i))
		}
		s := pull(pull(copies[0], copies[1]), copies[2]).Resolve()
		wantSame(t, "another order of merging", pull(pull(copies[2], copies[1]), copies[0]).Resolve(), s)
		wantSame(t, "the records that count", s.InEffect().Resolve(), s)
		wantSame(t, "arrival in any order", arriveAtRandom(t, s), s)
		checkInvariants(t, s)
	})
}

func pull(into, from *Log) *Log {
	for _, e := range from.entries {
		if into.Entry(e.ID) == nil {
			into = must(into.With(e.Record))
		}
	}
	return into
}

func changeAtRandom(t *rapid.T, log *Log, copyNumber byte) *Log {
	s := log.Resolve()
	if len(s.Members) == 0 {
		return log
	}
	author := rapid.SampledFrom(strings.Split(members(s), "")).Draw(t, "author")
	subject := rapid.SampledFrom(strings.Split("ABCDM", "")).Draw(t, "subject")
	role := rapid.SampledFrom([]string{"", "", "", ":admin", ":writer", ":reader", ":drop"}).Draw(t, "role")
	verb := "="
	if s.Member(fingerprint(subject)) == nil {
		verb = "+"
	} else if role == "" {
		verb = "-"
	}
	if verb == "-" && subject == author {
		return log
	}
	r := begin(s, author, parseChange(verb+subject+role))
	r.Nonce[15] = copyNumber
	self := s.Member(r.Author)
	if self.Role != Admin {
		r.Grant = rapid.SampledFrom(self.grants).Draw(t, "grant").ID
	}
	log = must(log.With(signed(r, people()[author])))

	after := log.Resolve()
	switch p := after.Member(fingerprint(subject)); {
	case self.Role != Admin:
		if roles(after.Members) != roles(s.Members) || len(after.Disputes()) != len(s.Disputes()) {
			t.Fatalf("%s is no admin, and changed %q to %q", author, roles(s.Members), roles(after.Members))
		}
	case (p == nil) != (verb == "-"), p != nil && r.Assign == nil && p.Role != Admin, r.Assign != nil && p.Role != r.Assign.Role:
		t.Fatalf("%s%s%s%s left %q", author, verb, subject, role, roles(after.Members))
	}
	return log
}

// arriveAtRandom loads the records in a random order, with a stop on the way.
func arriveAtRandom(t *rapid.T, s *State) *State {
	b := branch{[]*Record{s.First.Record}}
	for _, e := range rapid.Permutation(s.Entries[1:]).Draw(t, "order") {
		b.records = append(b.records, e.Record)
	}
	partial, refused := branch{b.records[:rapid.IntRange(1, len(b.records)).Draw(t, "arrived")]}.load()
	if len(refused) > 0 {
		t.Fatalf("early records were refused: %v", refused)
	}
	wantSame(t, "a part of the log", partial.Resolve(), s.Log.WithAncestors(func(e *Entry) bool { return partial.Knows(e.ID) }).Resolve())
	return b.state()
}

func wantSame(t *rapid.T, what string, got, want *State) {
	if roles(got.Members) != roles(want.Members) || !slices.Equal(got.Heads(), want.Heads()) || got.Format() != want.Format() {
		t.Fatalf("%s gives %q, want %q", what, roles(got.Members), roles(want.Members))
	}
	for i, e := range got.Entries {
		if got.Verdict(e) != want.Verdict(want.Log.Entry(e.ID)) {
			t.Fatalf("%s gives another verdict on record %d", what, i)
		}
	}
}

func checkInvariants(t *rapid.T, s *State) {
	for _, p := range s.Members {
		if (p.Role == Admin) != (p.Grant != nil) || p.Role.Has(MayManage) && p.Role != Admin {
			t.Fatalf("%s has the rights %b and the grant %v", p.Cert.UserID(), p.Role, p.Grant)
		}
	}
	for _, e := range s.Entries[1:] {
		if role, _ := e.grant.roleFor(e.Author); role != Admin && s.Verdict(e) != Void {
			t.Fatal("a change counts though its author was no admin")
		}
		if e.Target() == "" || s.Verdict(e) != Effective {
			continue
		}
		p := s.Member(e.Target())
		if e.Remove != "" && p != nil && !p.Admission.Follows(e) {
			t.Fatalf("%s is a member in spite of a removal", p.Cert.UserID())
		}
		if e.Assign != nil && p != nil && !e.Assign.Role.Has(p.Role) && !slices.ContainsFunc(p.grants, func(g *Entry) bool { return g.Follows(e) }) {
			t.Fatalf("%s is %s in spite of a demotion to %s", p.Cert.UserID(), p.Role, e.Assign.Role)
		}
		for _, late := range s.Entries[1:] {
			restsOn := late.grant
			if e.Remove != "" {
				restsOn = late.admission
			}
			if late != e && late.Author == e.Target() && !e.Follows(late) && !restsOn.Follows(e) && s.Verdict(late) != Void {
				t.Fatal("a change counts that its author's removal or demotion had not seen")
			}
		}
	}
}
