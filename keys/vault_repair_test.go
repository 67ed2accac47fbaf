package keys

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func metaOf(dir string) string { return filepath.Join(dir, ".pgpfs") }

// rollBack gives the vault in dir the log of an older copy.
func rollBack(dir, older string) {
	sure(0, errors.Join(os.RemoveAll(metaOf(dir)), os.CopyFS(metaOf(dir), os.DirFS(metaOf(older)))))
}

// saveFile puts a stored file in a vault, and returns it.
func saveFile(a *Access) []byte {
	file := storeFile(a)
	return sure(file, os.WriteFile(filepath.Join(a.Dir(), "f.gpg"), file, 0o600))
}

// filesIn maps the path of each file below dir to its content.
func filesIn(dir string) map[string]string {
	files := map[string]string{}
	return sure(files, fs.WalkDir(os.DirFS(dir), ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			files[path] = string(sure(os.ReadFile(filepath.Join(dir, path))))
		}
		return err
	}))
}

func newestNameKey(a *Access) []byte { return sure(a.Roster()).NameKeys()[0] }

func hasNameKey(a *Access, key []byte) bool {
	return slices.ContainsFunc(sure(a.Roster()).NameKeys(), func(have []byte) bool { return bytes.Equal(have, key) })
}

func (u *vaultUser) salvage(dir string, p Passphrase) (*Access, error) {
	return u.Open(u.t.Context(), dir, OpenOptions{AllowUnsigned: true, Salvage: true, ReadOnly: true, Passphrase: p})
}

func TestTrustSetsRecordsAside(t *testing.T) {
	withoutGnuPG(t)
	a, b, c := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C")
	v := a.create(CreateOptions{HideNames: true}, b)
	dir, older, firstKey := v.Dir(), copyVault(t, v.Dir()), newestNameKey(v)
	c.joins(v)
	byC, vouched := storeFile(c.open(dir)), vouchedFile(t, v)
	b.leaves(v)
	key, records := newestNameKey(v), filesIn(metaOf(dir))

	rollBack(dir, older)
	wantReaders(t, sure(a.Trust(dir)), "AB")
	kept := slices.Collect(maps.Values(filesIn(a.stateDir)))
	for name, record := range records {
		if name != "format" && !slices.Contains(kept, record) {
			t.Errorf("%s is gone from the pins", name)
		}
	}
	v = a.open(dir)
	if !hasNameKey(v, key) || !bytes.Equal(newestNameKey(v), firstKey) {
		t.Fatal("the newer name key is lost, or is used for new names although the log lacks it")
	}
	sure(0, readStored(t, v, vouched))
	if readStored(t, v, byC) == nil {
		t.Fatal("a record that was set aside still makes a member")
	}

	// A rekey gives the log the vouching key again, but B never gets the name key.
	if found := v.Check(t.Context()); len(found) != 1 || !sure(v.Mend(t.Context())) || len(v.Check(t.Context())) > 0 {
		t.Fatalf("the lost vouching key was not reported or not put back: %v", found)
	}
	sure(0, readStored(t, elsewhere(a).open(dir), vouched))
	if hasNameKey(b.open(dir), key) {
		t.Fatal("the name key from after B's removal was given to B")
	}
}

func TestRepairWritesNoLogIntoAnotherVault(t *testing.T) {
	withoutGnuPG(t)
	for name, prepare := range map[string]func(a *vaultUser) *Access{
		"known here":      func(a *vaultUser) *Access { v := a.create(CreateOptions{HideNames: true}); saveFile(v); return v },
		"new here":        func(a *vaultUser) *Access { v := elsewhere(a).create(CreateOptions{}); saveFile(v); return v },
		"empty":           func(a *vaultUser) *Access { return a.create(CreateOptions{}) },
		"somebody else's": func(*vaultUser) *Access { v := newVaultUser(t, "Z").create(CreateOptions{}); saveFile(v); return v },
	} {
		for _, withLog := range []bool{true, false} {
			if name == "empty" && !withLog {
				continue // nothing tells it from the pinned vault
			}
			a := newVaultUser(t, "A")
			dir, moved := a.create(CreateOptions{}).Dir(), prepare(a).Dir()
			sure(0, errors.Join(os.RemoveAll(dir), os.Rename(moved, dir)))
			if !withLog {
				sure(0, os.RemoveAll(metaOf(dir)))
			}
			before := filesIn(dir)
			_, err := a.RestoreLog(dir)
			wantFailure(t, err, ErrTampered, "nothing was changed", "pgpfs trust "+dir)
			if !maps.Equal(filesIn(dir), before) {
				t.Errorf("a vault that is %s was changed", name)
			}
		}
	}
}

func TestRepairUnlocksKeysToTellVaultsApart(t *testing.T) {
	withoutGnuPG(t)
	a := newVaultUser(t, "A")
	v, other := a.create(CreateOptions{}), a.create(CreateOptions{})
	saveFile(v)
	sure(a.Passwd("", Passphrase{}, new(savedAs("right"))))

	sure(0, os.RemoveAll(metaOf(v.Dir())))
	sure(a.RestoreLog(v.Dir())) // it displaces nothing, and cannot know better

	rollBack(v.Dir(), other.Dir())
	_, err := a.RestoreLog(v.Dir())
	wantFailure(t, err, ErrNeedPassphrase)
	sure(a.RepairLog(t.Context(), v.Dir(), savedAs("right")))
	if sure(a.Members(v.Dir(), nil)).VaultID != sure(v.Roster()).VaultID {
		t.Fatal("the log was not put back")
	}
}

func TestRepairUndoesTrustOfAVaultWithoutItsLog(t *testing.T) {
	withoutGnuPG(t)
	a := newVaultUser(t, "A")
	v := a.create(CreateOptions{HideNames: true})
	saveFile(v)
	key := newestNameKey(v)
	sure(0, os.RemoveAll(metaOf(v.Dir())))
	if !sure(a.Trust(v.Dir())).Plain || sure(a.RestoreLog(v.Dir())) == 0 || !hasNameKey(a.open(v.Dir()), key) {
		t.Fatal("the vault did not come back")
	}
}

func TestSalvageFindsNameKeys(t *testing.T) {
	withoutGnuPG(t)
	type target struct {
		a                   *vaultUser
		dir, first, removal string
	}
	spoil := func(path, pattern string) {
		rewriteFile(path, func(data []byte) []byte {
			data[regexp.MustCompile(pattern).FindIndex(data)[1]] = '!'
			return data
		})
	}
	forget := func(v target) { sure(0, os.RemoveAll(metaOf(v.dir))) }
	for name, c := range map[string]struct {
		pinned bool
		damage func(target)
	}{
		"signature":    {false, func(v target) { spoil(v.removal, `\nsignature .{40}`) }},
		"first record": {false, func(v target) { sure(0, os.Remove(v.first)) }},
		"certificate":  {false, func(v target) { spoil(v.first, `\nadd .{40}`) }},
		"sealed keys":  {false, func(v target) { spoil(v.removal, ` yv8A.{700}`) }},
		"cut record":   {false, func(v target) { sure(0, os.Truncate(v.removal, sure(os.Stat(v.removal)).Size()-500)) }},
		"format":       {false, func(v target) { sure(0, os.Remove(filepath.Join(metaOf(v.dir), "format"))) }},
		"renamed":      {false, func(v target) { sure(0, os.Rename(metaOf(v.dir), metaOf(v.dir)+"-rejected")) }},
		"rolled back":  {true, func(v target) { sure(0, os.Remove(v.removal)) }},
		"deleted":      {true, forget},
		"another log":  {true, func(v target) { rollBack(v.dir, v.a.create(CreateOptions{}).Dir()) }},
		"made anew": {true, func(v target) {
			forget(v)
			sure(v.a.Trust(v.dir))
			sure(v.a.Create(t.Context(), v.dir, CreateOptions{}))
		}},
		"path not pinned": {true, func(v target) { forget(v); sure(0, os.RemoveAll(filepath.Join(v.a.stateDir, "pins", "paths"))) }},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
			v := a.create(CreateOptions{HideNames: true}, b)
			first := newestRecord(v)
			b.leaves(v)
			file, key, vaultID := saveFile(v), newestNameKey(v), sure(v.Roster()).VaultID
			c.damage(target{a, v.Dir(), first, newestRecord(v)})
			if !c.pinned {
				a = elsewhere(a)
			}
			before := filesIn(v.Dir())

			v = sure(a.salvage(v.Dir(), Passphrase{}))
			sure(0, readStored(t, v, file))
			if !hasNameKey(v, key) || sure(v.Roster()).VaultID != vaultID {
				t.Fatal("the name key or the vault's ID was not found")
			}
			wantPhrases(t, warningsOf(v), "without a member list")
			_, err := sure(v.Roster()).Recipients("")
			wantFailure(t, err, ErrNoRecipients)
			if !maps.Equal(filesIn(v.Dir()), before) {
				t.Fatal("salvaging changed the vault")
			}
		})
	}
}

func TestSalvageOfASoundVaultGoesByItsLog(t *testing.T) {
	withoutGnuPG(t)
	a, b := newVaultUser(t, "A"), newVaultUser(t, "B")
	v := a.create(CreateOptions{HideNames: true}, b)
	byB := saveFile(b.open(v.Dir()))
	b.leaves(v)
	wantFailure(t, readStored(t, sure(a.salvage(v.Dir(), Passphrase{})), byB), ErrNotMember)

	sure(0, os.RemoveAll(metaOf(v.Dir())))
	_, err := a.Open(t.Context(), v.Dir(), OpenOptions{Salvage: true})
	wantFailure(t, err, ErrTampered)
	sure(a.Passwd("", Passphrase{}, new(savedAs("right"))))
	_, err = a.salvage(v.Dir(), savedAs("wrong"))
	wantFailure(t, err, ErrPassphrase)
	sure(0, readStored(t, sure(a.salvage(v.Dir(), savedAs("right"))), byB))
}

func TestSalvageOpensDelegates(t *testing.T) {
	g := newVaultAgent(t)
	g.newKey("G")
	v := keylessUser(t).create(CreateOptions{GPG: "g@example.org", HideNames: true})
	file, key := saveFile(v), newestNameKey(v)
	sure(0, os.Truncate(newestRecord(v), sure(os.Stat(newestRecord(v))).Size()-20))
	n := g.operations(func() {
		v = sure(keylessUser(t).salvage(v.Dir(), Passphrase{}))
		sure(0, readStored(t, v, file))
	})
	if n != 1 || !hasNameKey(v, key) {
		t.Fatalf("it took %d agent operations, or found no name key", n)
	}
}

// withDescriptors runs work while the process can open only so many more files.
func withDescriptors(spare int, work func()) {
	var limit syscall.Rlimit
	sure(0, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	sure(0, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 128, Max: limit.Max}))
	defer func() { sure(0, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }()
	var held []*os.File
	for f, err := os.Open(os.DevNull); err == nil; f, err = os.Open(os.DevNull) {
		held = append(held, f)
	}
	release := func(files []*os.File) {
		for _, f := range files {
			sure(0, f.Close())
		}
	}
	release(held[:spare])
	defer release(held[spare:])
	work()
}

func TestShortageOfDescriptorsIsNotRemembered(t *testing.T) {
	withoutGnuPG(t)
	for spare := range 4 {
		a, b, c := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C")
		v := a.create(CreateOptions{HideNames: true}, b, c)
		other := b.open(v.Dir())
		c.leaves(other)
		withDescriptors(spare, func() { _, _ = v.Roster() })
		wantReaders(t, sure(v.Roster()), "AB")
		if !hasNameKey(v, newestNameKey(other)) {
			t.Fatal("the new name key is missing")
		}

		dir := t.TempDir()
		sure(0, os.MkdirAll(filepath.Join(dir, "x", "y"), 0o700))
		sure(0, os.WriteFile(filepath.Join(dir, "x", "y", ".gpg-id"), []byte("a@example.org\n"), 0o600))
		o := OpenOptions{AllowUnsigned: true}
		withDescriptors(spare, func() { _, _ = a.Open(t.Context(), dir, o) })
		sure(sure(sure(a.Open(t.Context(), dir, o)).Roster()).Recipients("x/y"))
	}
}

func TestUnreadableKeyringHidesNoKnownRevocation(t *testing.T) {
	withoutGnuPG(t)
	a, b, c := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C")
	dir := a.create(CreateOptions{}, b).Dir()
	sure(a.storeEdit(sure(b.key.Revoke(packet.KeyCompromised, time.Now())).Public(), nil))
	v := a.open(dir)
	sure(0, os.Truncate(a.keyring.Path(b.key.Fingerprint()), 100))
	c.joins(b.open(dir))
	wantReaders(t, sure(v.Roster()), "AC")
}

func TestImportKeepsWhatItCannotRead(t *testing.T) {
	r, u := newRing(t), lapsedKey()
	path := r.keyring.Path(r.add(u.SecretBytes()).Fingerprint)
	unknownVersion := []byte{0xc5, 6, 99, 0, 0, 0, 0, 1} // a secret key packet
	stored := append(u.SecretBytes(), unknownVersion...)
	sure(0, os.WriteFile(path, stored, 0o600))
	if !r.add(sure(u.Extend(time.Now(), time.Time{})).Bytes()).Changed {
		t.Fatal("the key was not rewritten")
	}
	if !slices.Contains(slices.Collect(maps.Values(filesIn(string(r.keyring)))), string(stored)) || len(sure(r.List())) != 1 {
		t.Fatal("the other key in the file is gone, or its copy is in use")
	}
}
