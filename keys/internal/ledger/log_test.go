package ledger

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/openpgp"
)

func newDelegate(owner string) *cert.Unlocked {
	return must(cert.Generate(DelegateUserID(fingerprint(owner)), cert.GnuPG, time.Now(), time.Time{}))
}

func delegation(owner string, key *cert.Unlocked) Delegation {
	return Delegation{Owner: fingerprint(owner), WrappedTo: fingerprint(owner), Certificate: key.Bytes(), Secret: []byte{0}}
}

func TestForgeriesAreRefused(t *testing.T) {
	t.Parallel()
	ofA, ofB, second := newDelegate("A"), newDelegate("B"), newDelegate("A")
	start := found("AB").write("A", Record{Delegates: []Delegation{delegation("A", ofA), delegation("B", ofB)}})
	state := start.state()
	adding := func(author string) *Record { return begin(state, author, recordFor(true, "Z")) }
	edit := func(r *Record, change func(*Record)) *Record { change(r); return r }
	a := people()["A"]
	for name, r := range map[string]*Record{
		"signed by an outsider":    signed(adding("A"), people()["Z"]),
		"signed by another member": signed(adding("A"), people()["B"]),
		"adding its own author":    signed(edit(adding("A"), func(r *Record) { r.Author = fingerprint("Z") }), people()["Z"]),
		"edited after signing":     edit(signed(adding("A"), a), func(r *Record) { r.Add[0] = people()["M"].Bytes() }),
		"with a signature that 'pgpfs sign' would make": edit(adding("A"), func(r *Record) {
			var signature bytes.Buffer
			must(0, openpgp.Sign(&signature, bytes.NewReader(r.SignedText()), a.Secret(a.Primary()), openpgp.Detached))
			r.Signature = signature.Bytes()
		}),
		"with data after the signature":             edit(signed(adding("A"), a), func(r *Record) { r.Signature = append(r.Signature, 0) }),
		"signed by a delegate that another made":    signed(adding("B"), ofB),
		"signed by another member's delegate":       signed(adding("B"), ofA),
		"signed by a delegate that it had not seen": signed(edit(adding("A"), func(r *Record) { r.Parents = []ID{state.First.ID} }), ofA),
		"claiming another member's delegate":        signed(begin(state, "B", Record{Delegates: []Delegation{delegation("B", ofA)}}), people()["B"]),
		"changing a setting":                        signed(begin(state, "A", Record{AllowUnsigned: true}), a),
		"removing a stranger":                       signed(begin(state, "A", recordFor(false, "Z")), a),
		"removing its author":                       signed(begin(state, "A", recordFor(false, "A")), a),
		"updating a stranger":                       signed(begin(state, "A", Record{Update: people()["Z"].Bytes()}), a),
		"with a damaged certificate":                signed(begin(state, "A", Record{Add: [][]byte{{0x99, 1}}}), a),
		"giving a stranger a role":                  signed(begin(state, "A", parseChange("=Z:reader")), a),
		"both removing and giving a role":           signed(edit(begin(state, "A", parseChange("=B:reader")), func(r *Record) { r.Remove = fingerprint("B") }), a),
		"with a grant that gives no role":           signed(edit(adding("A"), func(r *Record) { r.Grant = start.last().ID() }), a),
		"with a grant that is not there":            signed(edit(adding("A"), func(r *Record) { r.Grant = ID{1} }), a),
		"starting another vault":                    found("ZA").last(),
	} {
		log, forged := start.with(r).load()
		if forged[r.ID()] == nil || members(log.Resolve()) != "AB" {
			t.Errorf("a record %s was accepted", name)
		}
	}
	wantMembers(t, start.with(signed(adding("A"), ofA)), "ABZ")

	passedOn := start.with(signed(begin(state, "A", Record{Delegates: []Delegation{delegation("A", second)}}), ofA))
	r := signed(begin(passedOn.state(), "A", recordFor(true, "Z")), second)
	if _, forged := passedOn.with(r).load(); forged[r.ID()] == nil {
		t.Error("a delegate passed on the right to sign")
	}
}

func TestKeyRevokedBeforeAdmissionNeverSigns(t *testing.T) {
	t.Parallel()
	revoked := must(people()["B"].Revoke(packet.KeyCompromised, time.Now()))
	b := found("A").write("A", Record{Add: [][]byte{revoked.Bytes()}}).then("B+Z")
	if _, forged := b.load(); forged[b.last().ID()] == nil {
		t.Fatal("the record was accepted")
	}
}

func TestLateRecordsWait(t *testing.T) {
	t.Parallel()
	all := found("A").then("A+B B+C")
	log, forged := branch{[]*Record{all.records[0], all.records[2]}}.load()
	if len(forged) > 0 || members(log.Resolve()) != "A" {
		t.Fatalf("members are %q, forgeries %v", members(log.Resolve()), forged)
	}
}

func TestSigningAgainMakesNoNewRecord(t *testing.T) {
	t.Parallel()
	removed := found("AB").then("A-B")
	replay := signed(new(*removed.last()), people()["A"])
	if bytes.Equal(replay.Signature, removed.last().Signature) {
		t.Fatal("the signatures should differ")
	}
	wantMembers(t, removed.then("A+B").with(replay), "AB")
}

func fullRecord() *Record {
	return &Record{
		Nonce: [16]byte{1}, Author: strings.Repeat("A", 40), Admission: ID{2}, Parents: []ID{{2}, {3}},
		HideNames: true, AllowUnsigned: true, Add: [][]byte{{4}, {5}}, Update: []byte{6}, Remove: strings.Repeat("B", 64),
		Delegates: []Delegation{{strings.Repeat("C", 40), strings.Repeat("D", 40), []byte{7}, []byte{8}}},
		Names:     &NameShare{[]ID{{9}, {10}}, []string{strings.Repeat("E", 40)}, []byte{11}},
		Signature: []byte{12},
	}
}

func fullRecordOfFormat2() *Record {
	r := fullRecord()
	r.Grant, r.Assign = ID{13}, &Assignment{strings.Repeat("F", 40), Drop}
	r.Settings = []Setting{{"!must-know", "1"}, {"may-know", strings.Repeat("x", 2*linePrefixSize)}}
	return r
}

func TestParseFormat2(t *testing.T) {
	t.Parallel()
	want := fullRecordOfFormat2()
	text := string(want.Bytes())
	if got, err := Parse([]byte(text)); err != nil || !reflect.DeepEqual(got, want) || !strings.HasPrefix(text, "pgpfs record 2\n") {
		t.Errorf("got %+v, %v", got, err)
	}
	role := "role " + want.Assign.Member + " drop\n"
	for _, edit := range [][2]string{
		{"record 2", "record 1"}, {"record 2", "record 3"}, {" drop", " none"}, {" drop", " Drop"}, {"role F", "role f"}, {role, role + role},
		{"grant 0d", "grant 00"}, {"grant 0d", "grant 0D"}, {"set !must", "set must"}, {"set may-know", "set !must-know"},
		{"set may-know", "set May"}, {"know 1", "know \x01"}, {"know 1", "know "},
	} {
		if _, err := Parse([]byte(strings.Replace(text, edit[0], edit[1], 1))); err == nil || errors.Is(err, ErrIncomplete) {
			t.Errorf("changing %q to %q gives %v", edit[0], edit[1], err)
		}
	}
}

func TestParse(t *testing.T) {
	t.Parallel()
	want := fullRecord()
	text := string(want.Bytes())
	for _, stored := range []string{text, strings.ReplaceAll(text, "\n", "\r\n")} {
		if got, err := Parse([]byte(stored)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	for n := range len(text) {
		if _, err := Parse([]byte(text[:n])); !errors.Is(err, ErrIncomplete) {
			t.Fatalf("the first %d bytes give %v", n, err)
		}
	}
	for _, edit := range [][2]string{
		{"record 1", "record 2"}, {"signature DA==\n", ""}, {"update Bg==\n", "update Bg==\nupdate Bg==\n"},
		{"parent 02", "parent 04"}, {"parent 03", "parent 02"}, {"add BA==", "add BB=="}, {"add BA==", "add "},
		{"author A", "author a"}, {"hide-names", "other"}, {"remove ", "remove  "}, {"names 09", "names 9"},
	} {
		if _, err := Parse([]byte(strings.Replace(text, edit[0], edit[1], 1))); err == nil || errors.Is(err, ErrIncomplete) {
			t.Errorf("changing %q to %q gives %v", edit[0], edit[1], err)
		}
	}
}

// FuzzRecord parses a record and offers it both to a log and as the start of one.
func FuzzRecord(f *testing.F) {
	start := found("AB")
	log, _ := start.load()
	// Nothing that the fuzzer is shown may be a record that the log would accept.
	forged := signed(begin(log.Resolve(), "A", recordFor(true, "Z")), people()["Z"])
	demotion := signed(begin(log.Resolve(), "A", parseChange("=B:reader")), people()["Z"])
	bare := *fullRecordOfFormat2()
	bare.Add, bare.Names = nil, nil
	for _, r := range []*Record{fullRecord(), fullRecordOfFormat2(), forged, demotion, &bare, found("Z").last()} {
		f.Add(r.Bytes())
		f.Add(bytes.ReplaceAll(r.Bytes(), []byte("\n"), []byte("\r\n")))
		f.Add(r.SignedText())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		outline, outlineErr := ReadOutline(bytes.NewReader(data), int64(len(data)))
		r, err := Parse(data)
		if errors.Is(err, ErrIncomplete) != errors.Is(outlineErr, ErrIncomplete) {
			t.Fatalf("the record gives %v, its outline %v", err, outlineErr)
		}
		if err != nil {
			return
		}
		if outlineErr != nil || !outline.equal(r.Outline()) {
			t.Fatalf("the outline is %+v, %v; want %+v", outline, outlineErr, r.Outline())
		}
		if !bytes.Equal(r.Bytes(), bytes.ReplaceAll(data, []byte("\r"), nil)) {
			t.Fatal("a record has a second spelling")
		}
		if _, err := log.With(r); err == nil {
			t.Fatal("a record that no member signed was accepted")
		}
		if own, _ := (branch{[]*Record{r}}).load(); own.Entry(r.ID()) != nil && own.Resolve().Member(r.Author) == nil {
			t.Fatal("a vault's creator is no member")
		}
	})
}
