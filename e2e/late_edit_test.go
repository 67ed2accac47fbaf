//go:build linux

package e2e

import (
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// A member is removed, which changes every hidden name, while a copy of the
// vault is edited elsewhere. Then the copy's files arrive under their old names.
func TestLateEditUnderAnOldNameIsNoConflict(t *testing.T) {
	long := strings.Repeat("l", 200)
	for _, by := range []string{"mount", "rekey"} {
		t.Run(by, func(t *testing.T) {
			forVariants(t, []variant{hiddenNames}, func(t *testing.T, v variant) {
				m := v.mount(t)
				a, b := m.User, harness.NewUser(t, "B").WithKey()
				a.Pgpfs("member", "add", m.Vault, b.Cert()).Run()
				a.Sh(`mkdir -p d/e; for f in late same here before after d/e/late d/same $1; do echo 0 > $f; done`, long).In(m.Dir).Run()
				elsewhere := a.NewPath("elsewhere")
				a.Command("cp", "-a", m.Vault, elsewhere).Run()

				other := a.Mount(elsewhere)
				a.Sh(`for f in late before after d/e/late $1; do echo 1 > $f; echo late >> $f; done`, long).In(other.Dir).Run()
				other.Unmount()
				a.Sh(`echo ours > before; "$PGPFS" member remove "$1" b@example.org; echo ours > after; echo ours > here`, m.Vault).In(m.Dir).Run()
				m.Unmount()
				a.Sh(`rm -r "$1/.pgpfs"; cp -a "$1/." "$2"`, elsewhere, m.Vault).Run()

				const late = "1\nlate\n"
				wantEqual(t, "cat", a.Pgpfs("cat", m.Vault, "late").Run().Stdout, late)
				if by == "rekey" {
					a.Pgpfs("rekey", m.Vault).Run()
				}
				m.Start()
				for name, want := range map[string]string{"late": late, long: late, "d/e/late": late, "same": "0\n", "d/same": "0\n", "here": "ours\n"} {
					harness.WantFile(t, m.Path(name), want)
				}
				conflicts := a.Sh(`for f in $(find . -name '*conflict*' | sort); do echo ${f%.conflict*} $(cat ${f%.conflict*} $f); done`).In(m.Dir).Run()
				wantEqual(t, "conflicts", conflicts.Stdout, "./after ours 1 late\n./before ours 1 late\n")
				a.Pgpfs("rekey", m.Vault).Run()
				wantSound(t, m)
			})
		})
	}
}

func TestLateEditThatReplacesTheFileIsNoConflict(t *testing.T) {
	forVariants(t, []variant{hiddenNames}, func(t *testing.T, v variant) {
		m := v.mount(t)
		a, b := m.User, harness.NewUser(t, "B").WithKey()
		a.Pgpfs("member", "add", m.Vault, b.Cert()).Run()
		a.Sh(`for f in renamed open backup swapped removed both; do echo 0 > $f; done`).In(m.Dir).Run()
		elsewhere := a.NewPath("elsewhere")
		a.Command("cp", "-a", m.Vault, elsewhere).Run()

		other := a.Mount(elsewhere)
		a.Sh(`cat * >/dev/null
			sed -i s/0/1/ renamed both; sed -i s/1/late/ renamed both
			{ echo late; mv new open; } >new
			mv backup backup~; echo late >backup; rm backup~
			echo late >new; mv swapped swapped~; mv new swapped; rm swapped~
			rm removed; echo late >removed`).In(other.Dir).Run()
		other.Unmount()
		a.Sh(`sed -i s/0/ours/ both; "$PGPFS" member remove "$1" b@example.org`, m.Vault).In(m.Dir).Run()
		m.Unmount()
		a.Sh(`rm -r "$1/.pgpfs"; cp -a "$1/." "$2"`, elsewhere, m.Vault).Run()

		m.Start()
		for _, name := range []string{"renamed", "open", "backup", "swapped", "removed"} {
			harness.WantFile(t, m.Path(name), "late\n")
		}
		wantEqual(t, "names", a.Sh(`ls | sed 's/conflict.*//'`).In(m.Dir).Run().Stdout, "backup\nboth\nboth.\nopen\nremoved\nrenamed\nswapped\n")
		wantEqual(t, "the conflict", a.Sh(`cat both*`).In(m.Dir).Run().Stdout, "ours\nlate\n")
	})
}

func TestRenameOverAFileKeepsTimesAndAuthor(t *testing.T) {
	harness.Isolated(t, func(t *testing.T) {
		a, b := keyedUser(t, "A"), keyedUser(t, "B")
		vault := a.NewVault("--hide-names", "--member", b.Cert())
		putFiles(t, b, vault, "theirs")
		m := a.Mount(vault)
		a.Sh(`echo 0 >x; echo 0 >y; echo 1 >new; touch -d @86400 new; chmod 640 new; mv new x; mv theirs y`).In(m.Dir).Run()
		m.Remount()
		wantEqual(t, "x", a.Sh(`stat -c '%Y %a' x; cat x`).In(m.Dir).Run().Stdout, "86400 640\n1\n")
		wantMention(t, a.Pgpfs("who", vault, "y").Run().Stdout, "signed by:    B")
	})
}
