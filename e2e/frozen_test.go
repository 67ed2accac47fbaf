//go:build linux

package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// listFrozen prints all that a vault promises to keep of a tree.
const listFrozen = `export LC_ALL=C
	find . -mindepth 1 \( -type d -printf '%p %M %T@\0' -o -printf '%p %M %n %s %T@ %l\0' \) | sort -z
	find . -type f -print0 | sort -z | xargs -0 sha256sum
	getfattr -d x dir`

// TestFrozenVaultsOpenWhole holds every release to the vaults, keys and pins of the earlier ones.
func TestFrozenVaultsOpenWhole(t *testing.T) {
	t.Parallel()
	harness.Need(t, "getfattr")
	for _, name := range []string{"format1-default", "format1-hidden", "format1-rfc9580", "format1-journal", "format2-roles"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			archive, err := filepath.Abs(filepath.Join("testdata", "frozen", name+".tar.gz"))
			harness.Must(t, err)
			a := harness.NewUser(t, "A")
			dir := a.NewDir("frozen")
			a.Command("tar", "--xattrs", "--no-same-owner", "-xpf", archive).In(dir).Run()
			a.Env = append(a.Env, "PGPFS_HOME="+filepath.Join(dir, "home"))
			vault, unlock := filepath.Join(dir, "vault"), []string{"--passphrase-file", filepath.Join(dir, "passphrase")}
			journals, err := filepath.Glob(filepath.Join(vault, ".pgpfs", "work", "*.journal"))
			if err != nil || (len(journals) == 1) != strings.HasSuffix(name, "journal") {
				t.Fatalf("the archive has the journals %q: %v", journals, err)
			}

			m := a.Mount(vault, unlock...)
			want := a.Sh(listFrozen).In(filepath.Join(dir, "plain")).Run().Stdout
			if got := a.Sh(listFrozen).In(m.Dir).Run().Stdout; got != want || !strings.Contains(got, "on a directory") {
				t.Errorf("the vault shows\n%q\nwant\n%q", got, want)
			}
			a.Sh("echo more >> x").In(m.Dir).Run()
			m.Unmount()
			a.Pgpfs("fsck", vault).Args(unlock...).Run()
			if log := m.Log(); strings.Contains(log, "First use") {
				t.Errorf("the pin was not recognised:\n%s", log)
			}
			if name == "format2-roles" {
				wantFrozenRoles(t, dir)
			}
		})
	}
}

// wantFrozenRoles checks that each member of a frozen vault can do what they could.
func wantFrozenRoles(t *testing.T, dir string) {
	t.Helper()
	vault := filepath.Join(dir, "vault")
	for name, want := range map[string][2]int{"B": {0, 0}, "W": {0, 0}, "R": {0, codeRole}, "D": {codeRole, 0}, "X": {codeNotMember, codeNotMember}} {
		u := harness.NewUser(t, name)
		u.Env = append(u.Env, "PGPFS_HOME="+filepath.Join(dir, "members", name))
		wantRoles(t, u, vault, "A:admin B:admin D:drop R:reader W:writer")
		wantExit(t, u.Pgpfs("cat", vault, "by-D").Try(), want[0])
		wantExit(t, u.Pgpfs("import", vault, u.NewFile("new-by-"+name, "new")).Try(), want[1])
	}
}
