package ledger

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
)

// flood returns n copies of a record that author began on b, side by side or as a
// chain. Only the first few are signed, so loading more of them would fail.
func (b branch) flood(author string, r Record, n int, chained bool) branch {
	next := *begin(b.state(), author, r)
	b.records = slices.Clone(b.records)
	for i := range n {
		copied := next
		binary.BigEndian.PutUint64(copied.Nonce[8:], uint64(i+1))
		if copied.Signature = []byte{0}; !chained || i < maxVoidRecords {
			signed(&copied, people()[author])
		}
		if b.records = append(b.records, &copied); chained {
			next.Parents = []ID{copied.ID()}
		}
	}
	return b
}

func TestVoidRecordsAreNotRead(t *testing.T) {
	t.Parallel()
	start := found("ACM").then("A+D:reader C+X C-X")
	removed := start.then("A-M")
	large := share("M", 1)
	large.Message = make([]byte, maxVoidBytes/3)
	for name, flood := range map[string]branch{
		"side by side":           start.flood("M", Record{}, 300, false),
		"in a chain":             start.flood("M", Record{}, 5000, true),
		"that add":               start.flood("M", parseChange("+Z"), 5000, true),
		"that remove an admin":   start.flood("M", parseChange("-C"), 5000, true),
		"by a stranger":          start.then("M+Z").flood("Z", parseChange("=C:drop"), 5000, true),
		"beyond a reader's role": start.flood("D", parseChange("-A"), 5000, true),
		"large":                  start.flood("M", Record{Names: large}, 70, true),
	} {
		reads := 0
		all := merge(removed, flood)
		log, refused := Load(all.source(&reads), start.records[0].ID())
		limit := len(removed.records) + maxVoidRecords
		if name == "large" {
			limit = len(removed.records) + 2
		}
		if got := roles(log.Resolve().Members); got != "A C D:reader" || len(refused) > 0 || reads > limit {
			t.Errorf("records %s: members %q, %d refused, %d read", name, got, len(refused), reads)
		}
		if want := len(flood.records) + 1 - reads; log.Skipped() != want || !log.Knows(flood.last().ID()) {
			t.Errorf("records %s: %d skipped, want %d", name, log.Skipped(), want)
		}
		if _, err := log.With(signed(begin(log.Resolve(), "A", parseChange("+B")), people()["A"])); err != nil {
			t.Errorf("records %s: %v", name, err)
		}
	}
}

func TestFalseVoidRecordsAreOnlySkipped(t *testing.T) {
	t.Parallel()
	start, reads := found("AM"), 0
	all := merge(start.then("A-M"), start.flood("M", Record{Update: []byte("no certificate")}, 200, false))
	log, refused := Load(all.source(&reads), start.records[0].ID())
	if len(refused) > 0 || log.Skipped() != 200 || reads != 2+maxVoidRecords {
		t.Fatalf("%d refused, %d skipped, %d read", len(refused), log.Skipped(), reads)
	}
}

func TestAFloodHidesNobodyElsesNameKey(t *testing.T) {
	t.Parallel()
	start := found("ABM")
	late := start.then("A+C").write("B", Record{Names: share("AB", 7)})
	s := merge(start.then("A+C A-M A-B"), start.flood("M", Record{}, 200, false), late).state()
	if keys := s.NameKeys(); len(keys) != 1 || keys[0].ID != (ID{7}) {
		t.Fatalf("the name keys are %v", keys)
	}
}

func TestAForgedRemovalHidesNoRecord(t *testing.T) {
	t.Parallel()
	start := found("AB")
	long := start.flood("B", Record{}, 2*maxVoidRecords, false).then("B+C")
	forged := signed(begin(start.state(), "A", parseChange("-B")), people()["Z"])
	log, refused := long.with(forged).load()
	if got := members(log.Resolve()); got != "ABC" || len(refused) != 1 || refused[forged.ID()] == nil {
		t.Fatalf("members are %q, and refused %v", got, refused)
	}
}

func TestRequiredRecordsAreReadThoughVoid(t *testing.T) {
	t.Parallel()
	start := found("AM")
	flood := start.flood("M", Record{}, maxVoidRecords+2, true)
	src := merge(start.then("A-M"), flood).source(new(0))
	unsigned := flood.records[len(flood.records)-2].ID()
	src.Required = map[ID]bool{unsigned: true}
	if _, refused := Load(src, start.records[0].ID()); refused[unsigned] == nil {
		t.Fatal("the record was not checked")
	}
}

func TestAncestorsAgreeWithASearch(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 1))
	entries := []*Entry{{}}
	for serial := 1; serial < 3*blockBits; serial++ {
		e := &Entry{serial: serial}
		for range 1 + random.IntN(8)/6 {
			e.parents = append(e.parents, entries[serial-1-random.IntN(min(serial, 1<<random.IntN(13)))])
		}
		e.ancestors = ancestorsOf(e.parents)
		entries = append(entries, e)
	}
	log := &Log{entries: entries, serials: len(entries)}
	for range 200 {
		e := entries[random.IntN(len(entries))]
		for serial, marked := range log.markAncestors(func(other *Entry) bool { return other == e }) {
			if e.Follows(entries[serial]) != (marked && serial != e.serial) {
				t.Fatalf("record %d is wrong about %d", e.serial, serial)
			}
		}
	}
}
