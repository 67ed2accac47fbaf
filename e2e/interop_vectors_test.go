//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// publicVectors returns the folders of messages that other implementations
// wrote. They are other people's, and so are kept outside this repository.
func publicVectors(t *testing.T) []string {
	t.Helper()
	root, err := filepath.Abs("../../shared/vectors")
	harness.Must(t, err)
	if _, err := os.Stat(root); err != nil {
		t.Skipf("the public test vectors are absent: %v", err)
	}
	messages, _ := filepath.Glob(root + "/*/message")
	if len(messages) == 0 {
		t.Fatalf("no vectors in %s", root)
	}
	for i, message := range messages {
		messages[i] = filepath.Dir(message)
	}
	return messages
}

func TestPublicVectors(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A")
	for _, dir := range publicVectors(t) {
		decrypt := a.Pgpfs("decrypt", dir+"/message")
		for file, flag := range map[string]string{"key": "--key", "passphrase": "--passphrase-file"} {
			if _, err := os.Stat(filepath.Join(dir, file)); err == nil {
				decrypt.Args(flag, filepath.Join(dir, file))
			}
		}
		if r := decrypt.Try(); r.Code != 0 || r.Stdout != string(harness.ReadFile(t, dir+"/plain")) {
			t.Errorf("%s: %v", dir, r)
		}
	}
	if _, err := os.Stat(a.PgpfsHome); err == nil {
		t.Error("decrypt created the pgpfs home")
	}
}
