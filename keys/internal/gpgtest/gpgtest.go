// Package gpgtest serves the tests that run GnuPG.
package gpgtest

import (
	"os"
	"os/exec"
	"testing"
)

// Need skips the test if GnuPG is missing, or in CI fails it.
func Need(t *testing.T) {
	t.Helper()
	if _, err := exec.LookPath("gpg"); err != nil {
		giveUp := t.Skipf
		if os.Getenv("CI") != "" {
			giveUp = t.Fatalf
		}
		giveUp("%v; install the package gnupg", err)
	}
}
