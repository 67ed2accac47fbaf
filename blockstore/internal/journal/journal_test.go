package journal

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io"
	"slices"
	"testing"
	"time"
)

type memory struct{ data []byte }

func (m *memory) WriteAt(p []byte, off int64) (int, error) {
	_ = m.Truncate(max(int64(len(m.data)), off+int64(len(p))))
	return copy(m.data[off:], p), nil
}

func (m *memory) Truncate(size int64) error {
	m.data = append(m.data, make([]byte, max(0, size-int64(len(m.data))))...)[:size]
	return nil
}

// A marker and a checksum stand in for the signed message.
const marker = "\xca\x03PGP"

func seal(dst io.Writer, record []byte) error {
	_, err := dst.Write(binary.BigEndian.AppendUint32(append([]byte(marker), record...), crc32.ChecksumIEEE(record)))
	return err
}

func open(message []byte) ([]byte, error) {
	end := len(message) - crc32.Size
	if end < len(marker) || crc32.ChecksumIEEE(message[len(marker):end]) != binary.BigEndian.Uint32(message[end:]) {
		return nil, ErrBadRecord
	}
	return message[len(marker):end], nil
}

var id = Identity{Base: [16]byte{1}, Next: [16]byte{2}}

// history journals each version in turn, and returns where each save ends.
func history(t testing.TB, id Identity, versions ...[]byte) (journal []byte, ends []int) {
	t.Helper()
	file := &memory{}
	w := NewWriter(file, id, seal)
	for _, v := range versions {
		save := Save{Path: "d/f", Size: int64(len(v)), Mtime: time.Unix(7, 9)}
		if err := w.Append(save, bytes.NewReader(v), []Extent{{0, 1}, {1, save.Size}}); err != nil {
			t.Fatal(err)
		}
		ends = append(ends, int(w.Size()))
	}
	return file.data, ends
}

func replay(t *testing.T, journal []byte) (Summary, string) {
	t.Helper()
	r, err := NewSummary(id.Next).Extend(bytes.NewReader(journal), int64(len(journal)), open)
	if err != nil {
		t.Fatal(err)
	}
	content := &memory{[]byte("base")}
	if err := r.Replay(content, bytes.NewReader(journal), open); err != nil {
		t.Fatal(err)
	}
	return r, string(content.data)
}

func TestEveryTornTailYieldsTheLastWholeSave(t *testing.T) {
	versions := []string{"base", "first", "2nd"}
	journal, ends := history(t, id, []byte(versions[1]), []byte(versions[2]))
	for cut := range len(journal) + 1 {
		whole, _ := slices.BinarySearch(ends, cut+1)
		for _, tail := range [][]byte{nil, make([]byte, 1000)} {
			if r, got := replay(t, slices.Concat(journal[:cut], tail)); got != versions[whole] || r.Saves != whole || r.Damaged {
				t.Fatalf("cut at %d: %q after %d saves, damaged: %v", cut, got, r.Saves, r.Damaged)
			}
		}
	}
	if r, _ := replay(t, journal); r.Identity != id || r.Last.Path != "d/f" || !r.Last.Mtime.Equal(time.Unix(7, 9)) {
		t.Errorf("read back %+v, %+v", r.Identity, r.Last)
	}
}

func TestASaveOfSeveralRecordsIsAllOrNothing(t *testing.T) {
	large := bytes.Repeat([]byte("0123456789"), maxData/4)
	journal, _ := history(t, id, large)
	if _, got := replay(t, journal); got != string(large) {
		t.Error("the whole save was not replayed")
	}
	if _, got := replay(t, journal[:len(journal)-1]); got != "base" {
		t.Error("part of a save was replayed")
	}
}

func TestRecordsCannotBeMoved(t *testing.T) {
	a, b, c := bytes.Repeat([]byte("a"), 300), bytes.Repeat([]byte("b"), 300), bytes.Repeat([]byte("c"), 300)
	journal, ends := history(t, id, a, b, c)
	other, _ := history(t, Identity{Base: id.Base, Next: [16]byte{3}}, a, b, c)
	flipped := slices.Clone(journal)
	flipped[ends[0]+100]++
	for name, changed := range map[string][]byte{
		"swapped":         slices.Concat(journal[:ends[0]], journal[ends[1]:], journal[ends[0]:ends[1]]),
		"repeated":        slices.Concat(journal[:ends[0]], journal),
		"another journal": slices.Concat(journal[:ends[0]], other[ends[0]:]),
		"flipped":         flipped,
	} {
		if r, got := replay(t, changed); got != string(a) || !r.Damaged {
			t.Errorf("%s: %d saves, damaged: %v", name, r.Saves, r.Damaged)
		}
	}
	if r, _ := replay(t, other); r.Saves != 0 {
		t.Error("another journal was accepted under this one's name")
	}
}

func TestFollowingAGrowingJournalReadsEachRecordOnce(t *testing.T) {
	journal, ends := history(t, id, []byte("first"), []byte("2nd"), []byte("the third"))
	s, opened := NewSummary(id.Next), 0
	for i, end := range ends {
		var err error
		s, err = s.Extend(bytes.NewReader(journal), int64(end), func(message []byte) ([]byte, error) {
			opened++
			return open(message)
		})
		if err != nil || s.Saves != i+1 || opened != i+1 {
			t.Fatalf("%d saves after opening %d records; error: %v", s.Saves, opened, err)
		}
	}
}

func TestAVersionTellsHowMuchOfAJournalItHolds(t *testing.T) {
	id := Identity{Base: [16]byte{1}, Next: [16]byte{2, 15: 7}}
	at := func(saves int) Position { return Position{id, saves} }
	for name, c := range map[string]struct {
		version [16]byte
		want    Relation
	}{
		"the base":                      {id.Base, Behind},
		"fewer saves":                   {at(1).Outcome(false), Behind},
		"fewer saves, then other edits": {at(1).Outcome(true), Unrelated},
		"all saves":                     {at(2).Outcome(false), Includes},
		"all saves and later edits":     {at(2).Outcome(true), Includes},
		"more saves":                    {at(3).Outcome(false), Includes},
		"saves that were not counted":   {id.Next, Unknown},
		"another journal":               {Position{Identity{Next: [16]byte{3}}, 2}.Outcome(false), Unrelated},
	} {
		if got := at(2).RelationOf(c.version); got != c.want {
			t.Errorf("%s: relation %d, want %d", name, got, c.want)
		}
	}
}

// bounds is content that only checks what is done to it.
type bounds struct {
	t    *testing.T
	size int64
}

func (b *bounds) WriteAt(p []byte, off int64) (int, error) {
	if off < 0 || off+int64(len(p)) < off {
		b.t.Fatalf("a write of %d bytes at %d", len(p), off)
	}
	return len(p), nil
}

func (b *bounds) Truncate(size int64) error {
	if b.size = size; size < 0 {
		b.t.Fatalf("a size of %d", size)
	}
	return nil
}

func FuzzReader(f *testing.F) {
	journal, _ := history(f, id, []byte("first"), []byte("2nd"))
	f.Add(journal)
	unchecked := func(message []byte) ([]byte, error) {
		return message[min(len(marker), len(message)):max(len(message)-crc32.Size, min(len(marker), len(message)))], nil
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := NewSummary(id.Next).Extend(bytes.NewReader(data), int64(len(data)), unchecked)
		if err == nil {
			err = r.Replay(&bounds{t: t}, bytes.NewReader(data), unchecked)
		}
		if err != nil {
			t.Fatal(err)
		}
	})
}
