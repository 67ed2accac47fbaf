package names

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestReencryptKeepsAddedTextInTheClear(t *testing.T) {
	old, next := codecWith(t, 1), codecWith(t, 2, 1)
	rapid.Check(t, func(t *rapid.T) {
		name, isDir := anyName.Draw(t, "name"), rapid.Bool().Draw(t, "isDir")
		added := rapid.SampledFrom([]string{"", "_x", " (conflicted copy)", strings.Repeat("_", 70)}).Draw(t, "added")
		withAdded := func(s Stored) string { return strings.TrimSuffix(s.Name, Suffix) + added + suffix(isDir) }
		before, want := old.Encode(name, isDir), next.Encode(name, isDir)
		got, stale := next.Reencrypt(withAdded(before), isDir, sidecarIn(before))
		if !stale || got.Name != withAdded(want) || got.Sidecar != want.Sidecar {
			t.Fatalf("%q became %+v, stale: %v", withAdded(before), got, stale)
		}
		if again, stale := next.Reencrypt(got.Name, isDir, sidecarIn(got)); stale || again.Name != got.Name {
			t.Fatalf("%q changed again, to %q", got.Name, again.Name)
		}
		beside := got.Beside(before.Name, isDir)
		if shown, _ := next.Decode(beside.Name, isDir, sidecarIn(beside)); !IsConflict(shown) || !Valid(beside.Name) {
			t.Fatalf("the conflict copy %q appears as %q", beside.Name, shown)
		}
	})
}

func TestConcealedNameNeverEqualsAMembersName(t *testing.T) {
	old, next := codecWith(t, 1), codecWith(t, 2, 1)
	for _, name := range []string{"guess", "sixteen_letters_", strings.Repeat("N", 251)} {
		concealed := old.Conceal(name+".asc", false, nil)
		rekeyed, _ := next.Reencrypt(concealed.Name, false, sidecarIn(concealed))
		for c, s := range map[*Codec]Stored{old: concealed, next: rekeyed} {
			if shown, _ := c.Decode(s.Name, false, sidecarIn(s)); shown != name || c.IsForeign(s.Name, false) || s.Name == c.Encode(name, false).Name {
				t.Errorf("%q is stored as %q, which appears as %q", name, s.Name, shown)
			}
		}
	}
}
