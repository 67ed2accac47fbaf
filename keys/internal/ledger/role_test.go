package ledger

import (
	"slices"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func TestRolesOnForks(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, founders, common, left, right, want string
		disputed, overturned                      bool
	}{
		{name: "each role", founders: "A", left: "A+B:writer A+C:reader A+D:drop", want: "A B:writer C:reader D:drop"},
		{name: "the last change holds", founders: "AB", left: "A=B:reader A=B:drop A=B:writer", want: "A B:writer"},
		{name: "a promoted member manages", founders: "A", left: "A+B:reader A=B:admin B+C B-A", want: "B C"},
		{name: "a return starts afresh", founders: "A", left: "A+B:reader A-B A+B", want: "A B"},
		{name: "a return with a lesser role", founders: "AB", left: "A-B A+B:drop", want: "A B:drop"},
		{name: "stepping down", founders: "AB", left: "A+C A=A:writer", want: "A:writer B C"},
		{name: "earlier changes outlive a demotion", founders: "AM", left: "M+C A=M:reader", want: "A C M:reader"},

		{name: "a writer adds nobody", founders: "A", left: "A+M:writer M+Z", want: "A M:writer"},
		{name: "a reader starts no dispute", founders: "A", common: "A+M:reader", left: "A-M", right: "M-A", want: "A"},
		{name: "a drop member demotes nobody", founders: "A", left: "A+M:drop M=A:reader", want: "A M:drop"},
		{name: "a reader does not promote themselves", founders: "A", left: "A+M:reader M=M:admin M+M M-A", want: "A M:reader"},
		{name: "a demoted admin starts no dispute", founders: "AM", left: "A=M:writer M-A", want: "A M:writer"},
		{name: "a demotion cancels what it had not seen", founders: "ACM", left: "A=M:writer", right: "M+Z M-C Z-C", want: "A C M:writer"},
		{name: "a promotion does not revive the fork", founders: "AM", left: "A=M:writer A=M:admin", right: "M+Z", want: "A M"},
		{name: "a removed admin promotes nobody", founders: "ACM", common: "A+B:reader", left: "A-M", right: "M=B:admin B-C", want: "A B:reader C"},
		{name: "a removed admin demotes no third party", founders: "ACM", left: "A-M", right: "M=C:drop", want: "A C"},

		{name: "the same change twice", founders: "ABC", left: "A=C:reader", right: "B=C:reader", want: "A B C:reader"},
		{name: "the lesser role wins", founders: "AB", common: "A+C:reader", left: "A=C:admin", right: "B=C:writer", want: "A B C:writer"},
		{name: "two additions with different roles", founders: "AB", left: "A+C", right: "B+C:drop", want: "A B C:drop"},
		{name: "each takes a right away", founders: "ABC", left: "A=C:reader", right: "B=C:drop", want: "A B C:none"},
		{name: "a removal beats a promotion", founders: "AB", common: "A+C:reader", left: "A-C", right: "B=C:admin", want: "A B"},

		{name: "mutual demotion", founders: "ACM", left: "A=M:reader", right: "M=A:writer", want: "A:writer C M:reader", disputed: true},
		{name: "a demotion against a removal", founders: "ACM", left: "A-M", right: "M=A:drop", want: "A:drop C", disputed: true},
		{name: "a second admin settles it", founders: "ACM", left: "C=M:writer", right: "M-A", want: "A C M:writer"},
		{
			name: "a promoted accomplice disputes", founders: "ACM", common: "A+B:reader", left: "A-M", right: "M=B:admin B-A",
			want: "B:reader C", disputed: true, overturned: true,
		},
		{name: "a fork from before others joined", founders: "AM", left: "A+B A=M:writer", right: "M=A:writer", want: "A:writer M:writer", disputed: true, overturned: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			common := found(c.founders).then(c.common)
			left, right := common.then(c.left), common.then(c.right)
			state := merge(left, right).state()
			if got := roles(state.Members); got != c.want {
				t.Errorf("members are %q, want %q", got, c.want)
			}
			if disputed := len(state.Disputes()) > 0; disputed != c.disputed {
				t.Errorf("disputed is %v", disputed)
			}
			before := state.Log.WithAncestors(func(e *Entry) bool { return e.ID == left.last().ID() }).Resolve()
			if overturned := len(state.Overturned(before)) > 0; overturned != c.overturned {
				t.Errorf("overturned is %v", overturned)
			}
		})
	}
}

func TestAnOldGrantGivesNoRights(t *testing.T) {
	t.Parallel()
	promoted := found("A").then("A+M:reader A=M:admin")
	for _, changes := range []string{"A=M:writer", "A-M A+M:writer"} {
		demoted := promoted.then(changes)
		r := begin(demoted.state(), "M", parseChange("-A"))
		r.Grant = promoted.last().ID()
		if got := roles(demoted.with(signed(r, people()["M"])).state().Members); got != "A M:writer" {
			t.Errorf("after %s the members are %q", changes, got)
		}
	}
}

func unknownSetting(s *State) string {
	name, _ := s.UnknownSetting()
	return name
}

func TestOnlyAdminsWriteAboutOthers(t *testing.T) {
	t.Parallel()
	revoked := func(name string) []byte { return must(people()[name].Revoke(packet.KeyRetired, time.Now())).Bytes() }
	start := found("AB").then("A+M:writer")
	for name, c := range map[string]struct {
		record Record
		want   Verdict
	}{
		"their own certificate": {Record{Update: revoked("M")}, Effective},
		"their own delegate":    {Record{Delegates: []Delegation{delegation("M", newDelegate("M"))}}, Effective},
		"another's certificate": {Record{Update: revoked("B")}, Void},
		"another's delegate":    {Record{Delegates: []Delegation{delegation("B", newDelegate("B"))}}, Void},
		"a name key":            {Record{Names: share("ABM", 1)}, Void},
		"a setting":             {Record{Settings: []Setting{{"!later", "1"}}}, Void},
	} {
		// A change of role at the same time makes no difference to either kind.
		b := start.write("M", c.record)
		for _, s := range []*State{b.state(), merge(b, start.then("A=M:drop")).state()} {
			if got := s.Verdict(s.Log.Entry(b.last().ID())); got != c.want {
				t.Errorf("a writer's record with %s has the verdict %d", name, got)
			}
			other := s.Member(fingerprint("B"))
			if other.Cert.Revoked() || s.Recipient(other, fingerprint("B")) != nil || len(s.NameKeys()) > 0 || unknownSetting(s) != "" {
				t.Errorf("a writer's record with %s had an effect on others", name)
			}
		}
	}
}

func TestDelegateIsDroppedWhenItsMakerMayNotRead(t *testing.T) {
	t.Parallel()
	start := found("ABM").write("M", Record{Delegates: []Delegation{delegation("B", newDelegate("B"))}})
	for changes, want := range map[string]bool{"": true, "A=M:reader": true, "A=M:drop": false, "A-M": false} {
		s := start.then(changes).state()
		if got := s.Recipient(s.Member(fingerprint("B")), fingerprint("B")) != nil; got != want {
			t.Errorf("after %q, the delegate's use is %v", changes, got)
		}
	}
}

func TestFormatFollowsTheRecordsThatCount(t *testing.T) {
	t.Parallel()
	start := found("AM")
	for name, c := range map[string]struct {
		log  branch
		want int
	}{
		"admins only":     {start.then("A+B A-M"), 1},
		"a role":          {start.then("A+B:reader"), 2},
		"a role, no more": {start.then("A+B:reader A-B"), 2},
		"a void role":     {merge(start.then("A-M"), start.then("M+Z:reader")), 1},
		"a setting":       {start.write("A", Record{Settings: []Setting{{"later", "1"}}}), 2},
	} {
		if s := c.log.state(); s.Format() != c.want || unknownSetting(s) != "" {
			t.Errorf("%s: the format is %d, with the unknown setting %q", name, s.Format(), unknownSetting(s))
		}
	}
	if got := unknownSetting(start.write("A", Record{Settings: []Setting{{"!later", "1"}}}).state()); got != "!later" {
		t.Errorf("the unknown setting is %q", got)
	}
}

func TestAddedBy(t *testing.T) {
	t.Parallel()
	for changes, want := range map[string]string{
		"A+B":                                "",
		"M+B B+C C+D:reader":                 "B C D:reader",
		"M+B B+C A-B":                        "C",
		"M+B A-B A+B":                        "",
		"A+B:reader M=B:admin B+C":           "B C",
		"A+B M=B:reader":                     "",
		"A+B:reader M=B:admin A=B:reader":    "",
		"M-A M+A A+B":                        "",
		"A+B:reader M=B:writer A+C C+D:drop": "B:writer",
	} {
		s := found("AM").then(changes + " A-M").state()
		if got := roles(s.AddedBy(fingerprint("M"), fingerprint("A"))); got != want {
			t.Errorf("after %q: got %q, want %q", changes, got, want)
		}
	}
}

func TestConfirmingADispute(t *testing.T) {
	t.Parallel()
	start := found("ACM")
	for _, c := range [][3]string{{"A-M", "M-A", "C-M"}, {"A=M:reader", "M=A:reader", "C=M:reader"}} {
		disputed := merge(start.then(c[0]), start.then(c[1]))
		confirmed := disputed.then(c[2])
		s := confirmed.state()
		if !disputed.state().Unconfirmed(fingerprint("M")) || s.Unconfirmed(fingerprint("M")) || !s.Unconfirmed(fingerprint("A")) {
			t.Errorf("%q: only M should have been confirmed", c)
		}
		if open := merge(confirmed, start.then("M+Z M-A")).state().Disputes(); len(open) > 0 {
			t.Errorf("%q: %d disputes are open", c, len(open))
		}
	}
}

func TestOwnSide(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, common string
		forks        []string
		party, want  string
	}{
		{"mutual removal", "", []string{"A-M", "M-A"}, "A", "A"},
		{"somebody added on the own side", "", []string{"A+B A-M", "M-A"}, "A", "A B"},
		{"a stranger on a fork that keeps the party", "", []string{"A-M", "M+Z Z-M", "M-A"}, "A", "A"},
		{"a party who removed nobody", "", []string{"A+B B-M", "M+Z Z-M", "M-A"}, "A", "A"},
		{"a party whom only the other side keeps", "", []string{"A+B B-A B-M", "M+Z Z-M", "M-A"}, "A", "A"},
		{"only a writer is left", "A+C:writer", []string{"A-M", "M-A"}, "A", "A C:writer"},
		{"mutual demotion", "", []string{"A=M:reader", "M=A:reader"}, "A", "A M:reader"},
		{"a member who took no part", "A+C:writer", []string{"A-M", "M+Z M-A"}, "C", ""},
		{"an admin is left", "A+C", []string{"A-M", "M-A"}, "A", ""},
	} {
		start := found("AM").then(c.common)
		var forks []branch
		for _, changes := range c.forks {
			forks = append(forks, start.then(changes))
		}
		if got := roles(merge(forks...).state().OwnSide(fingerprint(c.party))); got != c.want {
			t.Errorf("%s: the side is %q, want %q", c.name, got, c.want)
		}
	}
}

func TestRoleNames(t *testing.T) {
	t.Parallel()
	all := []Role{Admin, Writer, Reader, Drop}
	for role := range Admin + 1 {
		if got, ok := ParseRole(role.String()); ok != slices.Contains(all, role) || ok && got != role {
			t.Errorf("%q is read as %v, %v", role, got, ok)
		}
	}
}
