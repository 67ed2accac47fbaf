package content

import (
	"bytes"
	"hash"
)

// A textHasher hashes text for a text signature, with every line ending made
// CRLF (RFC 9580, section 5.2.1.2).
//
// Implementations differ on carriage returns at the end of a line. go-crypto
// takes only one of them as part of the line ending. GnuPG and RNP drop all of
// them, at the end of the text too. So the text is hashed both ways.
type textHasher struct {
	kept, trimmed hash.Hash
	pendingCRs    int  // the text so far ends in these, and trimmed has not had them
	trimmedAny    bool // a finished line was hashed differently
}

var crlf = []byte("\r\n")

func (t *textHasher) Write(p []byte) (int, error) {
	for line := range bytes.Lines(p) {
		line, ended := bytes.CutSuffix(line, crlf[1:])
		t.kept.Write(line)
		text := bytes.TrimRight(line, "\r")
		if len(text) > 0 {
			for ; t.pendingCRs > 0; t.pendingCRs-- {
				t.trimmed.Write(crlf[:1])
			}
			t.trimmed.Write(text)
		}
		if t.pendingCRs += len(line) - len(text); !ended {
			continue
		}
		if t.pendingCRs == 0 {
			t.kept.Write(crlf[:1])
		}
		t.kept.Write(crlf[1:])
		t.trimmed.Write(crlf)
		t.trimmedAny, t.pendingCRs = t.trimmedAny || t.pendingCRs > 1, 0
	}
	return len(p), nil
}

// hashes returns one hash if both ways agree on the text, and otherwise both.
func (t *textHasher) hashes() []hash.Hash {
	if t.trimmedAny || t.pendingCRs > 0 {
		return []hash.Hash{t.kept, t.trimmed}
	}
	return []hash.Hash{t.kept}
}
