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
