package lineage

import "testing"

func TestOnlyOneWritersEditsDescend(t *testing.T) {
	a, b, base := NewWriter("a"), NewWriter("b"), ID{1}
	byA, byB := a.After(base), b.After(b.After(b.After(base)))
	for name, c := range map[string]struct {
		later, earlier ID
		want           bool
	}{
		"one edit":                {byA, base, true},
		"three edits":             {byB, base, true},
		"an edit of another's":    {b.After(byA), byA, true},
		"backwards":               {base, byA, false},
		"itself":                  {byA, byA, false},
		"the longer side of fork": {byB, byA, false},
		"another file":            {byA, ID{2}, false},
	} {
		if got := Descends(c.later, c.earlier); got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
	if a.After(base) == byA {
		t.Error("two edits of one version have one ID")
	}
}
