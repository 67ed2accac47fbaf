package ledger

import (
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgpfs/keys/internal/cert"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// people returns keys named by single letters.
var people = sync.OnceValue(func() map[string]*cert.Unlocked {
	keys := map[string]*cert.Unlocked{}
	for name := range strings.SplitSeq("ABCDMXZ", "") {
		keys[name] = must(cert.Generate(name, cert.GnuPG, time.Now().Add(-time.Hour), time.Time{}))
	}
	return keys
})

func fingerprint(name string) string { return people()[name].Fingerprint() }

// A branch is one copy of a log. Copying the value forks it.
type branch struct {
	records []*Record // the first record first
}

func signed(r *Record, by *cert.Unlocked) *Record {
	must(0, r.Sign(by.Secret(by.Primary()), time.Now()))
	return r
}

// found starts a log whose first letter names the creator.
func found(names string) branch {
	r := &Record{Author: fingerprint(names[:1])}
	for name := range strings.SplitSeq(names, "") {
		r.Add = append(r.Add, people()[name].Bytes())
	}
	return branch{[]*Record{signed(r, people()[names[:1]])}}
}

func (b branch) load() (*Log, map[ID]error) {
	records := map[ID]*Record{}
	for _, r := range b.records {
		records[r.ID()] = r
	}
	return Load(records, b.records[0].ID())
}

func (b branch) state() *State {
	log, forged := b.load()
	for _, err := range forged {
		panic(err)
	}
	return log.Resolve()
}

// begin fills in what an honest client of author would.
func begin(s *State, author string, r Record) *Record {
	binary.BigEndian.PutUint64(r.Nonce[:], uint64(len(s.Entries)))
	r.Author, r.Admission, r.Parents = fingerprint(author), s.Member(fingerprint(author)).Admission.ID, s.Heads()
	return &r
}

func (b branch) with(r *Record) branch { return branch{append(slices.Clone(b.records), r)} }

func (b branch) last() *Record { return b.records[len(b.records)-1] }

func (b branch) write(author string, r Record) branch {
	return b.with(signed(begin(b.state(), author, r), people()[author]))
}

// then applies changes such as "A+B" (A adds B) and "A-B" (A removes B).
func (b branch) then(changes string) branch {
	for change := range strings.FieldsSeq(changes) {
		b = b.write(change[:1], recordFor(change[1] == '+', change[2:]))
	}
	return b
}

func recordFor(add bool, subject string) Record {
	if add {
		return Record{Add: [][]byte{people()[subject].Bytes()}}
	}
	return Record{Remove: fingerprint(subject)}
}

func merge(branches ...branch) branch {
	var all branch
	for _, b := range branches {
		all.records = append(all.records, b.records...)
	}
	return all
}

func members(s *State) string {
	names := map[string]bool{}
	for _, p := range s.Members {
		names[p.Cert.UserID()] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(names)), "")
}

func wantMembers(t *testing.T, b branch, want string) {
	t.Helper()
	if got := members(b.state()); got != want {
		t.Fatalf("members are %q, want %q", got, want)
	}
}
