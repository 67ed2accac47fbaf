//go:build linux

package e2e

import (
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

func TestASaveLostToDamageIsReported(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		wantExport18 := func(when string) {
			t.Helper()
			if r := m.User.Pgpfs("export", m.Vault, m.User.NewPath("out")).Try(); r.Code != 18 {
				t.Errorf("export %s: %v", when, r)
			}
		}
		for laterSaves, name := range []string{"last", "earlier"} {
			j := startJournal(t, m, name)
			before := len(harness.ReadFile(t, j.path()))
			j.edit()
			damageAt := (before + len(harness.ReadFile(t, j.path()))) / 2
			for range laterSaves {
				j.edit()
			}
			j.crash()
			harness.WriteFile(t, j.path(), flipped(harness.ReadFile(t, j.path()), damageAt))

			wantExport18("before recovery")
			m.Start()
			if r := m.User.Pgpfs("status", m.Dir).Run(); !strings.Contains(r.Stdout, "journal is damaged") {
				t.Errorf("status does not name the damage: %v", r)
			}
		}
		wantExport18("with a journal that was set aside")
	})
}
