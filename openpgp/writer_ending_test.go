package openpgp

import (
	"bytes"
	"slices"
	"testing"
)

func TestEndingCompletesAMessageThatGoesOn(t *testing.T) {
	forStoredVersions(t, func(t *testing.T, u *storedUser) {
		content := storedContent(3 * storedMiB)
		var stored bytes.Buffer
		w, written := u.writer(t, &stored, Label{}, 0), 0
		for _, size := range []int{0, 1, maxPending + 1, inlineBytes + 4097, storedMiB, 2*storedMiB + 63} {
			_, err := w.Write(content[written:size])
			storedMust(t, err)
			written = size
			ending, err := w.Ending()
			storedMust(t, err)
			message := slices.Concat(stored.Bytes(), ending)
			u.oracleReads(t, message, content[:size])
			storedReads(t, u.open(t, message), content[:size])
		}
		_, err := w.Write(content[written:])
		storedMust(t, err)
		storedMust(t, w.Close())
		u.oracleReads(t, stored.Bytes(), content)
	})
}
