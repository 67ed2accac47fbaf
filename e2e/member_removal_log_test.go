//go:build linux

package e2e

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	pgp "github.com/ProtonMail/go-crypto/openpgp/v2"
	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// A recordAuthor writes records as docs/format.md says, without pgpfs.
type recordAuthor struct {
	key                    *packet.PrivateKey
	fingerprint, admission string
	written                int
}

func newRecordAuthor(t testing.TB, u *harness.User, admission string) *recordAuthor {
	t.Helper()
	key := entityIn(t, u.SecretKey()).PrivateKey
	return &recordAuthor{key: key, fingerprint: fmt.Sprintf("%X", key.Fingerprint), admission: filepath.Base(admission)}
}

func entityIn(t testing.TB, file string) *pgp.Entity {
	t.Helper()
	entities, err := pgp.ReadArmoredKeyRing(bytes.NewReader(harness.ReadFile(t, file)))
	harness.Must(t, err)
	return entities[0]
}

func encodedCertificate(t testing.TB, u *harness.User) string {
	t.Helper()
	var certificate bytes.Buffer
	harness.Must(t, entityIn(t, u.Cert()).Serialize(&certificate))
	return base64.StdEncoding.EncodeToString(certificate.Bytes())
}

// write stores a record with one line, which may be empty, and returns its path.
func (a *recordAuthor) write(t testing.TB, vault, parent, line string) string {
	t.Helper()
	format := 1
	if strings.HasPrefix(line, "role ") || strings.HasPrefix(line, "set ") {
		format = 2
	}
	a.written++
	text := fmt.Sprintf("pgpfs record %d\nnonce %032x\nauthor %s %s\nparent %s\n", format, a.written, a.fingerprint, a.admission, filepath.Base(parent))
	if line != "" {
		text += line + "\n"
	}
	sig := &packet.Signature{
		Version: 4, PubKeyAlgo: a.key.PubKeyAlgo, Hash: crypto.SHA256, CreationTime: time.Now(), IssuerKeyId: &a.key.KeyId,
		Notations: []*packet.Notation{{Name: "membership@pgpfs.invalid", Value: []byte("1"), IsCritical: true}},
	}
	h := sha256.New()
	h.Write([]byte(text))
	path := filepath.Join(vault, ".pgpfs", "log", fmt.Sprintf("%x", h.Sum(nil)))
	var signature bytes.Buffer
	harness.Must(t, sig.Sign(h, a.key, nil))
	harness.Must(t, sig.Serialize(&signature))
	harness.WriteFile(t, path, text+"signature "+base64.StdEncoding.EncodeToString(signature.Bytes())+"\nend\n")
	return path
}

// floodedVault returns a vault of A and C, to which B has added n records since
// being removed. They form a chain, and take the lines in turn.
func floodedVault(t testing.TB, n int, lines func(c *harness.User) []string) (a, c *harness.User, vault string) {
	t.Helper()
	a, c = harness.NewUser(t, "A").WithKey(), harness.NewUser(t, "C").WithKey()
	b := harness.NewUser(t, "B").WithKey()
	vault = a.NewVault("--hide-names", "--member", b.Cert(), "--member", c.Cert())
	records, err := filepath.Glob(filepath.Join(vault, ".pgpfs", "log", "*"))
	harness.Must(t, err)
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	author, parent, kinds := newRecordAuthor(t, b, records[0]), records[0], lines(c)
	for i := range n {
		parent = author.write(t, vault, parent, kinds[i%len(kinds)])
	}
	return a, c, vault
}

func everyKindOfLine(t testing.TB) func(*harness.User) []string {
	return func(c *harness.User) []string {
		fingerprint := fmt.Sprintf("%X", entityIn(t, c.Cert()).PrimaryKey.Fingerprint)
		return []string{
			"", "add " + encodedCertificate(t, harness.NewUser(t, "Z").WithKey()), "update " + encodedCertificate(t, c),
			"remove " + fingerprint, "role " + fingerprint + " drop", fmt.Sprintf("names %064x %s AAAA", 1, fingerprint),
		}
	}
}

func TestVoidRecordsStopNothing(t *testing.T) {
	t.Parallel()
	a, c, vault := floodedVault(t, 4200, everyKindOfLine(t))
	d := keyedUser(t, "D")
	putFiles(t, a, vault, "x")
	a.Pgpfs("member", "add", vault, d.Cert()).Run()
	d.Pgpfs("member", "remove", vault, c.Email).Run()
	wantReadable(t, d, vault, "x")
	wantMemberList(t, a, vault, "AD")
	report := a.Pgpfs("fsck", vault).Run()
	wantMention(t, report.Stdout, "4136 more")
	if strings.Contains(report.Stderr, "warning") || strings.Count(report.Stdout, "\n") > 70 {
		t.Errorf("void records cause too much noise: %v", report)
	}
	harness.WantFile(t, formatFile(vault), "pgpfs vault format 1\n")
}

func TestRepairSetsAFloodAside(t *testing.T) {
	t.Parallel()
	a, c, vault := floodedVault(t, 100, everyKindOfLine(t))
	before := len(logRecords(t, vault))
	a.Pgpfs("fsck", "--repair", vault).Run()
	wantEqual(t, "records set aside", before-len(logRecords(t, vault)), 100-64)
	wantEqual(t, "warnings", a.Pgpfs("member", "list", vault).Run().Stderr, "")
	wantMemberList(t, c, vault, "AC")
}

func TestLargeFilesInTheLogStopNothing(t *testing.T) {
	t.Parallel()
	a, c, vault := floodedVault(t, 2, func(*harness.User) []string { return []string{"add " + strings.Repeat("AAAA", 1<<20)} })
	for i := range 20 { // they look half copied, and take no room on the disk
		path := filepath.Join(vault, ".pgpfs", "log", fmt.Sprintf("%064x", i))
		harness.WriteFile(t, path, "")
		harness.Must(t, os.Truncate(path, 8<<20))
	}
	a.Pgpfs("member", "remove", vault, c.Email).Run()
	wantMemberList(t, a, vault, "A")
}

func BenchmarkMountWithVoidRecords(b *testing.B) {
	for _, n := range []int{0, 4000, 40000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			a, _, vault := floodedVault(b, n, everyKindOfLine(b))
			for b.Loop() {
				m := a.Mount(vault)
				b.StopTimer()
				m.Unmount()
				b.StartTimer()
			}
		})
	}
}

func TestNothingInTheLogPreventsARemoval(t *testing.T) {
	named := func(vault string) string { return filepath.Join(vault, ".pgpfs", "log", strings.Repeat("1", 64)) }
	type scene struct {
		b     *harness.User
		vault string
		first string
	}
	for name, spoil := range map[string]func(*testing.T, scene){
		"junk":      func(t *testing.T, s scene) { harness.WriteFile(t, named(s.vault), "junk\nend\n") },
		"a pipe":    func(t *testing.T, s scene) { harness.Must(t, unix.Mkfifo(named(s.vault), 0o644)) },
		"a folder":  func(t *testing.T, s scene) { harness.Must(t, os.Mkdir(named(s.vault), 0o755)) },
		"no format": func(t *testing.T, s scene) { harness.Must(t, os.Remove(formatFile(s.vault))) },
		"an unreadable file": func(t *testing.T, s scene) {
			harness.Must(t, os.WriteFile(named(s.vault), nil, 0))
		},
		"a forged record": func(t *testing.T, s scene) {
			newRecordAuthor(t, keyedUser(t, "Z"), s.first).write(t, s.vault, s.first, "")
		},
		"an edited record": func(t *testing.T, s scene) { harness.WriteFile(t, s.first, "pgpfs record 1\nend\n") },
		"another vault's record": func(t *testing.T, s scene) {
			other := logRecords(t, s.b.NewVault())[0]
			harness.WriteFile(t, filepath.Join(filepath.Dir(s.first), filepath.Base(other)), harness.ReadFile(t, other))
		},
	} {
		t.Run(name, func(t *testing.T) {
			harness.AsNormalUser(t, func(t *testing.T) {
				a, b := keyedUser(t, "A"), keyedUser(t, "B")
				vault := a.NewVault("--hide-names", "--member", b.Cert())
				putFiles(t, b, vault, "by-b")
				spoil(t, scene{b, vault, logRecords(t, vault)[0]})
				a.Pgpfs("member", "list", vault).Fail()

				wantMention(t, a.Pgpfs("member", "remove", vault, b.Email).Run().Stderr, "warning", "member list")
				harness.Must(t, os.RemoveAll(named(vault))) // one that could not be read is left where it was
				wantMemberList(t, a, vault, "A")
				wantReadable(t, a, vault, "by-b")
				wantEncryptedTo(t, storedMessages(t, vault)[0], a)
			})
		})
	}
}

func TestARemovalDoesNotAcceptAnotherVault(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault("--member", b.Cert())
	a.Sh(`rm -r "$1"; mv "$2" "$1"`, vault, b.NewVault("--member", a.Cert())).Run()
	wantUnchanged := freeze(t, vault)
	wantExit(t, a.Pgpfs("member", "remove", vault, b.Email).Fail("another vault"), codeTampered)
	wantUnchanged()
}

func TestAForkThatUndoesHistoryPreventsNoRemoval(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault("--member", b.Cert())
	fork := forkVault(b, vault)
	a.Pgpfs("member", "add", vault, c.Cert()).Run()
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	b.Pgpfs("member", "remove", fork, a.Email).Run()
	exchangeRecords(t, vault, fork)

	wantMention(t, a.Pgpfs("member", "remove", vault, c.Email).Run().Stderr, "on the word of "+b.ID())
	a.Pgpfs("fsck", "--repair", vault).Run()
	wantMemberList(t, a, vault, "A")
}

func TestRemovalNamesWhomTheMemberAdded(t *testing.T) {
	t.Parallel()
	a, b, c, p, q := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C"), keyedUser(t, "P"), keyedUser(t, "Q")
	vault := a.NewVault("--member", b.Cert(), "--member", c.Cert())
	b.Pgpfs("member", "add", vault, p.Cert()).Run()
	p.Pgpfs("member", "add", vault, q.Cert()).Run()
	for range 2 { // also when it resumes
		said := a.Pgpfs("member", "remove", vault, b.Email).Run().Stderr
		for _, u := range []*harness.User{p, q} {
			wantMention(t, said, u.Email, "pgpfs member remove "+vault+" "+fingerprintOfUser(t, u))
		}
		if strings.Contains(said, c.Email) {
			t.Errorf("B did not add C:\n%s", said)
		}
	}
}

func TestThirdMemberOutlastsADisputeAndConfirmsIt(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault("--hide-names", "--member", b.Cert(), "--member", c.Cert())
	putFiles(t, c, vault, "dir/by-c")
	fork := forkVault(b, vault)
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	wantMemberList(t, c, vault, "AC")
	b.Pgpfs("member", "remove", fork, a.Email).Run()
	exchangeRecords(t, vault, fork)
	wantMention(t, c.Pgpfs("member", "list", vault).Run().Stderr, "DISPUTE", "member add", "member remove")
	wantReadable(t, c, vault, "dir/by-c")

	for _, out := range []*harness.User{b, a} {
		c.Pgpfs("member", "remove", vault, out.Email).Run()
		wantEqual(t, "warnings", c.Pgpfs("member", "list", vault).Run().Stderr, "")
		wantEqual(t, "records that remove "+out.Name, c.Sh(`grep -l "^remove $2" "$1"/.pgpfs/log/* | wc -l`, vault, fingerprintOfUser(t, out)).Run().Stdout, "2\n")
	}
	c.Pgpfs("fsck", vault).Run()
	wantEncryptedTo(t, storedMessages(t, vault)[0], c)
}

func TestNoSideOfADisputeIsServedAStrangersFile(t *testing.T) {
	t.Parallel()
	a, b, p := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "P")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, a, vault, "by-a")
	first := logRecords(t, vault)[0]
	fork := forkVault(b, vault)
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	b.Pgpfs("member", "add", fork, p.Cert()).Run()
	p.Pgpfs("member", "remove", fork, b.Email).Run()
	putFiles(t, p, fork, "by-p")
	newRecordAuthor(t, b, first).write(t, vault, first, "remove "+fingerprintOfUser(t, a))
	exchangeRecords(t, vault, fork)
	deliver(t, filepath.Join(vault, "by-p.gpg"), harness.ReadFile(t, filepath.Join(fork, "by-p.gpg")))

	wantEqual(t, "A's file", a.Pgpfs("cat", vault, "by-a").Run().Stdout, "by-a")
	a.Pgpfs("cat", vault, "by-p").Fail(p.Email)
}

func TestDisputeThatLeavesNoAdmin(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(by *harness.User, vault string, who *harness.User) *harness.Command{
		"removal": func(by *harness.User, vault string, who *harness.User) *harness.Command {
			return by.Pgpfs("member", "remove", vault, who.Email)
		},
		"demotion": func(by *harness.User, vault string, who *harness.User) *harness.Command {
			return setRole(by, vault, who, "reader")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b, w := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "W")
			vault := a.NewVault("--member", b.Cert())
			setRole(a, vault, w, "writer").Run()
			putFiles(t, a, vault, "by-a")
			putFiles(t, w, vault, "by-w")
			fork := forkVault(b, vault)
			change(a, vault, b).Run()
			change(b, fork, a).Run()
			challenge := strings.TrimSpace(b.Sh(`grep -lE "^(remove|role) $1" .pgpfs/log/*`, fingerprintOfUser(t, a)).In(fork).Run().Stdout)
			exchangeRecords(t, vault, fork)

			wantProblem(t, a, vault, "DISPUTE", "no admin", challenge, "pgpfs trust")
			wantReadable(t, a, vault, "by-a", "by-w")
			a.Pgpfs("import", vault, a.NewFile("new", "new")).Fail()
			wantEqual(t, "W's file", w.Pgpfs("cat", vault, "by-w").Run().Stdout, "by-w")
			w.Pgpfs("cat", vault, "by-a").Fail()

			harness.Must(t, os.Remove(filepath.Join(vault, challenge)))
			a.Pgpfs("trust", vault).Run()
			putFiles(t, a, vault, "new")
			a.Pgpfs("fsck", vault).Run()
		})
	}
}
