package keys

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
)

func rewriteFile(path string, edit func([]byte) []byte) {
	sure(0, os.WriteFile(path, edit(sure(os.ReadFile(path))), 0o600))
}

func TestVaultTampering(t *testing.T) {
	withoutGnuPG(t)
	b, z := newVaultUser(t, "B"), newVaultUser(t, "Z")
	type target struct {
		a                  *vaultUser
		dir, meta, removal string
		log                *ledger.State
	}
	replaceRecord := func(plant func(path string) error) func(target) {
		return func(v target) { sure(0, errors.Join(os.Remove(v.removal), plant(v.removal))) }
	}
	editRecord := func(pattern, with string) func(target) {
		return func(v target) {
			rewriteFile(v.removal, func(data []byte) []byte { return regexp.MustCompile(pattern).ReplaceAll(data, []byte(with)) })
		}
	}
	otherVault := func(v target) string { return filepath.Join(z.create(CreateOptions{}, v.a).Dir(), ".pgpfs") }
	for name, tamper := range map[string]func(target){
		"rolled back":        replaceRecord(func(string) error { return nil }),
		"emptied":            editRecord(`(?s).*`, ""),
		"edited":             editRecord(`remove .*\n`, ""),
		"signature stripped": editRecord(`signature .*\n`, ""),
		"signature changed":  editRecord(`signature ....`, "signature AAAA"),
		"pipe":               replaceRecord(func(path string) error { return syscall.Mkfifo(path, 0o600) }),
		"link":               replaceRecord(func(path string) error { return os.Symlink("../format", path) }),
		"directory":          replaceRecord(func(path string) error { return os.Mkdir(path, 0o700) }),
		"huge":               func(v target) { sure(0, os.Truncate(v.removal, 1<<36)) },
		"format deleted":     func(v target) { sure(0, os.Remove(filepath.Join(v.meta, "format"))) },
		"deleted":            func(v target) { sure(0, os.RemoveAll(v.meta)) },
		"moved behind a link": func(v target) {
			sure(0, errors.Join(os.Rename(v.meta, v.meta+"-moved"), os.Symlink(".pgpfs-moved", v.meta)))
		},
		"replaced": func(v target) { sure(0, errors.Join(os.RemoveAll(v.meta), os.Rename(otherVault(v), v.meta))) },
		"mixed":    func(v target) { syncVaults(v.dir, filepath.Dir(otherVault(v))) },
		"forged": func(v target) {
			r := &ledger.Record{Add: [][]byte{z.key.Bytes()}}
			r.Author, r.Admission, r.Parents = v.a.key.Fingerprint(), v.log.First.ID, v.log.Heads()
			sure(0, errors.Join(r.Sign(z.key.Secret(z.key.Primary()), time.Now()), logstore.Append(v.dir, r)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			a := newVaultUser(t, "A")
			live := a.create(CreateOptions{}, b)
			dir := live.Dir()
			sure(live.Roster())
			sure(0, os.WriteFile(filepath.Join(dir, "f.gpg"), storeFile(live), 0o600))
			other := a.open(dir)
			b.leaves(other) // the live mount has not seen this yet
			tamper(target{a, dir, filepath.Join(dir, ".pgpfs"), newestRecord(other), logOf(other)})

			for _, o := range []OpenOptions{{}, {AllowUnsigned: true}} {
				_, err := a.Open(t.Context(), dir, o)
				wantFailure(t, err, ErrTampered, "pgpfs fsck --repair "+dir, "pgpfs trust "+dir)
			}
			if _, err := a.Create(t.Context(), dir, CreateOptions{}); !errors.Is(err, ErrTampered) && !errors.Is(err, ErrVaultExists) {
				t.Fatalf("making a new vault gives %v", err)
			}
			r, err := live.Roster()
			wantFailure(t, err, ErrTampered)
			wantReaders(t, r, "A")
			_, err = live.AddMember(t.Context(), z.certFile())
			wantFailure(t, err, ErrTampered)

			if sure(a.RestoreLog(dir)) == 0 || sure(a.RestoreLog(dir)) != 0 {
				t.Fatal("restoring changed nothing, or did twice")
			}
			wantReaders(t, sure(live.Roster()), "A")
			wantReaders(t, sure(keylessUser(t).Members(dir, nil)), "A")
			if left := warningsOf(live); left != "" {
				t.Fatal(left)
			}
		})
	}
}

func TestVaultTrust(t *testing.T) {
	withoutGnuPG(t)
	a, b, z := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "Z")
	v := a.create(CreateOptions{})
	dir, backup := v.Dir(), copyVault(t, v.Dir())
	b.joins(v)
	_, err := a.tryOpen(backup)
	wantFailure(t, err, ErrTampered, "rolled back") // pinned by ID too

	rewriteFile(newestRecord(v), func(data []byte) []byte { return regexp.MustCompile(`signature .*\n`).ReplaceAll(data, nil) })
	_, err = b.tryOpen(dir)
	wantFailure(t, err, ErrTampered, "no signature") // even on first use
	wantReaders(t, sure(a.Trust(dir)), "A")
	wantReaders(t, sure(v.Roster()), "A")

	// The vault's path becomes a link to another vault.
	other := z.create(CreateOptions{}, a).Dir()
	sure(0, errors.Join(os.RemoveAll(dir), os.Symlink(other, dir)))
	_, err = a.tryOpen(dir)
	wantFailure(t, err, ErrTampered, "symbolic link")
	sure(a.Trust(dir))
	wantReaders(t, sure(a.open(dir).Roster()), "AZ")
}

func TestVaultDeletedOnPurpose(t *testing.T) {
	withoutGnuPG(t)
	a := newVaultUser(t, "A")
	dir := a.create(CreateOptions{}).Dir()
	for _, leftover := range []string{"", dir, filepath.Join(dir, ".stfolder")} {
		sure(0, os.RemoveAll(dir))
		if leftover != "" {
			sure(0, os.MkdirAll(leftover, 0o700))
		}
		_, err := a.Open(t.Context(), dir, OpenOptions{AllowUnsigned: true})
		wantFailure(t, err, ErrNotVault, "pgpfs init")
		sure(a.Create(t.Context(), dir, CreateOptions{}))
		a.open(dir)
	}
}

func TestVaultLaterFormat(t *testing.T) {
	withoutGnuPG(t)
	a := newVaultUser(t, "A")
	dir := a.create(CreateOptions{}).Dir()
	rewriteFile(filepath.Join(dir, ".pgpfs", "format"), func(data []byte) []byte { return bytes.Replace(data, []byte("1"), []byte("3"), 1) })
	_, err := a.tryOpen(dir)
	wantFailure(t, err, ErrFormat, "format 3", "newer pgpfs")
	_, err = a.RestoreLog(dir)
	wantFailure(t, err, ErrFormat)
}

func TestVaultSyncIsNoAttack(t *testing.T) {
	withoutGnuPG(t)
	a, b, c, d := newVaultUser(t, "A"), newVaultUser(t, "B"), newVaultUser(t, "C"), newVaultUser(t, "D")
	source := a.create(CreateOptions{HideNames: true}, b)
	v := b.open(copyVault(t, source.Dir()))
	c.joins(source)
	first := newestRecord(source)
	d.joins(source)
	second := newestRecord(source)
	arrive := func(name string, data []byte) {
		sure(0, os.WriteFile(filepath.Join(logstore.LogPath(v.Dir()), name), data, 0o600))
	}

	name, data := filepath.Base(first), sure(os.ReadFile(first))
	for _, litter := range []string{".syncthing." + name + ".tmp", name + ".sync-conflict-20260101-000000-ABCDEFG", name + " (conflicted copy)", ".DS_Store"} {
		arrive(litter, data[1:])
	}
	arrive("b.asc", d.key.Armor())
	arrive(strings.ToUpper(filepath.Base(second)), sure(os.ReadFile(second)))
	for _, part := range [][]byte{nil, data[:len(data)/2], make([]byte, len(data))} {
		arrive(name, part)
		wantReaders(t, sure(v.Roster()), "AB")
		wantPhrases(t, warningsOf(v), "let the sync finish")
	}
	arrive(name, bytes.ReplaceAll(data, []byte("\n"), []byte("\r\n")))
	wantReaders(t, sure(v.Roster()), "ABCD")
	if found := v.Check(t.Context()); len(found) > 0 {
		t.Fatal(found)
	}
}

func TestVaultRefusesForkThatOverturnsThePin(t *testing.T) {
	withoutGnuPG(t)
	a, m, x := newVaultUser(t, "A"), newVaultUser(t, "M"), newVaultUser(t, "X")
	v := a.create(CreateOptions{}, m, x)
	fork := m.open(copyVault(t, v.Dir()))
	x.leaves(v)
	m.leaves(v)
	a.leaves(fork)
	syncVaults(v.Dir(), fork.Dir())

	r, err := v.Roster()
	wantFailure(t, err, ErrTampered, "removes A", "on the word of M", "fsck --repair")
	wantReaders(t, r, "A")
	sure(a.RestoreLog(v.Dir()))
	wantReaders(t, sure(v.Roster()), "A")
}

func TestVaultSurvivesAFloodOfRecords(t *testing.T) {
	withoutGnuPG(t)
	a := newVaultUser(t, "A")
	v := a.create(CreateOptions{})
	r := &ledger.Record{Author: a.key.Fingerprint(), Parents: []ledger.ID{{1}}, Signature: []byte{0}}
	for i := range 5000 {
		r.Nonce[0], r.Nonce[1] = byte(i), byte(i>>8)
		sure(0, os.WriteFile(filepath.Join(v.Dir(), logstore.RecordPath(r.ID())), r.Bytes(), 0o600))
	}
	wantReaders(t, sure(v.Roster()), "A")
}

func TestVaultThatIsMissingLeavesNoState(t *testing.T) {
	withoutGnuPG(t)
	dir := t.TempDir()
	_, err := OpenHomeAt(filepath.Join(dir, "home")).Members(filepath.Join(dir, "vault"), nil)
	wantFailure(t, err, ErrNotVault, "does not exist")
	if left := sure(os.ReadDir(dir)); len(left) > 0 {
		t.Fatalf("looking made %v", left)
	}
}
