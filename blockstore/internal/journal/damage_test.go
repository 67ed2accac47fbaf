package journal

import (
	"slices"
	"testing"
)

func TestDamageToTheLastRecordIsNotTakenForATornAppend(t *testing.T) {
	journal, ends := history(t, id, []byte("first"), []byte("2nd"))
	for at := ends[0]; at < len(journal); at++ {
		if inMarker := at - ends[0] - lengthSize; inMarker >= 0 && inMarker < len(marker) {
			continue // the stand-in for a signature does not cover it
		}
		flipped := slices.Clone(journal)
		flipped[at] ^= 0x10
		if r, got := replay(t, flipped); got != "first" || !r.LastDamaged {
			t.Errorf("a flip at %d: %q, noticed: %v", at, got, r.LastDamaged)
		}
	}
	for cut := ends[0]; cut <= len(journal)-unwrittenRun; cut++ {
		for _, zeros := range []int{0, len(journal) - cut, 1000} {
			if r, _ := replay(t, slices.Concat(journal[:cut], make([]byte, zeros))); r.LastDamaged {
				t.Errorf("a cut at %d with %d zeros counts as damage", cut, zeros)
			}
		}
	}
}
