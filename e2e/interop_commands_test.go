//go:build linux

package e2e

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

func TestSingleMessagesInEveryProfile(t *testing.T) {
	t.Parallel()
	for profile, data := range map[string]string{"gnupg": "version 1", "rfc9580": "version 2, AES-256-GCM", "pqc": "version 2, AES-256-GCM"} {
		a := harness.NewNormalUser(t, "A").WithKey("--profile", profile)
		wantOutput(t, a.Sh(`echo hello | "$PGPFS" encrypt -r "$1" --sign --armor --compress | tee message | "$PGPFS" decrypt`, a.Email), "hello\n", "Good signature")
		wantOutput(t, a.Sh(`echo hello | "$PGPFS" sign --cleartext | "$PGPFS" verify -`), "hello\n", "Good signature")
		listing := a.Pgpfs("inspect", "message").Run().Stdout
		for _, want := range []string{"recipient: ", "encrypted data: " + data, "literal data", "Good signature by " + a.ID()} {
			if !strings.Contains(listing, want) || strings.Contains(listing, "hello") {
				t.Errorf("%s: the listing lacks %q or shows plaintext:\n%s", profile, want, listing)
			}
		}
	}
}

func TestDecryptPrintsNothingFromADamagedMessage(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A").WithKey()
	plain, source, vault := string(harness.Bytes(3, 2<<20+5)), a.NewDir("source"), a.NewVault()
	harness.WriteFile(t, source+"/x", plain)
	a.Pgpfs("import", vault, source).Run()
	stored := string(harness.ReadFile(t, vault+"/x.gpg"))
	single := a.Pgpfs("encrypt", "-r", a.Email).Stdin(plain).Run().Stdout

	wantOutput(t, harness.NewUser(t, "B").Pgpfs("decrypt", vault+"/x.gpg", "--key", a.SecretKey()), plain, "Good signature")
	for _, message := range []string{stored, single} {
		wantOutput(t, a.Pgpfs("decrypt", "-").Stdin(message), plain)
		for _, at := range []int{len(message) * 3 / 4, len(message) - 1} {
			damaged := []byte(message)
			damaged[at] ^= 1
			wantNoOutput(t, a.Pgpfs("decrypt").Stdin(string(damaged)), codeCorrupt, "damaged")
			wantNoOutput(t, a.Pgpfs("decrypt").Stdin(message[:at]), codeCorrupt, "damaged")
		}
	}
}

func TestDecryptFromALongPipe(t *testing.T) {
	t.Parallel()
	a := harness.NewNormalUser(t, "A").WithKey()
	wantOutput(t, a.Sh(`head -c 35000000 /dev/zero | "$PGPFS" encrypt -r "$1" | "$PGPFS" decrypt | wc -c`, a.Email), "35000000\n")
	wantNoOutput(t, a.Sh(`"$PGPFS" decrypt </dev/zero`), codeCorrupt, "no OpenPGP data")
	if left, _ := os.ReadDir(a.Tmp); len(left) > 0 {
		t.Errorf("left in TMPDIR: %v", left)
	}
}

func TestSingleMessageMistakes(t *testing.T) {
	t.Parallel()
	a, b, c := harness.NewUser(t, "A").WithKey(), harness.NewUser(t, "B").WithKey(), harness.NewUser(t, "C")
	toB := a.NewFile("message", a.Pgpfs("encrypt", "-r", b.Cert(), "--sign").Stdin("hello").Run().Stdout)
	wantOutput(t, b.Pgpfs("decrypt", toB), "hello", "warning", "--cert")
	wantOutput(t, b.Pgpfs("decrypt", toB, "--cert", a.Cert()), "hello", "Good signature by "+a.ID())
	wantNoOutput(t, c.Pgpfs("decrypt", toB), codeNoKey, "encrypted to", "--key")

	var outside struct {
		Packets []struct {
			Name  string
			KeyID string `json:"key_id"`
		}
		Signer, Problem string
	}
	harness.Must(t, json.Unmarshal([]byte(c.Pgpfs("inspect", "--json", toB).Run().Stdout), &outside))
	if len(outside.Packets) != 2 || len(outside.Packets[0].KeyID) != 16 || outside.Signer != "" || outside.Problem == "" {
		t.Errorf("inspect without a key: %+v", outside)
	}

	password := a.NewFile("password", strings.Repeat("right ", 40))
	locked := a.NewFile("message", c.Pgpfs("encrypt", "--password-file", password).Stdin("hello").Run().Stdout)
	wantOutput(t, c.Pgpfs("decrypt", locked, "--passphrase-file", password), "hello")
	wantNoOutput(t, c.Pgpfs("decrypt", locked, "--passphrase-file", a.NewFile("password", strings.Repeat("wrong ", 40))), codePassphrase, "password is wrong")
	wantNoOutput(t, c.Pgpfs("decrypt", locked), codeNeedPassphrase, "--passphrase-file")

	wantNoOutput(t, a.Pgpfs("encrypt", toB), codeUsage, "--recipient", "--password")
	wantNoOutput(t, a.Pgpfs("encrypt", "--password", "--sign", "--passphrase-file", password, toB), codeNeedPassphrase, "--password-file")
	wantNoOutput(t, a.Pgpfs("decrypt", "--passphrase-file", "-"), codeUsage, "stdin")
	wantNoOutput(t, a.Sh(`"$PGPFS" encrypt -r "$1" "$2" >>"$2"`, a.Email, toB), codeUsage, "both the input and the output")
	wantNoOutput(t, a.Pgpfs("encrypt", "-r", a.Email, a.Home), 1, "is a directory")
	wantNoOutput(t, a.Pgpfs("decrypt", a.Cert()), codeCorrupt, "no OpenPGP message")
	wantNoOutput(t, a.Sh(`"$PGPFS" decrypt "$1" --key "$2" >/dev/full`, toB, b.SecretKey()), 1, "no space")
}
