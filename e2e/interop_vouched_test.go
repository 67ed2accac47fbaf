//go:build linux

package e2e

import (
	"path/filepath"
	"testing"

	"pgpfs/e2e/internal/harness"
)

func TestRecoveryRecipeChecksVouchedFiles(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, b, vault, "by-b")
	a.Pgpfs("member", "remove", vault, b.Email).Run()
	a.GPGPeer()

	stored := filepath.Join(vault, "by-b.gpg")
	wantEqual(t, "content", a.GPG("--decrypt", stored).Fail("No public key").Stdout, "by-b")
	wantEqual(t, "content", a.GPG("--skip-verify", "--decrypt", stored).Run().Stdout, "by-b")

	_, script := recipeFromManual(t)
	dest := a.NewPath("recovered")
	a.Command("sh", a.NewFile("recover", script), vault, dest).Run()
	harness.WantFile(t, filepath.Join(dest, "by-b"), "by-b")
	wantMention(t, a.GPG("--decrypt", stored).Run().Stderr, `Good signature from "pgpfs delegate of `+fingerprintOfUser(t, a))
}
