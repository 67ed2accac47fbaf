// Package gpgtest serves the tests that run GnuPG.
package gpgtest

import (
	"testing"

	"pgpfs/e2e/testenv"
)

// Need skips the test if GnuPG is missing, or in CI fails it.
func Need(t *testing.T) {
	t.Helper()
	testenv.Need(t, "gpg", "gpg-agent", "gpgconf")
}
