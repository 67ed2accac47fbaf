//go:build linux

package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

const (
	codeLaterFormat = 8
	codeRole        = 19
)

func setRole(by *harness.User, vault string, who *harness.User, role string) *harness.Command {
	return by.Pgpfs("member", "add", vault, who.Cert(), "--role", role)
}

// wantRoles checks the members against a list such as "A:admin B:reader".
func wantRoles(t *testing.T, u *harness.User, vault, want string) {
	t.Helper()
	var members []struct {
		UserID string `json:"user_id"`
		Role   string `json:"role"`
	}
	harness.Must(t, json.Unmarshal([]byte(u.Pgpfs("member", "list", vault, "--json").Run().Stdout), &members))
	var got []string
	for _, m := range members {
		got = append(got, m.UserID[:1]+":"+m.Role)
	}
	slices.Sort(got)
	wantEqual(t, "roles", strings.Join(got, " "), want)
}

func formatFile(vault string) string { return filepath.Join(vault, ".pgpfs", "format") }

func TestReaderReadsAndChangesNothing(t *testing.T) {
	harness.Isolated(t, func(t *testing.T) {
		a, r, z := keyedUser(t, "A"), keyedUser(t, "R"), keyedUser(t, "Z")
		vault := a.NewVault("--hide-names")
		putFiles(t, a, vault, "dir/x")
		setRole(a, vault, r, "reader").Run()
		wantReadable(t, r, vault, "dir/x")
		wantMention(t, r.Pgpfs("member", "list", vault).Run().Stdout, "admin", "reader")

		wantUnchanged := freeze(t, vault)
		for _, command := range [][]string{
			{"member", "add", vault, z.Cert()}, {"member", "add", vault, r.Cert(), "--role", "admin"}, {"member", "add", vault, a.Cert()},
			{"member", "remove", vault, a.Email}, {"rekey", vault}, {"adopt", vault, "dir"}, {"import", vault, r.NewFile("new", "new")},
		} {
			wantExit(t, r.Pgpfs(command...).Fail("reader"), codeRole)
		}
		r.Pgpfs("fsck", "--repair", vault).Run()
		m := r.Mount(vault)
		m.AwaitLog("read-only", "reader")
		harness.WantFile(t, m.Path("dir/x"), "dir/x")
		wantErrno(t, "writing", os.WriteFile(m.Path("new"), nil, 0o644), unix.EROFS)
		wantErrno(t, "removing", os.Remove(m.Path("dir/x")), unix.EROFS)
		m.Unmount()
		wantUnchanged()
	})
}

func TestReadersFileIsNeverServedOrVouchedFor(t *testing.T) {
	t.Parallel()
	a, r := keyedUser(t, "A"), keyedUser(t, "R")
	vault := a.NewVault("--member", r.Cert())
	// On a copy from before the demotion, R's own pgpfs makes a well-formed file.
	fork := forkVault(r, vault)
	setRole(a, vault, r, "reader").Run()
	putFiles(t, r, fork, "crafted")
	deliver(t, filepath.Join(vault, "crafted.gpg"), harness.ReadFile(t, filepath.Join(fork, "crafted.gpg")))

	a.Pgpfs("cat", vault, "crafted").Fail(r.Email, "reader")
	wantProblem(t, a, vault, "crafted", "adopt")
	for _, command := range []*harness.Command{a.Pgpfs("rekey", "--all", vault), setRole(a, vault, r, "reader"), a.Pgpfs("member", "remove", vault, r.Email)} {
		command.Fail("crafted")
		a.Pgpfs("cat", vault, "crafted").Fail()
	}
}

func TestRecordsBeyondARoleDoNothing(t *testing.T) {
	t.Parallel()
	a, z := keyedUser(t, "A"), keyedUser(t, "Z")
	vault, want := a.NewVault(), "A:admin"
	for _, role := range []string{"drop", "reader", "writer"} {
		u := keyedUser(t, strings.ToUpper(role[:1]))
		admission := recordedBy(t, vault, setRole(a, vault, u, role))
		want += " " + u.Name + ":" + role
		author := newRecordAuthor(t, u, admission)
		for _, line := range []string{
			"add " + encodedCertificate(t, z), "remove " + fingerprintOfUser(t, a),
			"role " + author.fingerprint + " admin", "role " + fingerprintOfUser(t, a) + " reader", "set !later 1",
		} {
			author.write(t, vault, admission, line)
		}
	}
	wantRoles(t, a, vault, want)
	wantRoles(t, z, vault, want)
	putFiles(t, a, vault, "x")
	if encryptedToKey(t, filepath.Join(vault, "x.gpg"), newestSubkey(t, z)) {
		t.Error("a file is encrypted to somebody whom no admin added")
	}
	report := a.Pgpfs("fsck", vault).Run()
	if wantMention(t, report.Stdout, "has no effect"); strings.Contains(report.Stdout+report.Stderr, "DISPUTE") {
		t.Errorf("somebody who is no admin started a dispute: %v", report)
	}
}

func TestWriterWritesButChangesNoMembers(t *testing.T) {
	t.Parallel()
	a, w, z := keyedUser(t, "A"), keyedUser(t, "W"), keyedUser(t, "Z")
	vault := a.NewVault("--hide-names")
	putFiles(t, a, vault, "by-a")
	setRole(a, vault, w, "writer").Run()
	putFiles(t, w, vault, "by-w")
	w.Pgpfs("rekey", "--all", vault).Run()
	wantReadable(t, a, vault, "by-a", "by-w")
	for _, command := range []*harness.Command{
		w.Pgpfs("member", "add", vault, z.Cert()), w.Pgpfs("member", "remove", vault, a.Email), setRole(w, vault, w, "admin"), setRole(w, vault, a, "reader"),
	} {
		wantExit(t, command.Fail("writer", "admin", a.Email), codeRole)
	}
	wantRoles(t, a, vault, "A:admin W:writer")
}

func TestDropMemberAddsFilesAndReadsNone(t *testing.T) {
	for name, flags := range map[string][]string{"visible": nil, "hidden": {"--hide-names"}} {
		t.Run(name, func(t *testing.T) {
			harness.Isolated(t, func(t *testing.T) {
				harness.Need(t, "setfattr")
				a, d := keyedUser(t, "A"), keyedUser(t, "D")
				vault := a.NewVault(flags...)
				putFiles(t, a, vault, "dir/by-a")
				setRole(a, vault, d, "drop").Run()

				src, large := d.NewDir("source"), harness.Bytes(1, 3<<20)
				harness.WriteFile(t, filepath.Join(src, "dir/large"), large)
				d.Sh(`echo -n small >small; ln small linked; ln -s small symlink; mkfifo fifo; setfattr -n user.note -v note small dir`).In(src).Run()
				d.Pgpfs("import", vault, src).Run()
				d.Pgpfs("import", vault, src).Run() // as the next night's backup does
				a.Pgpfs("fsck", vault).Run()
				dest := a.NewPath("export")
				a.Pgpfs("export", vault, dest).Run()
				harness.WantFile(t, filepath.Join(dest, "dir/large"), large)
				wantEqual(t, "the rest", a.Sh(`cat linked symlink; getfattr --only-values -n user.note small dir`).In(dest).Run().Stdout, "smallsmallnotenote")
				for _, message := range storedMessages(t, vault) {
					wantEncryptedTo(t, message, a)
				}

				for _, command := range [][]string{
					{"cat", vault, "small"}, {"export", vault, d.NewPath("export")}, {"who", vault, "small"}, {"mount", vault, d.NewDir("mnt")},
					{"rekey", vault}, {"adopt", vault, "small"}, {"member", "remove", vault, a.Email},
				} {
					wantExit(t, d.Pgpfs(command...).Fail("drop"), codeRole)
				}
				wantMention(t, d.Pgpfs("fsck", "--repair", vault).Run().Stdout, "not checked")

				a.Pgpfs("member", "remove", vault, d.Email).Run()
				wantReadable(t, a, vault, "small", "dir/by-a")
			})
		})
	}
}

func TestEveryChangeOfRole(t *testing.T) {
	t.Parallel()
	roles := []string{"admin", "writer", "reader", "drop"}
	for _, from := range roles {
		for _, to := range roles {
			t.Run(from+" to "+to, func(t *testing.T) {
				t.Parallel()
				a, b := keyedUser(t, "A"), keyedUser(t, "B")
				vault := a.NewVault("--member", b.Cert())
				putFiles(t, a, vault, "by-a")
				putFiles(t, b, vault, "by-b")
				setRole(a, vault, b, from).Run()
				stored := filepath.Join(vault, "by-a.gpg")
				_, before := splitMessage(t, stored)

				setRole(a, vault, b, to).Run()
				wantRoles(t, b, vault, "A:admin B:"+to)
				wantReadable(t, a, vault, "by-a", "by-b")
				a.Pgpfs("fsck", vault).Run()
				wantMention(t, a.Pgpfs("who", vault, "by-b").Run().Stdout, b.Email)
				if _, after := splitMessage(t, stored); slices.Equal(before, after) == (to == "drop" && from != "drop") {
					t.Error("a file must get a new session key exactly when reading is taken away")
				}
				if to == "drop" {
					wantEncryptedTo(t, stored, a)
					wantEncryptedTo(t, filepath.Join(vault, "by-b.gpg"), a)
				} else {
					wantReadable(t, b, vault, "by-a", "by-b")
				}
				if wrote := b.Pgpfs("import", vault, b.NewFile("new", "new")).Try().Code == 0; wrote != (to != "reader") {
					t.Errorf("writing worked: %v", wrote)
				}
				if managed := setRole(b, vault, a, "writer").Try().Code == 0; managed != (to == "admin") {
					t.Errorf("changing a member worked: %v", managed)
				}
			})
		}
	}
}

func TestAVaultKeepsAnAdmin(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault()
	setRole(a, vault, b, "writer").Run()
	for _, role := range []string{"writer", "reader", "drop"} {
		setRole(a, vault, a, role).Fail("last admin")
	}
	wantExit(t, setRole(a, vault, b, "owner").Fail("admin, writer, reader or drop"), 2)
	setRole(a, vault, b, "admin").Run()
	setRole(a, vault, a, "reader").Fail("another admin", "--role reader")
	setRole(a, vault, a, "writer").Run()
	wantRoles(t, a, vault, "A:writer B:admin")
	setRole(b, vault, b, "writer").Fail("last admin")
}

func TestEverybodyRenewsTheirOwnCertificate(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"writer", "reader", "drop"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			a, b := keyedUser(t, "A"), harness.NewUser(t, "B").WithKey("--expires", "10d")
			vault := a.NewVault("--hide-names")
			putFiles(t, a, vault, "x")
			setRole(a, vault, b, role).Run()
			for _, c := range []struct {
				by      *harness.User
				expires string
			}{{b, "2y"}, {a, "3y"}} {
				before := a.Pgpfs("member", "list", vault).Run().Stdout
				b.Pgpfs("key", "extend", b.Email, "--expires", c.expires).Run()
				c.by.Pgpfs("member", "add", vault, b.Cert()).Run()
				if a.Pgpfs("member", "list", vault).Run().Stdout == before {
					t.Errorf("%s did not renew the certificate", c.by.Name)
				}
				wantRoles(t, a, vault, "A:admin B:"+role)
			}
			a.Pgpfs("fsck", vault).Run()
		})
	}
}

func TestRolesWithAKeyInGnuPG(t *testing.T) {
	t.Parallel()
	a, b, g := keyedUser(t, "A"), keyedUser(t, "B"), harness.NewUser(t, "G")
	editInGnuPG(g, "--quick-generate-key", g.ID(), "future-default", "default", "never").Run()
	certificate := g.NewFile("certificate", g.GPG("--armor", "--export").Run().Stdout)
	vault := a.NewVault("--hide-names", "--member", b.Cert())
	putFiles(t, a, vault, "by-a")

	b.Pgpfs("member", "add", vault, certificate, "--role", "drop").Run()
	putFiles(t, g, vault, "as-drop")
	for _, message := range storedMessages(t, vault) {
		wantEncryptedTo(t, message, a, b)
	}
	a.Pgpfs("member", "add", vault, certificate, "--role", "reader").Run()
	wantReadable(t, g, vault, "by-a", "as-drop")

	// B made G's first delegate and knows its secret.
	before, _ := splitMessage(t, storedMessages(t, vault)[0])
	setRole(a, vault, b, "drop").Run()
	after, _ := splitMessage(t, storedMessages(t, vault)[0])
	if kept := slices.DeleteFunc(before, func(id uint64) bool { return !slices.Contains(after, id) }); len(kept) != 2 {
		t.Errorf("only the own keys of A and G should have stayed, but these did: %X", kept)
	}
	a.Pgpfs("member", "add", vault, certificate, "--role", "admin").Run()
	g.Pgpfs("member", "remove", vault, b.Email).Run()
	wantReadable(t, a, vault, "by-a", "as-drop")
	wantRoles(t, a, vault, "A:admin G:admin")
}

func TestLiveMountsFollowAChangeOfRole(t *testing.T) {
	harness.Isolated(t, func(t *testing.T) {
		a, b := keyedUser(t, "A"), keyedUser(t, "B")
		vault := a.NewVault("--member", b.Cert())
		ofA, ofB := a.Mount(vault), b.Mount(vault)
		store(t, ofB, "by-b", "by-b")
		setRole(a, vault, b, "reader").Run()
		wantErrno(t, "removing", os.Remove(ofB.Path("by-b")), unix.EROFS)
		wantErrno(t, "writing", os.WriteFile(ofB.Path("new"), nil, 0o644), unix.EROFS)
		wantErrno(t, "making a directory", os.Mkdir(ofB.Path("dir"), 0o755), unix.EROFS)
		harness.AwaitFile(t, ofA.Path("by-b"), "by-b")
		harness.AwaitFile(t, ofB.Path("by-b"), "by-b")

		setRole(a, vault, b, "writer").Run()
		harness.Must(t, os.Mkdir(ofB.Path("dir"), 0o755))

		setRole(a, vault, b, "drop").Run()
		wantEncryptedTo(t, store(t, ofA, "later", "later"), a)
	})
}

func TestFormatRisesWithTheFirstRole(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault()
	quiet := func(command *harness.Command) {
		t.Helper()
		if result := command.Run(); strings.Contains(result.Stderr, "format") {
			t.Errorf("the format did not change: %v", result)
		}
	}
	quiet(setRole(a, vault, b, "admin"))
	quiet(setRole(a, vault, b, "admin"))
	harness.WantFile(t, formatFile(vault), "pgpfs vault format 1\n")
	wantMention(t, setRole(a, vault, b, "drop").Run().Stderr, "format 2", "older releases", "refuse")
	harness.WantFile(t, formatFile(vault), "pgpfs vault format 2\n")
	quiet(setRole(a, vault, c, "reader"))

	// The roles are in the signed records, whatever the host makes of the file.
	deliver(t, formatFile(vault), []byte("pgpfs vault format 1\n"))
	wantRoles(t, c, vault, "A:admin B:drop C:reader")
	wantMention(t, a.Pgpfs("fsck", vault).Run().Stdout, ".pgpfs/format")
	putFiles(t, a, vault, "x")
	wantEncryptedTo(t, filepath.Join(vault, "x.gpg"), a, c)
	harness.WantFile(t, formatFile(vault), "pgpfs vault format 2\n")

	harness.Must(t, os.Remove(formatFile(vault)))
	a.Pgpfs("fsck", "--repair", vault).Run()
	harness.WantFile(t, formatFile(vault), "pgpfs vault format 2\n")
}

func TestReleaseRefusesAVaultWithRoles(t *testing.T) {
	released := os.Getenv("PGPFS_TEST_RELEASE")
	if released == "" {
		t.Skip("PGPFS_TEST_RELEASE names no released binary; `make compat` builds them")
	}
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault()
	putFiles(t, a, vault, "x")
	setRole(a, vault, b, "admin").Run()
	b.Program = released
	wantReadable(t, b, vault, "x")

	setRole(a, vault, c, "reader").Run()
	c.Program = released
	for _, u := range []*harness.User{b, c} {
		wantExit(t, u.Pgpfs("cat", vault, "x").Fail("format 2"), codeLaterFormat)
		wantExit(t, u.Pgpfs("fsck", "--repair", vault).Fail("format 2"), codeLaterFormat)
	}
	deliver(t, formatFile(vault), []byte("pgpfs vault format 1\n"))
	wantExit(t, b.Pgpfs("cat", vault, "x").Fail(), codeTampered)
}

func TestSettingsOfALaterRelease(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	vault := a.NewVault()
	first := logRecords(t, vault)[0]
	author := newRecordAuthor(t, a, first)
	optional := author.write(t, vault, first, "set colour blue")
	putFiles(t, a, vault, "x")
	author.write(t, vault, optional, "set !later 1")
	for _, command := range [][]string{{"cat", vault, "x"}, {"member", "list", vault}, {"trust", vault}, {"fsck", "--repair", vault}} {
		wantExit(t, a.Pgpfs(command...).Fail("!later", "newer pgpfs"), codeLaterFormat)
	}
}
