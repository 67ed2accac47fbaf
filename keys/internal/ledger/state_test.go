package ledger

import (
	"slices"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func TestForksMerge(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, founders, common, left, right, want string
		disputed                                  bool
		// overturned says that a machine which saw left first must refuse right.
		overturned bool
	}{
		{name: "two additions", founders: "AB", left: "A+C", right: "B+D", want: "ABCD"},
		{name: "the same addition twice", founders: "AB", left: "A+C", right: "B+C", want: "ABC"},
		{name: "two removals", founders: "ABCD", left: "A-C", right: "B-D", want: "AB"},
		{name: "a removal beats an addition that it did not see", founders: "AB", left: "A+C A-C", right: "B+C", want: "AB"},
		{name: "a removal beats a removal and return that it did not see", founders: "ABC", left: "A-C", right: "B-C B+C", want: "AB"},
		{name: "a later addition brings somebody back", founders: "AB", common: "A-B A+B", left: "B+C", want: "ABC"},
		{name: "earlier changes outlive their author", founders: "AMX", common: "M+C M-X", left: "A-M", want: "AC"},
		{name: "a removed member adds nobody", founders: "AM", left: "A-M", right: "M+Z", want: "A"},
		{name: "a removed member removes no third party", founders: "ACM", left: "A-M", right: "M-C", want: "AC"},
		{name: "a removed member brings nobody back", founders: "AMX", common: "A-X", left: "A-M", right: "M+X", want: "A"},
		{name: "a puppet removes no third party", founders: "ACM", left: "A-M", right: "M+Z Z-C", want: "AC"},
		{name: "a puppet does not bring its maker back", founders: "AM", left: "A-M", right: "M+Z Z-M Z+M", want: "A"},
		{name: "a return does not revive the fork", founders: "AM", left: "A-M A+M", right: "M+Z", want: "AM"},
		{name: "a second remover settles it", founders: "ACM", left: "C-M", right: "M-A", want: "AC"},
		{name: "mutual removal", founders: "ACM", left: "A-M", right: "M-A", want: "C", disputed: true},
		{name: "mutual removal of the only two", founders: "AM", left: "A-M", right: "M-A", want: "", disputed: true},
		{name: "mutual removal spares a third party", founders: "ACM", left: "A-M", right: "M-C M+Z M-A", want: "C", disputed: true},
		{name: "a puppet strikes back", founders: "ACM", left: "A-M", right: "M+Z Z-A", want: "C", disputed: true, overturned: true},
		{name: "a fork from before the remover joined", founders: "AM", left: "A+B B-M", right: "M-A", want: "", disputed: true, overturned: true},
		{name: "a fork from before an accomplice's removal", founders: "AMX", left: "A-X A-M", right: "M-A", want: "X", disputed: true, overturned: true},
		{name: "a fork from before others joined", founders: "AM", left: "A+B A-M", right: "M-A", want: "", disputed: true, overturned: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			common := found(c.founders).then(c.common)
			left, right := common.then(c.left), common.then(c.right)
			wantMembers(t, merge(left, right), c.want)
			state := merge(left, right).state()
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

func TestSettledDisputeStaysSettled(t *testing.T) {
	t.Parallel()
	start := found("ACM")
	settled := merge(start.then("A-M"), start.then("M-A")).then("C+A A+D")
	wantMembers(t, settled, "ACD")
	if open := settled.state().Disputes(); len(open) != 0 {
		t.Fatalf("%d disputes are still open", len(open))
	}
	wantMembers(t, merge(settled, start.then("M+Z M-A")), "ACD")
}

func TestRemovedMemberChangesNoCertificate(t *testing.T) {
	t.Parallel()
	revoked := must(people()["C"].Revoke(packet.KeyCompromised, time.Now()))
	start := found("ACM")
	update := start.write("M", Record{Update: revoked.Bytes()})
	if !update.state().Member(fingerprint("C")).Cert.Revoked() {
		t.Fatal("a member's update was not merged")
	}
	if merge(update, start.then("A-M")).state().Member(fingerprint("C")).Cert.Revoked() {
		t.Fatal("a removed member's update was merged")
	}
	if !update.write("A", Record{Update: people()["C"].Bytes()}).state().Member(fingerprint("C")).Cert.Revoked() {
		t.Fatal("an older certificate undid a revocation")
	}
}

func share(readers string, keys ...byte) *NameShare {
	n := &NameShare{Message: []byte{0}}
	for _, key := range keys {
		n.Keys = append(n.Keys, ID{key})
	}
	for _, reader := range readers {
		n.Readers = append(n.Readers, fingerprint(string(reader)))
	}
	return n
}

func TestNameKeys(t *testing.T) {
	t.Parallel()
	want := func(b branch, fit, unfit []byte) {
		t.Helper()
		got := map[bool][]byte{}
		for _, key := range b.state().NameKeys() {
			got[key.Fit] = append(got[key.Fit], key.ID[0])
		}
		slices.Sort(got[false])
		if !slices.Equal(got[true], fit) || !slices.Equal(got[false], unfit) {
			t.Errorf("fit keys are %v and the others %v, want %v and %v", got[true], got[false], fit, unfit)
		}
	}
	start := found("ABCM").write("A", Record{Names: share("ABCM", 1)})
	want(start, []byte{1}, nil)
	removal := start.write("A", Record{Remove: fingerprint("M"), Names: share("ABC", 2, 1)})
	want(removal, []byte{2}, []byte{1})
	// A removed member can neither bring a key into use nor spoil the one in use.
	want(merge(removal, start.write("M", Record{Names: share("ABC", 3)})), []byte{2}, []byte{1, 3})
	want(merge(removal, start.write("M", Record{Names: share("M", 2)})), []byte{2}, []byte{1})
	// Each of two concurrent removals gives its key to the other's target.
	want(merge(removal, start.write("B", Record{Remove: fingerprint("C"), Names: share("ABM", 4, 1)})), nil, []byte{1, 2, 4})
}
