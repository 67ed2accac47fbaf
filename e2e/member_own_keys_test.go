//go:build linux

package e2e

import (
	"path/filepath"
	"testing"
	"time"

	"pgpfs/e2e/internal/harness"
)

// halfReplacedKey returns a vault with the members Old and New, both keys of one
// user, and a file x that only Old opens, as an interrupted member add leaves it.
func halfReplacedKey(t *testing.T, oldPassphrase, newPassphrase string) (a *harness.User, vault string) {
	t.Helper()
	a = harness.NewUser(t, "A")
	withOld := []string{"--passphrase-file", a.NewFile("pass", oldPassphrase)}
	a.Pgpfs("key", "generate", "Old").Args(withOld...).Run()
	vault, src := a.NewVault(withOld...), a.NewDir("source")
	harness.WriteFile(t, filepath.Join(src, "x"), "the content")
	a.Pgpfs("import", vault, src).Args(withOld...).Run()
	stored := filepath.Join(vault, "x.gpg")
	before := harness.ReadFile(t, stored)
	time.Sleep(time.Second) // keys are dated to the second, and the newest acts
	a.Pgpfs("key", "generate", "New", "--passphrase-file", a.NewFile("pass", newPassphrase)).Run()
	a.Pgpfs("member", "add", vault, "New").Args(withOld...).Run()
	deliver(t, stored, before)
	return a, vault
}

func TestEveryMemberKeyIsUnlockedAtATerminal(t *testing.T) {
	for name, answers := range map[string][]string{"one passphrase": {"new"}, "two passphrases": {"new", "old"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, vault := halfReplacedKey(t, answers[len(answers)-1], "new")
			term := cliAtTerminal(t, a.Pgpfs("member", "remove", vault, "Old"))
			for _, answer := range answers {
				term.answer(answer)
			}
			term.ends(0)
			wantOutput(t, a.Pgpfs("cat", vault, "x", "--passphrase-cmd", "echo new"), "the content")
		})
	}
}

func TestMemberRemoveWaitsForFilesOfALockedKey(t *testing.T) {
	t.Parallel()
	a, vault := halfReplacedKey(t, "old", "new")
	remove := []string{"member", "remove", vault, "Old", "--passphrase-cmd", "echo new"}
	a.Pgpfs(remove...).Fail("still a member", "locked", "pgpfs rekey")
	wantMemberList(t, a, vault, "NO")
	a.Pgpfs("rekey", vault, "--passphrase-cmd", "echo old").Run()
	a.Pgpfs(remove...).Run()
	wantOutput(t, a.Pgpfs("cat", vault, "x", "--passphrase-cmd", "echo new"), "the content")
}

func TestVaultNeedsTheSecretOfTheEncryptionSubkey(t *testing.T) {
	t.Parallel()
	maker, fingerprint := gnupgUser(t, "A")
	a, b := harness.NewUser(t, "A"), keyedUser(t, "B")
	a.Pgpfs("key", "import", "-").Stdin(editInGnuPG(maker, "--export-secret-keys", fingerprint+"!").Run().Stdout).Run()
	a.Pgpfs("key", "import", maker.Cert()).Run()
	wantNoOutput(t, a.Pgpfs("init", "vault"), keyCodeUnusable, "no secret", "pgpfs key import")

	vault := b.NewVault("--member", a.Cert())
	wantMention(t, a.Pgpfs("import", vault, a.NewDir("source")).Run().Stderr, "cannot read", "no secret")
	a.Pgpfs("key", "import", maker.SecretKey()).Run()
	wantEqual(t, "warnings", a.Pgpfs("import", vault, a.NewDir("source")).Run().Stderr, "")
}

func TestMemberAddRefusesALockedSubkeyOfOnesOwn(t *testing.T) {
	t.Parallel()
	maker, fingerprint := gnupgUser(t, "A")
	a := harness.NewUser(t, "A")
	a.Pgpfs("key", "import", maker.SecretKey()).Run()
	vault := a.NewVault()
	putFiles(t, a, vault, "x")
	a.Pgpfs("key", "passwd", "--new-passphrase-cmd", "echo ours").Run()
	editInGnuPG(maker, "--quick-add-key", fingerprint, "cv25519", "encr", "never").Run()
	copyKeyFromGnuPG(maker)
	maker.Pgpfs("key", "passwd", "--new-passphrase-cmd", "echo theirs").Run()
	a.Pgpfs("key", "import", maker.SecretKey()).Run()

	add, cat := []string{"member", "add", vault, a.Email}, []string{"cat", vault, "x"}
	ours := func(args []string) *harness.Command { return a.Pgpfs(args...).Args("--passphrase-cmd", "echo ours") }
	wantNoOutput(t, ours(add), keyCodeUnusable, "another passphrase", "pgpfs key passwd")
	wantOutput(t, ours(cat), "x")
	a.Pgpfs("key", "passwd", "--passphrase-cmd", "echo theirs", "--new-passphrase-cmd", "echo ours").Run()
	ours(add).Run()
	wantEncryptedTo(t, filepath.Join(vault, "x.gpg"), a)
	wantOutput(t, ours(cat), "x")
}

func TestRevokedMemberDoesNotLockThemselvesOut(t *testing.T) {
	t.Parallel()
	a, b, c := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault, fingerprint := a.NewVault("--member", b.Cert()), fingerprintOfUser(t, a)
	putFiles(t, a, vault, "x")
	a.Pgpfs("key", "revoke").Run()
	for _, args := range [][]string{
		{"member", "add", vault, fingerprint},
		{"member", "add", vault, c.Cert()},
		{"member", "remove", vault, b.Email},
		{"rekey", vault},
		{"adopt", vault, "x"},
	} {
		wantNoOutput(t, a.Pgpfs(args...), keyCodeUnusable, "could not read", "revoked", "another member")
	}
	wantEqual(t, "records", len(logRecords(t, vault)), 1)
	wantReadable(t, a, vault, "x")

	a.Pgpfs("key", "generate", "New", "--passphrase-cmd", "echo new").Run()
	a.Pgpfs("member", "add", vault, "New").Run()
	a.Pgpfs("member", "add", vault, fingerprint, "--passphrase-cmd", "echo new").Run()
	wantMention(t, b.Pgpfs("member", "list", vault).Run().Stderr, a.ID(), "revoked")
	wantOutput(t, a.Pgpfs("cat", vault, "x", "--passphrase-cmd", "echo new"), "x")
}

func TestOnlyMemberReplacesARevokedKey(t *testing.T) {
	for name, generate := range map[string]func(*harness.User) *harness.Command{
		"keyring": func(a *harness.User) *harness.Command { return a.Pgpfs("key", "generate", "New", "--no-passphrase") },
		"GnuPG": func(a *harness.User) *harness.Command {
			return editInGnuPG(a, "--quick-generate-key", "New", "future-default")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := keyedUser(t, "A")
			vault := a.NewVault("--hide-names")
			putFiles(t, a, vault, "x")
			a.Pgpfs("key", "revoke").Run()
			generate(a).Run()
			a.Pgpfs("member", "add", vault, "New").Run()
			if name == "GnuPG" { // a member key in the keyring acts before one in GnuPG
				a.Sh(`mv "$PGPFS_HOME"/keys/*.asc .`).Run()
			}
			a.Pgpfs("member", "remove", vault, a.Email).Run()
			wantReadable(t, a, vault, "x")
		})
	}
}
