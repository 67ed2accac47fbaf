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
