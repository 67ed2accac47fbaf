//go:build linux

package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"

	"pgpfs/e2e/internal/harness"
)

// A team is two members, each with a copy of one vault and a live mount of it.
type team struct {
	a, b *harness.Mount
	// carry brings the changes in one copy to the other.
	carry func(from, to string)
}

// A carrier sets up a tool that copies between A's vault and B's, which does
// not exist yet.
type carrier func(t *testing.T, a *harness.User, vaultA, vaultB string) (carry func(from, to string))

func carryByRsync(t *testing.T, a *harness.User, _, _ string) func(from, to string) {
	return func(from, to string) {
		t.Helper()
		a.Command("rsync", "-a", "--delete", from+"/", to).Run()
	}
}

// carryByGit converts line ends as eagerly as git can be made to.
func carryByGit(t *testing.T, a *harness.User, vaultA, vaultB string) func(from, to string) {
	a.Sh(`git config --global core.autocrlf true; git config --global core.eol crlf
		git config --global init.defaultBranch main; git config --global gc.auto 0
		git init -q "$1"; git init -q "$2"`, vaultA, vaultB).Run()
	return func(from, to string) {
		t.Helper()
		a.Sh(`git -C "$1" add -A; git -C "$1" commit -q --allow-empty -m carried
			git -C "$2" pull -q --no-rebase "$1" main`, from, to).Run()
	}
}

// newTeam has A make a vault and add B, who joins through the carrier.
func newTeam(t *testing.T, v variant, setUp carrier) team {
	t.Helper()
	a, b := v.mount(t), harness.NewUser(t, "B").WithKey()
	harness.WriteFile(t, a.Path("docs/early"), "before B joined")
	vaultB := b.NewPath("vault")
	carry := setUp(t, a.User, a.Vault, vaultB)
	carry(a.Vault, vaultB)
	b.Pgpfs("cat", vaultB, "docs/early").Fail("member")

	a.User.Pgpfs("member", "add", a.Vault, b.Cert()).Run()
	carry(a.Vault, vaultB)
	mounted := b.Mount(vaultB)
	harness.WantFile(t, mounted.Path("docs/early"), "before B joined")
	return team{a, mounted, carry}
}

func (tm team) toB() { tm.carry(tm.a.Vault, tm.b.Vault) }
func (tm team) toA() { tm.carry(tm.b.Vault, tm.a.Vault) }

func (tm team) editBothWays(t *testing.T) {
	t.Helper()
	long, large := strings.Repeat("n", 255), harness.Bytes(1, 2*miB)
	harness.WriteFile(t, tm.a.Path("docs/notes.txt"), "by A\n")
	harness.WriteFile(t, tm.a.Path("docs/large"), large)
	harness.WriteFile(t, tm.a.Path("docs", long), "long")
	harness.WriteFile(t, tm.a.Path(".git/config"), "a repository inside the vault")
	harness.Must(t, os.Symlink("notes.txt", tm.a.Path("docs/link")))
	tm.toB()
	harness.AwaitFile(t, tm.b.Path("docs/link"), "by A\n")
	harness.AwaitFile(t, tm.b.Path("docs/large"), large)
	harness.AwaitFile(t, tm.b.Path("docs", long), "long")
	harness.AwaitFile(t, tm.b.Path(".git/config"), "a repository inside the vault")

	// The new version has the size of the old, and may have its second.
	harness.WriteFile(t, tm.b.Path("docs/notes.txt"), "by B\n")
	harness.Must(t, os.Rename(tm.b.Path("docs/large"), tm.b.Path("moved")))
	harness.Must(t, os.Remove(tm.b.Path("docs", long)))
	tm.toA()
	harness.AwaitFile(t, tm.a.Path("docs/notes.txt"), "by B\n")
	harness.AwaitFile(t, tm.a.Path("moved"), large)
	awaitNames(t, tm.a.Path("docs"), "early", "link", "notes.txt")
}

// replaceB has A add C and remove B while both mounts are live.
func (tm team) replaceB(t *testing.T) {
	t.Helper()
	a, b, c := tm.a, tm.b, harness.NewUser(t, "C").WithKey()
	a.User.Pgpfs("member", "add", a.Vault, c.Cert()).Run()
	tm.toB()
	harness.WriteFile(t, b.Path("docs/last"), "B's last")
	tm.toA()
	wantEqual(t, "B's save, read by C", c.Pgpfs("cat", a.Vault, "docs/last").Run().Stdout, "B's last")

	a.User.Pgpfs("member", "remove", a.Vault, b.User.Email).Run()
	harness.AwaitFile(t, a.Path("docs/last"), "B's last")
	harness.WriteFile(t, a.Path("docs/secret"), "not for B")
	tm.toB()
	wantEqual(t, "A's save, read by C from B's copy", c.Pgpfs("cat", b.Vault, "docs/secret").Run().Stdout, "not for B")
	if _, err := os.ReadFile(b.Path("docs/secret")); err == nil {
		t.Error("B's live mount read a file that was written after the removal")
	}
	keyOfB := newGoCrypto(t, b.User)
	for _, stored := range storedEntries(t, b.Vault) {
		if filepath.Ext(stored) == ".gpg" {
			if _, err := keyOfB.decrypt(stored); !errors.Is(err, pgperrors.ErrKeyIncorrect) {
				t.Errorf("B's key on %s: got error %v, want that it does not fit", stored, err)
			}
		}
	}
	wantSound(t, a)
	c.Pgpfs("fsck", b.Vault).Run()
}

func TestShareByCopying(t *testing.T) {
	t.Parallel()
	for name, setUp := range map[string]carrier{"rsync": carryByRsync, "git": carryByGit} {
		t.Run(name, func(t *testing.T) {
			forVariants(t, nameVariants, func(t *testing.T, v variant) {
				tm := newTeam(t, v, setUp)
				tm.editBothWays(t)
				tm.replaceB(t)
			})
		})
	}
}

func TestSameDirectoryMadeOffline(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		// git stops at any file that both sides made with different content.
		tm := newTeam(t, v, carryByGit)
		dir := filepath.Join("new", strings.Repeat("n", 255))
		harness.WriteFile(t, tm.a.Path(dir, "a"), "by A")
		harness.WriteFile(t, tm.b.Path(dir, "b"), "by B")
		tm.b.User.Sh("git add -A; git commit -qm offline").In(tm.b.Vault).Run()
		tm.toB()
		tm.toA()
		for _, m := range []*harness.Mount{tm.a, tm.b} {
			harness.AwaitFile(t, m.Path(dir, "a"), "by A")
			harness.AwaitFile(t, m.Path(dir, "b"), "by B")
			wantSound(t, m)
		}
	})
}

func TestOnlyARenameIsCarried(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		tm := newTeam(t, v, carryByRsync)
		from := store(t, tm.a, "docs/x", "content")
		tm.toB()
		to := storedBy(t, tm.a.Vault, func() { harness.Must(t, os.Rename(tm.a.Path("docs/x"), tm.a.Path("y"))) })
		inB := strings.NewReplacer(tm.a.Vault, tm.b.Vault).Replace
		harness.Must(t, os.Rename(inB(from), inB(to)))
		harness.AwaitFile(t, tm.b.Path("y"), "content")
	})
}

func TestConflictInGit(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		tm := newTeam(t, v, carryByGit)
		harness.WriteFile(t, tm.a.Path("docs/early"), "by A")
		harness.WriteFile(t, tm.b.Path("docs/early"), "by B")
		// git must leave a whole message, not one with conflict markers in it.
		tm.a.User.Sh(`git -C "$1" commit -qam A; cd "$2"; git commit -qam B
			if git pull -q --no-rebase "$1" main; then exit 1; fi`, tm.a.Vault, tm.b.Vault).Run()
		tm.b.Remount()
		harness.WantFile(t, tm.b.Path("docs/early"), "by B")
		tm.b.User.Sh("git checkout -q --theirs .").In(tm.b.Vault).Run()
		harness.AwaitFile(t, tm.b.Path("docs/early"), "by A")
	})
}
