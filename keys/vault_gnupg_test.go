package keys

import (
	"bytes"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"pgpfs/openpgp"
)

// mountAndWork opens a vault, reads files at once, writes some, and checks how
// many agent operations that takes.
func (g *vaultAgent) mountAndWork(u *vaultUser, dir string, want int, files ...[]byte) (v *Access) {
	g.t.Helper()
	got := g.operations(func() {
		v = u.open(dir)
		var group sync.WaitGroup
		for range 5 {
			for _, file := range append(files[:len(files):len(files)], storeFile(v)) {
				group.Go(func() {
					if err := readStored(g.t, v, file); err != nil {
						g.t.Error(err)
					}
				})
			}
		}
		group.Wait()
	})
	if got != want {
		g.t.Fatalf("the mount took %d agent operations, want %d", got, want)
	}
	return v
}

func TestVaultCreatedWithGnuPG(t *testing.T) {
	g := newVaultAgent(t)
	g.newKey("G")
	u, b := keylessUser(t), newVaultUser(t, "B")
	var v *Access
	if n := g.operations(func() { v = u.create(CreateOptions{GPG: "g@example.org", HideNames: true}) }); n != 1 {
		t.Fatalf("making the vault took %d agent operations", n)
	}
	file := storeFile(v)
	if got := g.run(file, "--decrypt"); string(got) != storedText {
		t.Fatalf("gpg recovered %q", got)
	}
	v = g.mountAndWork(u, v.Dir(), 1, file)
	if n := g.operations(func() { b.joins(v) }); n != 0 {
		t.Fatalf("adding a member took %d agent operations", n)
	}
	sure(0, readStored(t, b.open(v.Dir()), storeFile(v)))
}

func TestVaultMemberWithKeyInGnuPG(t *testing.T) {
	g := newVaultAgent(t)
	fingerprint := g.newKey("G")
	a, b, u := newVaultUser(t, "A"), newVaultUser(t, "B"), keylessUser(t)
	v := a.create(CreateOptions{HideNames: true}, b)
	dir := v.Dir()
	sure(v.AddMember(t.Context(), "g@example.org"))
	wantReaders(t, sure(v.Roster()), "ABGG")
	files := [][]byte{storeFile(v), storeFile(v), storeFile(v)}

	n := g.operations(func() {
		reader := sure(u.Open(t.Context(), dir, OpenOptions{ReadOnly: true}))
		sure(0, readStored(t, reader, files[0]))
	})
	if n != 1 || len(recordFiles(dir)) != 2 {
		t.Fatalf("reading took %d agent operations, or wrote a record", n)
	}
	before := sure(sure(v.Roster()).Recipients(""))
	own := g.mountAndWork(u, dir, 2, files...)
	sure(0, os.Remove(newestRecord(own))) // as a one-way mirror would
	g.mountAndWork(u, dir, 1, files...)
	sure(0, readStored(t, v, storeFile(own)))
	if after := sure(sure(v.Roster()).Recipients("")); after[3].Key.KeyId != before[3].Key.KeyId {
		t.Fatal("a mere mount made every file stale")
	}

	// A knows the delegate that it made, so that goes when A does.
	v = b.open(dir)
	a.leaves(v)
	wantReaders(t, sure(v.Roster()), "BGG")
	if after := sure(sure(v.Roster()).Recipients("")); after[2].Key.KeyId == before[3].Key.KeyId {
		t.Fatal("files are still encrypted to a delegate that A knows")
	}
	signed := storeFile(g.mountAndWork(u, dir, 1, storeFile(v)))

	// A delegate also goes with the subkey that opens it.
	before = sure(sure(v.Roster()).Recipients(""))
	g.run([]byte("key 1\nrevkey\ny\n1\n\ny\nsave\n"), "--command-fd", "0", "--edit-key", fingerprint)
	sure(v.AddMember(t.Context(), fingerprint))
	wantReaders(t, sure(v.Roster()), "B")
	wantPhrases(t, warningsOf(v), "G <g@example.org>", "revoked")
	g.run(nil, "--quick-add-key", fingerprint, "cv25519", "encr", "never")
	sure(v.AddMember(t.Context(), fingerprint))
	after := sure(sure(v.Roster()).Recipients(""))
	if len(after) != 3 || after[1].Key.KeyId == before[1].Key.KeyId || after[2].Key.KeyId == before[2].Key.KeyId {
		t.Fatal("files are still encrypted to the revoked subkey or its delegate")
	}
	sure(0, readStored(t, v, signed))
	sure(0, readStored(t, g.mountAndWork(u, dir, 2, storeFile(v)), signed))
}

func TestVaultSignsWithAKeyThatTheVaultKnows(t *testing.T) {
	g := newVaultAgent(t)
	fingerprint := g.newKey("G")
	a, u := newVaultUser(t, "A"), keylessUser(t)
	v := a.create(CreateOptions{Members: []string{fingerprint}})
	g.run(nil, "--quick-add-key", fingerprint, "ed25519", "sign", "never")

	_, err := u.open(v.Dir()).Signer()
	wantFailure(t, err, ErrUnusableKey, "pgpfs member add")
	sure(u.Import(bytes.NewReader(g.run(nil, "--export-secret-keys")), Passphrase{}))
	sure(0, readStored(t, v, storeFile(u.open(v.Dir()))))
}

func plainFile(r *Roster, dir string, password []byte) []byte {
	o := openpgp.EncryptOptions{Password: password}
	if password == nil {
		o.To = sure(r.Recipients(dir))
	}
	var message bytes.Buffer
	w := sure(openpgp.Encrypt(&message, o))
	sure(w.Write([]byte(storedText)))
	sure(0, w.Close())
	return message.Bytes()
}

func TestPlainFolder(t *testing.T) {
	g := newVaultAgent(t)
	g.newKey("G")
	u, z, dir := newVaultUser(t, "A"), newVaultUser(t, "Z"), t.TempDir()
	list := func(sub, names string) {
		sure(0, os.MkdirAll(filepath.Join(dir, sub), 0o700))
		sure(0, os.WriteFile(filepath.Join(dir, sub, ".gpg-id"), []byte(names), 0o600))
	}
	list("", "g@example.org\n")
	list("team", "g@example.org\r\n"+u.key.Fingerprint()+" # A\r\n")
	list("lost", "g@example.org\nnobody@example.org\n")
	_, err := u.tryOpen(dir)
	wantFailure(t, err, ErrNotVault, "--allow-unsigned")

	password := Passphrase{Get: func(string, int) ([]byte, error) { return []byte("secret\n"), nil }}
	v := sure(u.Open(t.Context(), dir, OpenOptions{AllowUnsigned: true, Passphrase: password}))
	r := sure(v.Roster())
	wantCount := func(sub string, want int) {
		t.Helper()
		if got := len(sure(r.Recipients(sub))); got != want {
			t.Fatalf("%q has %d recipients, want %d", sub, got, want)
		}
	}
	refused := func(sub string, kind error, phrases ...string) {
		t.Helper()
		_, err := r.Recipients(sub)
		wantFailure(t, err, kind, phrases...)
	}
	wantCount("", 1)
	wantCount("team/new/deeper", 2)
	refused("lost", ErrNoRecipients, "nobody@example.org")
	for _, file := range [][]byte{plainFile(r, "", nil), plainFile(r, "team", nil), plainFile(r, "", []byte("secret"))} {
		sure(0, readStored(t, v, file))
	}
	if sure(v.Signer()) != nil || len(sure(os.ReadDir(dir))) != 3 {
		t.Fatal("a plain folder has a signer, or was written to")
	}

	sure(u.storeEdit(z.key.Public(), nil))
	list("", "g@example.org\nz@example.org\n")
	refused("", ErrTampered, "has changed", "pgpfs trust")
	list("team/sub", "z@example.org\n")
	refused("team/sub", ErrTampered, "is new")
	wantCount("team", 2)
	sure(0, os.Remove(filepath.Join(dir, "team", ".gpg-id")))
	refused("team", ErrTampered, "has been deleted")
	if found := v.Check(t.Context()); len(found) != 4 {
		t.Fatal(found)
	}
	sure(u.Trust(dir))
	wantCount("", 2)
	wantCount("team/sub", 1)

	// The host turns it into a vault of which it is a member.
	sure(0, os.Rename(filepath.Join(z.create(CreateOptions{}, u).Dir(), ".pgpfs"), filepath.Join(dir, ".pgpfs")))
	_, err = u.Open(t.Context(), dir, OpenOptions{AllowUnsigned: true})
	wantFailure(t, err, ErrTampered, "plain folder")
}

func TestPlainFolderWithoutList(t *testing.T) {
	withoutGnuPG(t)
	u, dir := keylessUser(t), t.TempDir()
	given := Passphrase{Get: func(string, int) ([]byte, error) { return []byte("secret"), nil }}
	key := sure(u.Generate(GenerateOptions{UserID: "A", Profile: ProfileRFC9580, Passphrase: given}))
	o := OpenOptions{AllowUnsigned: true}
	r := sure(sure(u.Open(t.Context(), dir, o)).Roster())
	_, err := r.Recipients("")
	wantFailure(t, err, ErrNoRecipients, ".gpg-id")

	sure(0, os.WriteFile(filepath.Join(dir, ".gpg-id"), []byte(key.Fingerprint), 0o600))
	_, err = r.Recipients("")
	wantFailure(t, err, ErrTampered, "is new")
	sure(u.Trust(dir))
	if sure(r.Recipients(""))[0].SEIPDv2 {
		t.Fatal("a plain folder gets data that GnuPG cannot read")
	}

	// A key that no list names is still unlocked for the files that need it.
	file := plainFile(r, "", nil)
	dir = t.TempDir()
	sure(0, os.WriteFile(filepath.Join(dir, "x.gpg"), file, 0o600))
	_, err = u.Open(t.Context(), dir, o)
	wantFailure(t, err, ErrNeedPassphrase)
	o.Passphrase = given
	sure(0, readStored(t, sure(u.Open(t.Context(), dir, o)), file))
}

func TestVaultRemovalRetiresDelegates(t *testing.T) {
	g := newVaultAgent(t)
	fingerprint := g.newKey("G")
	a, c, u := newVaultUser(t, "A"), newVaultUser(t, "C"), keylessUser(t)
	v := a.create(CreateOptions{Members: []string{fingerprint}}, c)
	own := u.open(v.Dir())
	signed := storeFile(own)
	fork := copyVault(t, v.Dir())

	sure(0, sure(v.PlanRemoval(fingerprint)).Commit(t.Context()))
	sure(v.AddMember(t.Context(), fingerprint))
	wantFailure(t, readStored(t, v, signed), ErrNotMember)
	sure(0, readStored(t, v, storeFile(g.mountAndWork(keylessUser(t), v.Dir(), 2))))

	// After a dispute the files that the delegate signed are all there is.
	rival := keylessUser(t)
	sure(rival.storeEdit(a.key.Cert, nil))
	left, right := rival.open(fork), u.open(copyVault(t, fork))
	sure(0, sure(left.PlanRemoval(fingerprint)).Commit(t.Context()))
	a.leaves(right)
	syncVaults(left.Dir(), right.Dir())
	judge := c.open(fork)
	sure(judge.AddMember(t.Context(), fingerprint))
	sure(0, readStored(t, judge, signed))
}
