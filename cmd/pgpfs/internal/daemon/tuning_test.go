package daemon

import "testing"

func TestGCPercent(t *testing.T) {
	const mib = 1 << 20
	for name, c := range map[string]struct {
		live, withPointers uint64
		want               int
	}{
		"before the first collection": {0, 0, 150},
		"buffers of a large file":     {45 * mib, mib, 20},
		"a tree of small files":       {12 * mib, 6 * mib, 200},
		"a huge tree":                 {100 * mib, 90 * mib, 50},
	} {
		if got := gcPercent(c.live, c.withPointers); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}
