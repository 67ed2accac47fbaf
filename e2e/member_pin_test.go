//go:build linux

package e2e

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

func TestVaultReplacedByALinkIsRefused(t *testing.T) {
	for name, used := range map[string]bool{"to an unknown vault": false, "to a vault in use": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.NeedFUSE(t)
			a, z := keyedUser(t, "A"), keyedUser(t, "Z")
			vault, other, dir := a.NewVault(), z.NewVault("--member", a.Cert()), a.NewDir("mnt")
			if used {
				wantMemberList(t, a, other, "AZ")
			}
			a.Sh(`rm -r "$1"; ln -s "$2" "$1"; ln -s "$1" shortcut`, vault, other).Run()
			records := logRecords(t, other)
			for _, args := range [][]string{
				{"member", "list", vault},
				{"member", "list", "shortcut"},
				{"status", vault},
				{"import", vault, a.NewDir("source")},
				{"fsck", vault},
				{"fsck", vault, "--repair"},
				{"mount", filepath.Base(vault), dir},
				{"mount", "--init", "--hide-names", vault, dir},
			} {
				result := a.Pgpfs(args...).Try()
				if harness.Mounted(dir) {
					a.Pgpfs("unmount", dir).Run()
				}
				wantExit(t, result, codeTampered)
				wantMention(t, result.Stdout+result.Stderr, "symbolic link", "pgpfs trust "+a.Home)
			}
			if !slices.Equal(logRecords(t, other), records) {
				t.Fatal("the repair changed the other vault's log")
			}
			a.Pgpfs("trust", vault).Run()
			wantMemberList(t, a, vault, "AZ")
		})
	}
}

func TestVaultIsUsedThroughALink(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	a.Sh(`mkdir disk; ln -s disk/first link`).Run()
	link := a.Path("link")
	a.Pgpfs("init", link).Run()
	putFiles(t, a, link, "x")
	a.Sh(`mv disk/first disk/second; ln -sfn disk/second link`).Run()
	m := a.Mount(link)
	harness.WantFile(t, m.Path("x"), "x")
	wantMention(t, a.Pgpfs("status", link).Run().Stdout, a.Path("disk/second"), "serving")
	m.Unmount()
	a.Pgpfs("mount", link, a.Path("disk/second/mnt")).Fail("inside the vault")

	// link/.. is disk, so these are two vaults with two pins.
	a.Pgpfs("init", "beside").Run()
	a.Pgpfs("init", "link/../beside").Run()
	wantMemberList(t, a, "beside", "A")
	wantMemberList(t, a, "disk/beside", "A")
}

func TestPlainFolderReplacedByALinkIsRefused(t *testing.T) {
	t.Parallel()
	a, z := keyedUser(t, "A"), keyedUser(t, "Z")
	a.Pgpfs("key", "import", z.Cert()).Run()
	for dir, u := range map[string]*harness.User{"mine": a, "theirs": z} {
		harness.WriteFile(t, a.Path(dir, ".gpg-id"), u.Email)
		a.Pgpfs("trust", dir).Run()
	}
	a.Sh(`rm -r mine; ln -s theirs mine`).Run()
	a.Pgpfs("fsck", "--allow-unsigned", "mine").Fail("member list")
	a.Pgpfs("trust", "mine").Run()
	wantMemberList(t, a, "mine", "Z")
}

func TestMountInitShowsTheMembersOnFirstUse(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	m := b.Mount(a.NewVault("--hide-names", "--member", b.Cert()), "--init", "--hide-names")
	m.Remount()
	m.Unmount()
	wantMention(t, m.Log(), fingerprintOfUser(t, a))
	wantEqual(t, "notes of first use", strings.Count(m.Log(), "First use"), 1)
}
