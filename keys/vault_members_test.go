package keys

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/openpgp"
)

func TestVaultJoinAndLeave(t *testing.T) {
	for name, profile := range map[string]cert.Profile{"gnupg": cert.GnuPG, "rfc9580": cert.RFC9580, "pqc": cert.PQC} {
		t.Run(name, func(t *testing.T) {
			withoutGnuPG(t)
			a, b := userWithKey(t, "A", profile, time.Time{}), userWithKey(t, "B", profile, time.Time{})
			live := a.create(CreateOptions{HideNames: true})
			dir := live.Dir()
			_, err := b.tryOpen(dir)
			wantFailure(t, err, ErrNotMember, "you are not a member", "pgpfs key export", "A <a@example.org>", "pgpfs member add")

			first := sure(live.Roster())
			if sure(live.Roster()) != first {
				t.Fatal("an unchanged roster has a new pointer")
			}
			b.joins(a.open(dir))
			wantReaders(t, sure(live.Roster()), "AB")
			shown := ""
			o := OpenOptions{FirstUse: func(r *Roster) { shown += initials(r.Members) }}
			sure(b.Open(t.Context(), dir, o))
			guest := sure(b.Open(t.Context(), dir, o))
			if shown != "AB" || !slices.EqualFunc(sure(guest.Roster()).NameKeys(), first.NameKeys(), bytes.Equal) {
				t.Fatalf("first use showed %q, or the name keys differ", shown)
			}
			byB := storeFile(guest)
			sure(0, readStored(t, live, byB))

			removal := sure(a.open(dir).PlanRemoval("b@example.org"))
			wantReaders(t, removal.Next, "A")
			if len(removal.Next.NameKeys()) != 1 || len(recordFiles(dir)) != 2 {
				t.Fatal("planning a removal changed something")
			}
			sure(0, removal.Commit(t.Context()))
			after := sure(live.Roster())
			wantReaders(t, after, "A")
			if keys := after.NameKeys(); len(keys) != 2 || !bytes.Equal(keys[1], first.NameKeys()[0]) || len(sure(guest.Roster()).NameKeys()) != 1 {
				t.Fatal("the name key was not replaced behind B's back")
			}
			wantFailure(t, readStored(t, live, byB), ErrNotMember, "B <b@example.org>", "removed")
			wantFailure(t, readStored(t, guest, storeFile(live)), openpgp.ErrNoKey)
			_, err = guest.Signer()
			wantFailure(t, err, ErrNotMember, "removed by A")
			if !sure(live.PlanRemoval("b@example.org")).Done {
				t.Fatal("a second removal is not reported as done")
			}

			sure(live.AddMember(t.Context(), b.key.Fingerprint()))
			sure(0, readStored(t, live, storeFile(guest)))
			if keys := sure(guest.Roster()).NameKeys(); len(keys) != 2 || !bytes.Equal(keys[0], after.NameKeys()[0]) {
				t.Fatal("B came back without the name keys")
			}
			if found := live.Check(t.Context()); len(found) > 0 {
				t.Fatal(found)
			}
		})
	}
}

func TestVaultRefusesChanges(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	v := a.create(CreateOptions{})
	_, err := v.PlanRemoval("a@example.org")
	wantFailure(t, err, nil, "last member")
	_, err = v.PlanRemoval("b@example.org")
	wantFailure(t, err, ErrNoKey, "not a member")
	_, err = v.AddMember(t.Context(), b.file(sure(b.key.Revoke(packet.KeyRetired, time.Now())).Armor()))
	wantFailure(t, err, ErrUnusableKey, "revoked")
	_, err = v.AddMember(t.Context(), userWithKey(t, "C", cert.GnuPG, time.Now().Add(-time.Minute)).certFile())
	wantFailure(t, err, ErrUnusableKey, "expired")

	b.joins(v)
	b.joins(v)
	sure(v.AddMember(t.Context(), "b@example.org"))
	if n := len(recordFiles(v.Dir())); n != 2 {
		t.Fatalf("there are %d records, want 2", n)
	}
	_, err = v.PlanRemoval("a@example.org")
	wantFailure(t, err, nil, "cannot remove yourself")

	newVaultUser(t, "B").joins(v)
	b.leaves(v)
	_, err = v.PlanRemoval("b@example.org")
	wantFailure(t, err, ErrAmbiguous, b.key.Fingerprint()+"), removed")
}

func TestVaultCreate(t *testing.T) {
	withoutGnuPG(t)
	a := userWithKey(t, "A", cert.PQC, time.Time{})
	parent := t.TempDir()
	dir, recovery := filepath.Join(parent, "new", "vault"), filepath.Join(parent, "recovery.asc")
	for _, o := range []CreateOptions{
		{RecoveryKey: recovery, Members: []string{"nobody@example.org"}},
		{RecoveryKey: filepath.Join(dir, "recovery.asc")},
		{RecoveryKey: filepath.Join(parent, "missing", "recovery.asc")},
		{RecoveryKey: a.file([]byte("not a key"))},
	} {
		_, err := a.Create(t.Context(), dir, o)
		if err == nil || len(sure(os.ReadDir(parent))) > 0 {
			t.Fatalf("%+v gave %v, or left something behind", o, err)
		}
	}
	_, err := a.Create(t.Context(), filepath.Dir(a.stateDir), CreateOptions{})
	wantFailure(t, err, nil, "contains your keyring")

	// The last step, pinning, fails.
	pins := filepath.Join(a.stateDir, "pins")
	sure(0, os.Mkdir(pins, 0o700))
	sure(0, os.Symlink("missing/target", filepath.Join(pins, "vaults")))
	if _, err := a.Create(t.Context(), dir, CreateOptions{RecoveryKey: recovery}); err == nil || len(sure(os.ReadDir(parent))) > 0 {
		t.Fatalf("got %v, or something was left behind", err)
	}
	sure(0, os.RemoveAll(pins))

	v := sure(a.Create(t.Context(), dir, CreateOptions{RecoveryKey: recovery, HideNames: true}))
	if mode := sure(os.Stat(recovery)).Mode(); mode != 0o600 || len(sure(a.List())) != 1 {
		t.Fatalf("the recovery key has mode %v, or is in the keyring", mode)
	}
	for _, to := range sure(sure(v.Roster()).Recipients("")) {
		if !to.Key.IsPQ() || !to.SEIPDv2 {
			t.Fatal("the recovery key weakens the vault")
		}
	}
	rescuer := keylessUser(t)
	sure(rescuer.Import(bytes.NewReader(sure(os.ReadFile(recovery))), Passphrase{}))
	sure(0, readStored(t, rescuer.open(dir), storeFile(v)))

	_, err = a.Create(t.Context(), dir, CreateOptions{})
	wantFailure(t, err, ErrVaultExists)
	second := a.create(CreateOptions{RecoveryKey: recovery, Members: []string{"a@example.org"}})
	sure(0, readStored(t, rescuer.open(second.Dir()), storeFile(second)))
	for _, path := range recordFiles(second.Dir()) {
		if founders := logOf(second).First.Add; len(founders) != 2 || sure(cert.ParseOne(founders[1])).HasSecret() {
			t.Fatalf("%s holds a secret key or a duplicate", path)
		}
	}
}

func TestVaultExpiry(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), userWithKey(t, "B", cert.GnuPG, time.Now().Add(40*24*time.Hour))
	v := a.create(CreateOptions{}, b)
	old := storeFile(b.open(v.Dir()))
	r := sure(v.Roster())
	if early := r.Warnings(time.Now()); len(early) > 0 {
		t.Fatal(early)
	}
	wantPhrases(t, r.Warnings(time.Now().Add(20 * 24 * time.Hour))[0], "B <b@example.org>", "expires on", "pgpfs member add")

	expired := sure(b.key.Extend(time.Now(), time.Now().Add(-time.Minute)))
	sure(v.AddMember(t.Context(), b.file(expired.Armor())))
	wantPhrases(t, warningsOf(v), "B <b@example.org>", "expired on", "key extend", "pgpfs member add")
	wantReaders(t, sure(v.Roster()), "AB")
	sure(0, readStored(t, v, old))
	late := b.open(v.Dir())
	sure(0, readStored(t, v, storeFile(late)))

	sure(b.Extend("", time.Now().Add(time.Hour*24*365), false, Passphrase{}))
	sure(b.Extend("", time.Time{}, false, Passphrase{}))
	sure(late.AddMember(t.Context(), "b@example.org"))
	if left := warningsOf(v); left != "" {
		t.Fatal(left)
	}
}

func TestVaultRevocation(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	v := a.create(CreateOptions{}, b)
	old := storeFile(b.open(v.Dir()))
	revoked := sure(b.key.Revoke(packet.KeyCompromised, time.Now()))

	// A revocation that only the keyring knows is enough.
	sure(a.Import(bytes.NewReader(revoked.Armor()), Passphrase{}))
	v = a.open(v.Dir())
	wantReaders(t, sure(v.Roster()), "A")
	sure(v.AddMember(t.Context(), "b@example.org"))
	b.joins(v) // the copy from before
	wantReaders(t, sure(keylessUser(t).Members(v.Dir(), nil)), "A")
	wantPhrases(t, warningsOf(v), "B <b@example.org>", "revoked", "pgpfs member remove")
	sure(0, readStored(t, v, old))
	b.leaves(v)
	_, err := v.AddMember(t.Context(), b.certFile())
	wantFailure(t, err, ErrUnusableKey, "revoked")
}

func TestVaultOutlivesItsOnlyKey(t *testing.T) {
	withoutGnuPG(t)
	a := newVaultUser(t, "A")
	v := a.create(CreateOptions{HideNames: true})
	old := storeFile(v)
	sure(a.Revoke("", ReasonCompromised, Passphrase{}))
	v = a.open(v.Dir())
	_, err := sure(v.Roster()).Recipients("")
	wantFailure(t, err, ErrNoRecipients, "revoked", "pgpfs member add")
	next := sure(a.Generate(GenerateOptions{UserID: "N", NoPassphrase: true}))
	sure(v.AddMember(t.Context(), next.Fingerprint))
	v = a.open(v.Dir())
	sure(0, readStored(t, v, old))
	a.leaves(v)
	wantReaders(t, sure(v.Roster()), "N")
}

func TestVaultConcurrentChangesMendNameKeys(t *testing.T) {
	withoutGnuPG(t)
	a, b, c, d, e := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C"), newVaultUser(t, "D"), newVaultUser(t, "E")
	left := a.create(CreateOptions{HideNames: true}, b, c, d)
	right := b.open(copyVault(t, left.Dir()))
	c.leaves(left)
	d.leaves(right)
	e.joins(right)
	spoilt := slices.Concat(sure(left.Roster()).NameKeys(), sure(right.Roster()).NameKeys())
	syncVaults(left.Dir(), right.Dir())

	onlooker := sure(a.Open(t.Context(), left.Dir(), OpenOptions{ReadOnly: true}))
	if found := onlooker.Check(t.Context()); len(found) != 1 || !found[0].Damage || len(recordFiles(left.Dir())) != 4 {
		t.Fatalf("a read-only check found %v, or wrote", found)
	}
	// Both mend it at once, before they have heard from each other.
	for _, v := range []*Access{left, right} {
		current := sure(v.Roster()).NameKeys()[0]
		if slices.ContainsFunc(spoilt, func(key []byte) bool { return bytes.Equal(key, current) }) {
			t.Fatal("new names would go under a key that a removed member knows")
		}
	}
	syncVaults(left.Dir(), right.Dir())
	want := sure(left.Roster()).NameKeys()
	for _, v := range []*Access{left, right, e.open(right.Dir())} {
		r := sure(v.Roster())
		wantReaders(t, r, "ABE")
		if len(want) != 5 || !slices.EqualFunc(r.NameKeys(), want, bytes.Equal) || sure(v.Mend(t.Context())) {
			t.Fatalf("there are %d name keys, or members disagree on them", len(r.NameKeys()))
		}
	}
}

func TestVaultMutualRemoval(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	left := a.create(CreateOptions{HideNames: true}, b)
	right := b.open(copyVault(t, left.Dir()))
	byB := storeFile(right)
	b.leaves(left)
	a.leaves(right)
	byA, names, challenge := storeFile(left), sure(left.Roster()).NameKeys()[0], filepath.Base(newestRecord(right))
	syncVaults(left.Dir(), right.Dir())

	v := a.open(left.Dir())
	r := sure(v.Roster())
	_, err := r.Recipients("")
	wantFailure(t, err, ErrNoRecipients, "no members left")
	wantPhrases(t, warningsOf(v), "DISPUTE", challenge, "pgpfs trust")
	sure(0, readStored(t, v, byA))
	wantFailure(t, readStored(t, v, byB), ErrNotMember)
	if !slices.ContainsFunc(r.NameKeys(), func(key []byte) bool { return bytes.Equal(key, names) }) {
		t.Fatal("A can no longer read its names")
	}

	sure(0, os.Remove(filepath.Join(left.Dir(), ".pgpfs", "log", challenge)))
	sure(a.Trust(left.Dir()))
	wantReaders(t, sure(v.Roster()), "A")
	sure(0, readStored(t, v, storeFile(v)))
}

func TestVaultThirdMemberSettlesDispute(t *testing.T) {
	withoutGnuPG(t)
	a, b, c := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C")
	left := a.create(CreateOptions{HideNames: true}, b, c)
	right := b.open(copyVault(t, left.Dir()))
	byA := storeFile(left)
	b.leaves(left)
	a.leaves(right)
	syncVaults(left.Dir(), right.Dir())
	_, err := a.tryOpen(left.Dir())
	wantFailure(t, err, ErrNotMember, "DISPUTE")

	for _, settle := range []func(*Access){a.joins, b.leaves} {
		judge := keylessUser(t)
		sure(judge.storeEdit(c.key.Cert, nil))
		v := judge.open(copyVault(t, left.Dir()))
		wantReaders(t, sure(v.Roster()), "C")
		wantPhrases(t, warningsOf(v), "DISPUTE", "pgpfs member add")
		settle(v)
		if left := warningsOf(v); left != "" {
			t.Fatal(left)
		}
		a.joins(v)
		sure(0, readStored(t, v, byA))
	}
}

func TestVaultAccessIsConcurrent(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	live := a.create(CreateOptions{HideNames: true})
	done := make(chan struct{})
	var group sync.WaitGroup
	for range 3 {
		group.Go(func() {
			for {
				select {
				case <-done:
					return
				case <-time.After(time.Millisecond):
					sure(0, readStored(t, live, storeFile(live)))
				}
			}
		})
	}
	defer group.Wait()
	defer close(done)
	other := a.open(live.Dir())
	for range 3 {
		b.joins(other)
		wantReaders(t, sure(live.Roster()), "AB")
		b.leaves(other)
		wantReaders(t, sure(live.Roster()), "A")
	}
}

func BenchmarkRoster(b *testing.B) {
	h := OpenHomeAt(b.TempDir())
	sure(h.Generate(GenerateOptions{UserID: "A", NoPassphrase: true}))
	a := sure(h.Create(b.Context(), b.TempDir(), CreateOptions{}))
	for b.Loop() {
		sure(a.Roster())
	}
}
