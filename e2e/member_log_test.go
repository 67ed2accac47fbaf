//go:build linux

package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// A logTarget is a vault of A's from which B has been removed. Z is an outsider.
type logTarget struct {
	a, b, z              *harness.User
	vault, meta, removal string
}

// forgeAddition writes a well-formed record that adds Z in A's name, with the
// signature that sign makes of its text.
func (v logTarget) forgeAddition(t *testing.T, sign func(text string) string) {
	t.Helper()
	var certificate bytes.Buffer
	harness.Must(t, certificateIn(t, v.z.Cert()).Serialize(&certificate))
	author := regexp.MustCompile(`author .*\n`).Find(harness.ReadFile(t, v.removal))
	text := fmt.Sprintf("pgpfs record 1\nnonce %032x\n%sparent %s\nadd %s\n",
		0, author, filepath.Base(v.removal), base64.StdEncoding.EncodeToString(certificate.Bytes()))
	record := text + "signature " + base64.StdEncoding.EncodeToString([]byte(sign(text))) + "\nend\n"
	deliver(t, filepath.Join(v.meta, "log", fmt.Sprintf("%x", sha256.Sum256([]byte(text)))), []byte(record))
}

func signAsRecord(u *harness.User) func(string) string {
	u.GPGPeer()
	return func(text string) string {
		return u.GPG("--sig-notation", "!membership@pgpfs.invalid=1", "--detach-sign").Stdin(text).Run().Stdout
	}
}

func newLogTarget(t *testing.T) logTarget {
	t.Helper()
	v := logTarget{a: keyedUser(t, "A"), b: keyedUser(t, "B"), z: keyedUser(t, "Z")}
	v.vault = v.a.NewVault("--member", v.b.Cert())
	v.meta = filepath.Join(v.vault, ".pgpfs")
	putFiles(t, v.a, v.vault, "x")
	v.removal = recordedBy(t, v.vault, v.a.Pgpfs("member", "remove", v.vault, v.b.Email))
	return v
}

// This shows that the forgeries below fail for their signatures alone.
func TestRecordWrittenFromTheFormatDocumentCounts(t *testing.T) {
	t.Parallel()
	v := newLogTarget(t)
	v.forgeAddition(t, signAsRecord(v.a))
	wantMemberList(t, v.a, v.vault, "AZ")
}

func TestLogAttacksAreDetected(t *testing.T) {
	t.Parallel()
	edit := func(pattern, with string) func(*testing.T, logTarget) {
		return func(t *testing.T, v logTarget) {
			deliver(t, v.removal, regexp.MustCompile(pattern).ReplaceAll(harness.ReadFile(t, v.removal), []byte(with)))
		}
	}
	for name, attack := range map[string]func(*testing.T, logTarget){
		"forged": func(t *testing.T, v logTarget) { v.forgeAddition(t, signAsRecord(v.z)) },
		"signed as a document": func(t *testing.T, v logTarget) {
			v.a.GPGPeer()
			v.forgeAddition(t, func(text string) string { return v.a.GPG("--detach-sign").Stdin(text).Run().Stdout })
		},
		"edited":      edit(`remove .*\n`, ""),
		"stripped":    edit(`signature .*\n`, ""),
		"rolled back": func(t *testing.T, v logTarget) { harness.Must(t, os.Remove(v.removal)) },
		"swapped for a pipe": func(t *testing.T, v logTarget) {
			harness.Must(t, os.Remove(v.removal))
			harness.Must(t, unix.Mkfifo(v.removal, 0o644))
		},
		"deleted": func(t *testing.T, v logTarget) { harness.Must(t, os.RemoveAll(v.meta)) },
		"replaced": func(t *testing.T, v logTarget) {
			harness.Must(t, os.RemoveAll(v.meta))
			harness.Must(t, os.Rename(filepath.Join(v.z.NewVault("--member", v.a.Cert()), ".pgpfs"), v.meta))
		},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Isolated(t, func(t *testing.T) {
				v := newLogTarget(t)
				a, live := v.a, v.a.Mount(v.vault)
				attack(t, v)

				wantUnchanged := freeze(t, v.vault)
				mount := []string{"mount", v.vault, a.NewDir("mnt")}
				for _, command := range [][]string{
					mount, append(mount, "--allow-unsigned"), append(mount, "--init"),
					{"rekey", v.vault}, {"member", "list", v.vault}, {"import", v.vault, a.NewDir("source")},
				} {
					wantExit(t, a.Pgpfs(command...).Fail("pgpfs fsck --repair "+v.vault, "pgpfs trust "+v.vault), codeTampered)
				}
				a.Pgpfs("init", v.vault).Fail()
				wantProblem(t, a, v.vault, "--repair")
				wantUnchanged()

				// A live mount loses no save, and goes by what it has pinned.
				wantEncryptedTo(t, store(t, live, "saved", "saved"), a)
				live.AwaitLog("cannot be trusted")
				live.Unmount()

				a.Pgpfs("fsck", "--repair", v.vault).Run()
				wantMemberList(t, v.z, v.vault, "A")
				wantReadable(t, a, v.vault, "x", "saved")
			})
		})
	}
}

func TestLiveMountKnowsOfARemovalThatTheHostHides(t *testing.T) {
	harness.Isolated(t, func(t *testing.T) {
		a, b := keyedUser(t, "A"), keyedUser(t, "B")
		m := a.Mount(a.NewVault("--member", b.Cert()))
		harness.Must(t, os.Remove(recordedBy(t, m.Vault, a.Pgpfs("member", "remove", m.Vault, b.Email))))
		wantEncryptedTo(t, store(t, m, "x", "x"), a)
	})
}

func TestTrustAcceptsARestoredBackup(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault()
	backup := forkVault(a, vault)
	a.Pgpfs("member", "add", vault, b.Cert()).Run()
	a.Sh(`rm -r "$1"; mv "$2" "$1"`, vault, backup).Run()
	a.Pgpfs("member", "list", vault).Fail("rolled back")
	wantMention(t, a.Pgpfs("trust", vault).Run().Stderr, fingerprintOfUser(t, a))
	wantMemberList(t, a, vault, "A")
}

func TestVaultDeletedOnPurposeCanBeMadeAgain(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	vault := a.NewVault()
	putFiles(t, a, vault, "x")
	harness.Must(t, os.RemoveAll(vault))
	a.Pgpfs("init", vault).Run()
	a.Sh(`rm -r "$1"; mkdir "$1"`, vault).Run()
	a.Mount(vault, "--init").Unmount()
	wantMemberList(t, a, vault, "A")
}

func TestUnsignedCertificateGetsNothing(t *testing.T) {
	t.Parallel()
	a, z := keyedUser(t, "A"), keyedUser(t, "Z")
	vault := a.NewVault()
	fingerprint := fingerprintOfUser(t, z)
	for _, name := range []string{"z.asc", "log/" + fingerprint + ".asc", "certs/" + fingerprint + ".asc", "log/" + strings.Repeat("0", 64)} {
		deliver(t, filepath.Join(vault, ".pgpfs", name), harness.ReadFile(t, z.Cert()))
	}
	putFiles(t, a, vault, "one")
	wantEncryptedTo(t, filepath.Join(vault, "one.gpg"), a)

	// Not even when the user accepts a log that holds it.
	record := recordedBy(t, vault, a.Pgpfs("member", "add", vault, z.Cert()))
	deliver(t, record, regexp.MustCompile(`signature .*\n`).ReplaceAll(harness.ReadFile(t, record), nil))
	a.Pgpfs("trust", vault).Run()
	putFiles(t, a, vault, "two")
	wantEncryptedTo(t, filepath.Join(vault, "two.gpg"), a)
}

func TestRecordsArriveLateAndOutOfOrder(t *testing.T) {
	harness.Isolated(t, func(t *testing.T) {
		a, b, c, d := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C"), keyedUser(t, "D")
		vault := a.NewVault("--hide-names", "--member", b.Cert(), "--member", c.Cert())
		m := b.Mount(forkVault(b, vault))
		removal := recordedBy(t, vault, a.Pgpfs("member", "remove", vault, c.Email))
		addition := recordedBy(t, vault, a.Pgpfs("member", "add", vault, d.Cert()))
		here := func(record string) string { return m.Vault + strings.TrimPrefix(record, vault) }

		deliver(t, here(addition), harness.ReadFile(t, addition))
		harness.WriteFile(t, here(removal), harness.ReadFile(t, removal)[:200])
		wantEncryptedTo(t, store(t, m, "early", "early"), a, b, c)
		wantMention(t, b.Pgpfs("member", "list", m.Vault).Run().Stderr, "sync")
		b.Pgpfs("fsck", m.Vault).Run()

		harness.WriteFile(t, here(removal), harness.ReadFile(t, removal))
		wantEncryptedTo(t, store(t, m, "late", "late"), a, b, d)
		b.Pgpfs("rekey", m.Vault).Run()
		wantSound(t, m)
		wantReadable(t, d, m.Vault, "early", "late")
	})
}

func TestConcurrentMemberChangesConverge(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, byA, byB, want string }{
		{"two additions", "+D", "+E", "ABCDE"},
		{"addition and removal", "-C", "+D", "ABD"},
		{"removal of a member who adds", "-B", "+D", "AC"},
		{"removal of a member who removes", "-B", "-C", "AC"},
		{"removal against removal and return", "-C", "-C+C", "AB"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			users := map[byte]*harness.User{}
			for _, name := range []byte("ABCDE") {
				users[name] = keyedUser(t, string(name))
			}
			a, b := users['A'], users['B']
			left := a.NewVault("--hide-names", "--member", b.Cert(), "--member", users['C'].Cert())
			putFiles(t, a, left, "dir/x")
			right := forkVault(b, left)
			apply := func(u *harness.User, vault, changes string) {
				for ; changes != ""; changes = changes[2:] {
					u.Pgpfs("member", map[byte]string{'+': "add", '-': "remove"}[changes[0]], vault, users[changes[1]].Cert()).Run()
				}
			}
			apply(a, left, c.byA)
			apply(b, right, c.byB)
			exchangeRecords(t, left, right)
			wantMemberList(t, a, left, c.want)
			wantMemberList(t, b, right, c.want)

			a.Pgpfs("rekey", left).Run()
			a.Pgpfs("fsck", left).Run()
			exchangeRecords(t, left, right)
			var members []*harness.User
			for _, name := range []byte(c.want) {
				members = append(members, users[name])
			}
			wantEncryptedTo(t, storedMessages(t, left)[0], members...)
			wantReadable(t, members[len(members)-1], left, "dir/x")
		})
	}
}

func TestMutualRemovalKeepsFilesRecoverable(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	left := a.NewVault("--hide-names", "--member", b.Cert())
	putFiles(t, a, left, "by-a")
	putFiles(t, b, left, "by-b")
	right := forkVault(b, left)
	a.Pgpfs("member", "remove", left, b.Email).Run()
	challenge := strings.TrimPrefix(recordedBy(t, right, b.Pgpfs("member", "remove", right, a.Email)), right+"/")
	exchangeRecords(t, left, right)

	for u, vault := range map[*harness.User]string{a: left, b: right} {
		wantMemberList(t, u, vault, "")
		wantProblem(t, u, vault, "DISPUTE", challenge, "pgpfs trust")
		wantReadable(t, u, vault, "by-a", "by-b")
	}
	m := a.Mount(left)
	m.AwaitLog("DISPUTE")
	wantErrno(t, "writing", os.WriteFile(m.Path("new"), nil, 0o644), unix.EROFS)
	m.Unmount()

	harness.Must(t, os.Remove(filepath.Join(left, challenge)))
	a.Pgpfs("trust", left).Run()
	putFiles(t, a, left, "new")
	a.Pgpfs("fsck", left).Run()
}

func TestRemovedMemberCannotUndoHistory(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault("--member", b.Cert())
	fork := forkVault(b, vault)
	a.Pgpfs("member", "add", vault, c.Cert()).Run()
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	b.Pgpfs("member", "remove", fork, a.Email).Run()
	exchangeRecords(t, vault, fork)

	wantExit(t, a.Pgpfs("member", "list", vault).Fail("on the word of "+b.ID(), "fsck --repair"), codeTampered)
	a.Pgpfs("fsck", "--repair", vault).Run()
	wantMemberList(t, c, vault, "AC")
}
