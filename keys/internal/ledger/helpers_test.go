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

// source offers the records to [Load], and counts in reads those that it takes.
func (b branch) source(reads *int) Source {
	records := map[ID]*Record{}
	src := Source{Outlines: map[ID]*Outline{}, Read: func(id ID) (*Record, error) { *reads++; return records[id], nil }}
	for _, r := range b.records {
		id := r.ID()
		records[id], src.Outlines[id] = r, r.Outline()
	}
	return src
}

func (b branch) load() (*Log, map[ID]error) { return Load(b.source(new(0)), b.records[0].ID()) }

func (b branch) state() *State {
	log, forged := b.load()
	for _, err := range forged {
		panic(err)
	}
	return log.Resolve()
}

// begin fills in what author's pgpfs would. The nonce is fixed, so that a test
// sees the same IDs in every run.
func begin(s *State, author string, r Record) *Record {
	s.Begin(&r, fingerprint(author))
	r.Nonce = [16]byte{}
	binary.BigEndian.PutUint64(r.Nonce[:], uint64(len(s.Entries)))
	return &r
}

func (b branch) with(r *Record) branch { return branch{append(slices.Clone(b.records), r)} }

func (b branch) last() *Record { return b.records[len(b.records)-1] }

func (b branch) write(author string, r Record) branch {
	return b.with(signed(begin(b.state(), author, r), people()[author]))
}

// then applies changes such as "A+B" (A adds B), "A-B" (A removes B), "A+B:reader"
// (A adds B with a role) and "A=B:reader" (A changes B's role).
func (b branch) then(changes string) branch {
	for change := range strings.FieldsSeq(changes) {
		b = b.write(change[:1], parseChange(change[1:]))
	}
	return b
}

func parseChange(change string) (r Record) {
	subject, name, assigns := strings.Cut(change[1:], ":")
	if change[0] != '=' {
		r = recordFor(change[0] == '+', subject)
	}
	if assigns {
		role, _ := ParseRole(name)
		r.Assign = &Assignment{fingerprint(subject), role}
	}
	return r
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

// roles spells the members as in "A B:reader".
func roles(people []*Person) string {
	var list []string
	for _, p := range people {
		list = append(list, strings.TrimSuffix(p.Cert.UserID()+":"+p.Role.String(), ":admin"))
	}
	slices.Sort(list)
	return strings.Join(list, " ")
}

func wantMembers(t *testing.T, b branch, want string) {
	t.Helper()
	if got := members(b.state()); got != want {
		t.Fatalf("members are %q, want %q", got, want)
	}
}
