//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func TestMemberKeyExpiresBetweenOpenAndClose(t *testing.T) {
	harness.Isolated(t, func(t *testing.T) {
		a := keyedUser(t, "A")
		b, fingerprint := gnupgUser(t, "B")
		vault := a.NewVault("--member", b.Cert())
		putFiles(t, b, vault, "by-b")
		expireIn := func(span string) string {
			editInGnuPG(b, "--quick-set-expire", fingerprint, span).Run()
			return b.NewFile("cert", b.GPG("--armor", "--export").Run().Stdout)
		}
		wantMention(t, a.Pgpfs("member", "add", vault, expireIn("10d")).Run().Stderr+a.Pgpfs("member", "list", vault).Run().Stderr, b.ID(), "expires on")

		m := a.Mount(vault)
		a.Pgpfs("member", "add", vault, expireIn("seconds=3")).Run()
		expiry := time.Now().Add(4 * time.Second)
		f := openFile(t, m.Path("by-a"), os.O_WRONLY|os.O_CREATE)
		write(t, f, "by-a")
		time.Sleep(time.Until(expiry))
		harness.Must(t, f.Close())
		m.AwaitLog(b.ID(), "expired", "pgpfs member add")
		wantReadable(t, b, vault, "by-a")
		harness.WantFile(t, m.Path("by-b"), "by-b")

		a.Pgpfs("member", "add", vault, expireIn("never")).Run()
		wantEqual(t, "warnings", a.Pgpfs("member", "list", vault).Run().Stderr, "")
	})
}

func TestMemberReplacesASubkey(t *testing.T) {
	harness.Isolated(t, func(t *testing.T) {
		a := keyedUser(t, "A")
		b, fingerprint := gnupgUser(t, "B")
		vault := a.NewVault("--member", b.Cert())
		putFiles(t, b, vault, "old")
		oldKey, m := newestSubkey(t, b), a.Mount(vault)
		stored := filepath.Join(vault, "old.gpg")
		stale := harness.ReadFile(t, stored)
		editInGnuPG(b, "--command-fd", "0", "--edit-key", fingerprint).Stdin("key 1\nrevkey\ny\n2\n\ny\nsave\n").Run()
		editInGnuPG(b, "--quick-add-key", fingerprint, "cv25519", "encr", "never").Run()
		copyKeyFromGnuPG(b)
		newKey := newestSubkey(t, b)
		wantNewKey := func(path string) {
			t.Helper()
			if !encryptedToKey(t, path, newKey) || encryptedToKey(t, path, oldKey) {
				t.Fatalf("%s is not for the new subkey alone", path)
			}
		}

		a.Pgpfs("member", "add", vault, b.Cert()).Run()
		wantNewKey(stored)
		wantNewKey(store(t, m, "new", "new"))
		deliver(t, stored, stale) // from a machine that was offline
		wantProblem(t, a, vault, "old", "pgpfs rekey")
		wantReadable(t, b, vault, "old", "new")
		a.Pgpfs("rekey", vault).Run()
		wantNewKey(stored)
		wantSound(t, m)
	})
}

func TestMemberKeyIsRevoked(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	unrevoked := b.NewFile("old", string(harness.ReadFile(t, b.Cert())))
	vault := a.NewVault("--member", unrevoked)
	putFiles(t, b, vault, "by-b")
	b.Pgpfs("key", "revoke", "--reason", "compromised", "--yes").Run()

	a.Pgpfs("member", "add", vault, b.Cert()).Run()
	a.Pgpfs("member", "add", vault, unrevoked).Run()
	wantMention(t, a.Pgpfs("member", "list", vault).Run().Stderr, b.ID(), "revoked", "pgpfs member remove")
	putFiles(t, a, vault, "by-a")
	for _, path := range storedMessages(t, vault) {
		wantEncryptedTo(t, path, a)
	}
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	wantReadable(t, a, vault, "by-a", "by-b")
	a.Pgpfs("member", "add", vault, unrevoked).Fail("revoked")
}

func TestRekeyLeavesAndListsWhatItCannotRead(t *testing.T) {
	t.Parallel()
	a, b, z := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "Z")
	vault, other := a.NewVault(), z.NewVault()
	putFiles(t, a, vault, "mine", "half-synced")
	putFiles(t, z, other, "theirs")
	unreadable := map[string][]byte{
		"theirs":      harness.ReadFile(t, filepath.Join(other, "theirs.gpg")),
		"half-synced": harness.ReadFile(t, filepath.Join(vault, "half-synced.gpg"))[:200],
	}
	for name, data := range unreadable {
		deliver(t, filepath.Join(vault, name+".gpg"), data)
	}
	for _, command := range [][]string{{"rekey", vault}, {"member", "add", vault, b.Cert()}, {"member", "remove", vault, b.Email}} {
		a.Pgpfs(command...).Fail("theirs", "half-synced")
		for name, data := range unreadable {
			harness.WantFile(t, filepath.Join(vault, name+".gpg"), data)
		}
		if command[1] == "add" {
			wantEncryptedTo(t, filepath.Join(vault, "mine.gpg"), a, b)
		}
	}
	wantEncryptedTo(t, filepath.Join(vault, "mine.gpg"), a)
}

// agentMember returns a vault of A's with files in it, and B, who was then added
// by certificate and whose key is only in gpg-agent.
func agentMember(t *testing.T, parent string, names []string) (a *harness.User, b agentUser, vault string) {
	t.Helper()
	a, b, vault = keyedUser(t, "A"), newAgentUser(t, "B"), filepath.Join(parent, "vault")
	b.Env = append(b.Env, agentDisplay)
	a.Pgpfs("init", vault, "--hide-names").Run()
	putFiles(t, a, vault, names...)
	a.Pgpfs("member", "add", vault, a.NewFile("cert", b.GPG("--armor", "--export").Run().Stdout)).Run()
	return a, b, vault
}

func TestMemberWithKeyInAgentMountsInTwoOperations(t *testing.T) {
	t.Parallel()
	names := numberedNames("dir", 20)
	a, b, vault := agentMember(t, harness.TempDir(t), names)
	before := b.operations()
	m := b.Mount(vault)
	for _, name := range names {
		harness.WantFile(t, m.Path(name), name)
	}
	stored := store(t, m, "by-b", "by-b")
	m.Unmount()
	wantEqual(t, "agent operations", b.operations()-before, 2)
	wantReadable(t, a, vault, "by-b")
	wantEqual(t, "what gpg recovers", b.GPG("--decrypt", stored).Run().Stdout, "by-b")
}

func TestMemberWithKeyInAgentMountsReadOnlyMedia(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, 8*miB)
	_, b, vault := agentMember(t, disk, []string{"x"})
	harness.Must(t, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	before := b.operations()
	m := b.Mount(vault)
	m.AwaitLog("read-only")
	harness.WantFile(t, m.Path("x"), "x")
	wantEqual(t, "agent operations", b.operations()-before, 1)
}

func TestFilesOutliveTheSigningFlagOfTheirKey(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	b, fingerprint := gnupgUser(t, "B")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, b, vault, "before")
	primaryOnly := harness.NewUser(t, "B")
	primaryOnly.Pgpfs("key", "import", b.SecretKey()).Run()
	editInGnuPG(b, "--quick-add-key", fingerprint, "ed25519", "sign", "never").Run()
	editInGnuPG(b, "--command-fd", "0", "--edit-key", fingerprint).Stdin("change-usage\nS\nQ\nsave\n").Run()
	wantEqual(t, "the key's uses", gpgField(t, b, "pub", 12), "cESC")
	copyKeyFromGnuPG(b)

	b.Pgpfs("member", "add", vault, b.Email).Run()
	putFiles(t, b, vault, "after")
	wantReadable(t, a, vault, "before", "after")
	// Other programs would refuse what the primary key signed from now on.
	primaryOnly.Pgpfs("rekey", vault).Fail("no secret for any signing key")
}
