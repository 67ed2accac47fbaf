//go:build linux

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func TestMemberJoins(t *testing.T) {
	forVariants(t, allVariants, func(t *testing.T, v variant) {
		m, b := v.mount(t), harness.NewUser(t, "B")
		a := m.User
		harness.WriteFile(t, m.Path("dir/early"), "early")
		harness.Must(t, os.Symlink("early", m.Path("dir/link")))
		harness.Must(t, unix.Setxattr(m.Path("dir"), "user.note", []byte("kept"), 0))

		b.Pgpfs("mount", m.Vault, b.NewDir("mnt")).Fail("not a member", "key generate")
		b.WithKey(v.keyFlags...)
		wantExit(t, b.Pgpfs("mount", m.Vault, b.NewDir("mnt")).Fail("not a member", "pgpfs key export", a.ID(), "pgpfs member add"), codeNotMember)

		a.Pgpfs("member", "add", m.Vault, b.Cert()).Run()
		wantEncryptedTo(t, store(t, m, "late", "late"), a, b) // the mount has been live throughout
		guest := b.Mount(m.Vault)
		wantMention(t, guest.Log(), fingerprintOfUser(t, a)) // first use shows the members
		harness.WantFile(t, guest.Path("dir/link"), "early")
		note := make([]byte, 4)
		harness.Must(t, errorOf(unix.Getxattr(guest.Path("dir"), "user.note", note)))
		wantEqual(t, "the directory's attribute", string(note), "kept")
		harness.WriteFile(t, guest.Path("reply"), "reply")
		harness.AwaitFile(t, m.Path("reply"), "reply")
		wantSound(t, guest)
	})
}

func TestMemberAddKeepsBodiesAndSignatures(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, b, vault, "by-b")
	stored := filepath.Join(vault, "by-b.gpg")
	_, before := splitMessage(t, stored)
	mtime := lstat(t, stored).Mtim

	a.Pgpfs("member", "add", vault, c.Cert()).Run()
	if _, after := splitMessage(t, stored); !bytes.Equal(after, before) {
		t.Fatal("the body was encrypted anew")
	}
	wantEqual(t, "mtime", lstat(t, stored).Mtim, mtime)
	wantEncryptedTo(t, stored, a, b, c)
	c.GPGPeer()
	c.GPG("--import", b.Cert()).Run()
	wantMention(t, c.GPG("--status-fd", "1", "--decrypt", stored).Run().Stdout, "by-b", "VALIDSIG "+fingerprintOfUser(t, b))

	wantUnchanged := freeze(t, vault)
	a.Pgpfs("member", "add", vault, c.Email).Run()
	wantUnchanged()
}

func TestMemberRemoveRevokes(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	b, _ := gnupgUser(t, "B")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, a, vault, "by-a")
	putFiles(t, b, vault, "dir/by-b")
	saved := map[string]string{}
	for _, path := range storedMessages(t, vault) {
		if saved[path] = sessionKeyOf(b, path); !opensWithSessionKey(b, path, saved[path]) {
			t.Fatal("gpg cannot use a session key")
		}
	}
	offline := forkVault(b, vault)

	a.Pgpfs("member", "remove", vault, b.Email).Run()
	wantMemberList(t, a, vault, "A")
	wantReadable(t, a, vault, "by-a", "dir/by-b")
	for path, key := range saved {
		wantEncryptedTo(t, path, a)
		if opensWithSessionKey(b, path, key) {
			t.Errorf("a saved session key still opens %s", path)
		}
	}
	a.Pgpfs("rekey", vault, "--all").Run()
	var who struct{ Signer, Author string }
	harness.Must(t, json.Unmarshal([]byte(a.Pgpfs("who", vault, "dir/by-b", "--json").Run().Stdout), &who))
	wantMention(t, who.Signer, a.Email)
	wantMention(t, who.Author, b.Email)

	// B goes on writing with its old copy, and dates a file to long before.
	putFiles(t, b, offline, "new")
	deliver(t, filepath.Join(vault, "new.gpg"), harness.ReadFile(t, filepath.Join(offline, "new.gpg")))
	b.GPG("--faked-system-time", "20200102T000000", "--ignore-time-conflict", "--ignore-valid-from", "--sign", "--encrypt",
		"--recipient-file", a.Cert(), "--output", filepath.Join(vault, "backdated.gpg")).Stdin("backdated").Run()
	wantExit(t, b.Pgpfs("cat", vault, "by-a").Fail("not a member", "removed by "+a.ID()), codeNotMember)
	a.Pgpfs("member", "remove", vault, b.Email).Fail("new", "backdated") // running it again vouches for nothing
	m := a.Mount(vault)
	for _, name := range []string{"new", "backdated"} {
		wantErrno(t, "reading "+name, errorOf(os.ReadFile(m.Path(name))), unix.EIO)
		wantEqual(t, "output", a.Pgpfs("cat", "--allow-unsigned", vault, name).Fail(b.ID(), "removed").Stdout, "")
	}

	a.Pgpfs("adopt", vault, "new", "backdated").Run()
	wantReadable(t, a, vault, "new", "backdated")
}

// The list of recipients is not signed, so a member can take itself off it.
func TestMemberRemoveDistrustsTheRecipientList(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault()
	putFiles(t, a, vault, "x")
	stored := filepath.Join(vault, "x.gpg")
	withoutB := harness.ReadFile(t, stored)
	a.Pgpfs("member", "add", vault, b.Cert()).Run()
	b.GPGPeer()
	key := sessionKeyOf(b, stored)
	deliver(t, stored, withoutB)

	a.Pgpfs("member", "remove", vault, b.Email).Run()
	if opensWithSessionKey(b, stored, key) {
		t.Fatal("a saved session key still opens the file")
	}
}

func TestMemberRemoveChangesHiddenNames(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault("--hide-names", "--member", b.Cert())
	names := []string{"top", "dir/sub/deep", strings.Repeat("d", 200) + "/" + strings.Repeat("f", 255)}
	putFiles(t, b, vault, names...)
	m := a.Mount(vault)
	harness.WantFile(t, m.Path("dir/sub/deep"), "dir/sub/deep")
	before := storedEntries(t, vault)

	a.Pgpfs("member", "remove", vault, b.Email).Run()
	after := storedEntries(t, vault)
	wantEqual(t, "stored entries", len(after), len(before))
	for _, path := range after {
		if slices.ContainsFunc(before, func(old string) bool { return filepath.Base(old) == filepath.Base(path) }) {
			t.Errorf("%s has kept its stored name", path)
		}
	}
	harness.WriteFile(t, m.Path("dir/sub/new"), "dir/sub/new")
	for _, name := range names {
		harness.AwaitFile(t, m.Path(name), name)
	}
	wantSound(t, m)
	wantReadable(t, a, vault, append(names, "dir/sub/new")...)
}

func TestLastMemberStays(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	vault := a.NewVault()
	putFiles(t, a, vault, "x")
	wantUnchanged := freeze(t, vault)
	a.Pgpfs("member", "remove", vault, a.Email).Fail("last member")
	a.Pgpfs("member", "remove", vault, "b@example.org").Fail("not a member")
	a.Pgpfs("member", "add", vault, a.NewFile("cert", "no certificate")).Fail("no OpenPGP key")
	wantUnchanged()
}

func TestRecoveryKeyReplacesALostKey(t *testing.T) {
	t.Parallel()
	a, rescuer, b := keyedUser(t, "A"), harness.NewUser(t, "R"), keyedUser(t, "B")
	file := a.Path("recovery.asc")
	vault := a.NewVault("--hide-names", "--recovery-key", file)
	wantEqual(t, "mode", lstat(t, file).Mode&0o777, 0o600)
	if list := a.Pgpfs("key", "list").Run().Stdout; strings.Contains(list, "recovery") {
		t.Fatalf("the recovery key is in the keyring:\n%s", list)
	}
	putFiles(t, a, vault, "dir/x")

	rescuer.GPG("--import", file).Run()
	wantEqual(t, "what gpg recovers", rescuer.GPG("--skip-verify", "--decrypt", storedMessages(t, vault)[0]).Run().Stdout, "dir/x")
	rescuer.Pgpfs("key", "import", file).Run()
	rescuer.Pgpfs("member", "add", vault, b.Cert()).Run()
	b.Pgpfs("member", "remove", vault, a.Email).Run()
	wantReadable(t, b, vault, "dir/x")
	wantReadable(t, rescuer, vault, "dir/x")
}

func TestPlantedFilesAreNeverWidened(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault, private := a.NewVault("--member", c.Cert(), "--allow-unsigned"), a.NewVault()
	putFiles(t, a, private, "from-another-vault")
	deliver(t, filepath.Join(vault, "from-another-vault.gpg"), harness.ReadFile(t, filepath.Join(private, "from-another-vault.gpg")))
	a.GPGPeer()
	for name, flags := range map[string][]string{"unsigned": nil, "signed-letter": {"--sign"}} {
		a.GPG("--encrypt", "--recipient-file", a.Cert(), "--output", filepath.Join(vault, name+".gpg")).Args(flags...).Stdin(name).Run()
	}
	names := []string{"from-another-vault", "unsigned", "signed-letter"}

	for _, command := range [][]string{{"member", "add", vault, b.Cert()}, {"rekey", vault, "--all"}, {"member", "remove", vault, c.Email}} {
		a.Pgpfs(command...).Fail(append(names, "pgpfs adopt")...)
		for _, name := range names {
			wantEncryptedTo(t, filepath.Join(vault, name+".gpg"), a)
		}
	}
	wantMemberList(t, a, vault, "AB")

	a.Pgpfs("adopt", vault, "unsigned").Run()
	wantEqual(t, "what B reads", b.Pgpfs("cat", vault, "unsigned").Run().Stdout, "unsigned")
	wantEncryptedTo(t, filepath.Join(vault, "signed-letter.gpg"), a)
	a.Pgpfs("adopt", vault, ".").Run()
	wantReadable(t, b, vault, names...)
	a.Pgpfs("rekey", vault).Run()
}

func TestFileWrittenOfflineIsReportedAndMended(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		a, b, c, d := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C"), keyedUser(t, "D")
		vault := a.NewVault(append([]string{"--member", b.Cert(), "--member", c.Cert()}, v.initFlags...)...)
		putFiles(t, a, vault, "dir/old")
		offline := forkVault(b, vault)
		a.Pgpfs("member", "remove", vault, c.Email).Run()
		a.Pgpfs("member", "add", vault, d.Cert()).Run()
		before := storedMessages(t, offline)
		putFiles(t, b, offline, "dir/late")
		late := slices.DeleteFunc(storedMessages(t, offline), func(path string) bool { return slices.Contains(before, path) })[0]
		arrived := filepath.Join(vault, strings.TrimPrefix(late, offline))
		deliver(t, arrived, harness.ReadFile(t, late))
		c.GPGPeer()
		key := sessionKeyOf(c, arrived)

		wantProblem(t, a, vault, "late", "pgpfs rekey")
		d.Pgpfs("rekey", vault).Fail("late") // D cannot read it
		a.Pgpfs("rekey", vault).Run()
		a.Pgpfs("fsck", vault).Run()
		wantReadable(t, d, vault, "dir/old", "dir/late")
		for _, path := range storedMessages(t, vault) {
			wantEncryptedTo(t, path, a, b, d)
			if opensWithSessionKey(c, path, key) {
				t.Errorf("C's session key still opens %s", path)
			}
		}
	})
}

// killWhen runs a command and kills it as soon as reached says so.
func killWhen(t *testing.T, command *harness.Command, reached func() bool) {
	t.Helper()
	p := command.Start()
	for !reached() {
		if p.Exited() && !reached() {
			t.Fatalf("it ended before the point of interruption: %v", p.Wait())
		}
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 200_000}, nil)
	}
	p.Kill()
}

func TestMemberChangesResume(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
		vault := a.NewVault(append([]string{"--member", b.Cert()}, v.initFlags...)...)
		byA, byB := numberedNames("a", 40), numberedNames("b", 40)
		putFiles(t, b, vault, byB...)
		ofB := storedMessages(t, vault)
		putFiles(t, a, vault, byA...)
		all := slices.Concat(byA, byB)
		// anyRewritten watches paths for a new size or name.
		anyRewritten := func(paths []string) func() bool {
			sizes := map[string]int64{}
			for _, path := range paths {
				sizes[path] = lstat(t, path).Size
			}
			return func() bool {
				return slices.ContainsFunc(paths, func(path string) bool {
					info, err := os.Stat(path)
					return err != nil || info.Size() != sizes[path]
				})
			}
		}

		add := []string{"member", "add", vault, c.Cert()}
		killWhen(t, a.Pgpfs(add...), anyRewritten(storedMessages(t, vault)))
		wantReadable(t, a, vault, all...)
		a.Pgpfs(add...).Run()
		wantReadable(t, c, vault, all...)

		// First while B's files are vouched for, then while the rest are re-encrypted.
		remove := []string{"member", "remove", vault, b.Email}
		killWhen(t, a.Pgpfs(remove...), anyRewritten(ofB))
		wantReadable(t, c, vault, all...)
		killWhen(t, a.Pgpfs(remove...), func() bool { return len(logRecords(t, vault)) == 3 })
		wantReadable(t, c, vault, all...)
		c.Pgpfs(remove...).Run() // any member can finish it
		a.Pgpfs("fsck", vault, "--repair").Run()
		wantReadable(t, a, vault, all...)
		keyOfB, paths := newestSubkey(t, b), storedMessages(t, vault)
		wantEqual(t, "stored files", len(paths), len(all))
		if slices.ContainsFunc(paths, func(path string) bool { return encryptedToKey(t, path, keyOfB) }) {
			t.Error("a file is still encrypted to B")
		}
	})
}

func TestMemberChangesBesideALiveMount(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
		vault := a.NewVault(append([]string{"--member", b.Cert()}, v.initFlags...)...)
		names := numberedNames("dir", 40)
		putFiles(t, b, vault, names...)
		m, guest := a.Mount(vault), b.Mount(vault)
		reading := openFile(t, m.Path(names[0]), os.O_RDONLY)
		writing := openFile(t, m.Path(names[1]), os.O_RDWR)
		want := map[string]string{}

		for _, command := range [][]string{{"member", "add", vault, c.Cert()}, {"member", "remove", vault, b.Email}} {
			p := a.Pgpfs(command...).Start()
			want[names[1]] = "held open across " + strings.Repeat(command[1], 9)
			writeAt(t, writing, want[names[1]], 0)
			for i := 0; i == 0 || !p.Exited(); i++ {
				name := names[2+i*7%(len(names)-2)]
				want[name] = fmt.Sprint(command[1], i)
				harness.WriteFile(t, m.Path(name), want[name])
			}
			wantExit(t, p.Wait(), 0)
		}
		wantContent(t, reading, names[0])
		harness.Must(t, reading.Close())
		harness.Must(t, writing.Close())
		if os.WriteFile(guest.Path("after"), []byte("x"), 0o644) == nil {
			t.Error("a removed member's mount saved a file")
		}
		guest.Kill()
		wantSound(t, m)

		dest := c.NewPath("export")
		c.Pgpfs("export", vault, dest).Run()
		for name, content := range want {
			harness.WantFile(t, filepath.Join(dest, name), content)
		}
		keyOfB, paths := newestSubkey(t, b), storedMessages(t, vault)
		wantEqual(t, "stored files, conflict copies included", len(paths), len(names))
		if slices.ContainsFunc(paths, func(path string) bool { return encryptedToKey(t, path, keyOfB) }) {
			t.Error("a file is still encrypted to B")
		}
	})
}

func TestMemberChangesShowInSizeOrMtime(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, a, vault, "by-a")
	putFiles(t, b, vault, "by-b")
	add, remove := []string{"member", "add", vault, c.Cert()}, []string{"member", "remove", vault, b.Email}
	// A sync tool may look only after several changes, such as a swap of members.
	sinceStart := noticeable(t, vault)
	for _, command := range [][]string{add, remove, {"rekey", vault, "--all"}, {"rekey", vault, "--all"}} {
		check := noticeable(t, vault)
		a.Pgpfs(command...).Run()
		check()
		sinceStart()
	}
}
