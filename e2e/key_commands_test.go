//go:build linux

package e2e

import (
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/creack/pty"

	"pgpfs/e2e/internal/harness"
)

const keyCodeUnusable = 7

// listedKey is an entry of `key list --json`.
type listedKey struct {
	Fingerprint, Algorithm, State string
	UserID                        string `json:"user_id"`
	Expires                       *time.Time
	Secret, Protected             bool
}

func listedKeys(t *testing.T, u *harness.User) (list []listedKey) {
	t.Helper()
	harness.Must(t, json.Unmarshal([]byte(u.Pgpfs("key", "list", "--json").Run().Stdout), &list))
	return list
}

// gpgField returns a field of the first record of a type in gpg's listing.
func gpgField(t *testing.T, u *harness.User, record string, field int) string {
	t.Helper()
	for line := range strings.Lines(u.GPG("--with-colons", "--list-keys").Run().Stdout) {
		if fields := strings.Split(line, ":"); fields[0] == record {
			return fields[field-1]
		}
	}
	t.Fatalf("gpg lists no %s record", record)
	return ""
}

func TestKeyOfOursWorksInPeers(t *testing.T) {
	t.Parallel()
	a := harness.NewNormalUser(t, "A")
	pass := a.NewFile("pass", "correct hörse\n")
	a.Pgpfs("key", "generate", a.ID(), "--passphrase-file", pass).Run()
	secret, cert := a.SecretKey(), a.Cert()
	message := a.NewFile("message", a.Pgpfs("encrypt", "-r", a.Email).Stdin("hello").Run().Stdout)

	gpg := func(args ...string) *harness.Command {
		return a.GPG("--pinentry-mode", "loopback", "--passphrase-file", pass).Args(args...)
	}
	gpg("--import", secret).Run()
	wantOutput(t, gpg("--decrypt", message), "hello")
	wantOutput(t, a.Command("rnp", "--keyfile", secret, "--password", "correct hörse", "--output", "-", "--decrypt", message), "hello")
	report := a.Command("sq", "inspect", secret).Run().Stdout
	if strings.Count(report, "Secret key: Encrypted") != 2 || strings.Contains(report, "Invalid") || !strings.Contains(report, "data-at-rest") {
		t.Errorf("sq says:\n%s", report)
	}

	// The key comes back from gpg, which protects it in its own way.
	b := harness.NewUser(t, "B")
	b.Pgpfs("key", "import", "-").Stdin(gpg("--export-secret-keys").Run().Stdout).Run()
	wantOutput(t, b.Pgpfs("decrypt", message, "--passphrase-cmd", "cat "+pass), "hello")
	harness.WantFile(t, cert, b.Pgpfs("key", "export").Run().Stdout)
}

func TestKeyOfPeersIsImportedAndEdited(t *testing.T) {
	t.Parallel()
	for name, generate := range map[string]string{
		"gpg": `gpg --batch --passphrase '' --quick-generate-key "$1" rsa2048 cert 1y
			key=$(gpg --with-colons --list-keys | awk -F: '/^fpr/ { print $10 }')
			gpg --batch --passphrase '' --quick-add-key "$key" ed25519 sign 1y
			gpg --batch --passphrase '' --quick-add-key "$key" cv25519 encr 1y
			gpg --export-secret-keys > key`,
		"sq": `sq key generate --userid "$1" --export key`,
		"rnp": `mkdir -m 700 .rnp
			rnpkeys --generate-key --userid "$1" --password '' --numbits 2048
			rnpkeys --export-key --secret "$1" > key`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			harness.Need(t, name)
			maker, a := harness.NewUser(t, "A"), harness.NewUser(t, "A")
			maker.Sh(generate, a.ID()).Run()
			a.Pgpfs("key", "import", maker.Path("key")).Run()
			a.Pgpfs("key", "extend", "--expires", "2099-12-31").Run()
			time.Sleep(time.Second) // a new self-signature may be dated a second ahead
			wantEqual(t, "expiry", listedKeys(t, a)[0].Expires.Format(time.DateOnly), "2099-12-31")

			message := a.NewFile("message", a.Pgpfs("encrypt", "-r", a.Email, "--sign").Stdin("hello").Run().Stdout)
			for _, peer := range a.Peers() {
				plain, err := peer.Decrypt(message)
				harness.Must(t, err)
				wantEqual(t, peer.Name+"'s plaintext", string(plain), "hello")
			}
			wantEqual(t, "the primary key's expiry in gpg", gpgField(t, a, "pub", 7), "4102444799")
			wantEqual(t, "a subkey's expiry in gpg", gpgField(t, a, "sub", 7), "4102444799")

			a.Pgpfs("key", "revoke").Run()
			a.GPG("--import", a.Cert()).Run()
			wantEqual(t, "validity in gpg", gpgField(t, a, "pub", 2), "r")
			wantNoOutput(t, a.Pgpfs("encrypt", "-r", a.Email), keyCodeUnusable, "revoked")
			wantOutput(t, a.Pgpfs("decrypt", message), "hello")
		})
	}
}

func TestKeyFromGnuPG(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A")
	for _, id := range []string{a.ID(), "Other <xa@example.org>"} {
		a.GPG("--passphrase", "", "--quick-generate-key", id, "future-default").Run()
	}
	fingerprint := gpgField(t, a, "fpr", 10)
	wantOutput(t, a.Pgpfs("decrypt", a.NewFile("message", a.Pgpfs("encrypt", "-r", a.Email).Stdin("hello").Run().Stdout)), "hello")
	wantEqual(t, "keys in the pgpfs keyring", len(listedKeys(t, a)), 0)
	a.GPG("--passphrase", "", "--quick-generate-key", "Twin <a@example.org>", "future-default").Run()
	wantNoOutput(t, a.Pgpfs("key", "export", a.Email), codeUsage, "ambiguous", fingerprint, "Twin")

	// With the primary secret kept offline, gpg exports a stub in its place.
	a.Pgpfs("key", "import", "-").Stdin(a.GPG("--export-secret-subkeys", fingerprint).Run().Stdout).Run()
	wantNoOutput(t, a.Pgpfs("key", "revoke"), keyCodeUnusable, "offline")
	b := harness.NewUser(t, "B")
	b.GPG("--import", a.SecretKey()).Run()
	wantOutput(t, b.GPG("--decrypt").Stdin(a.Pgpfs("encrypt", "-r", fingerprint).Stdin("hello").Run().Stdout), "hello")

	prepared := filepath.Join(a.GnupgHome, "openpgp-revocs.d", fingerprint+".rev")
	a.Pgpfs("key", "import", prepared).Fail("remove the colon")
	armed := strings.Replace(string(harness.ReadFile(t, prepared)), ":-----BEGIN", "-----BEGIN", 1)
	wantNoOutput(t, b.Pgpfs("key", "import", "-").Stdin(armed), codeNoKey, "import that key first")
	a.Pgpfs("key", "import", "-").Stdin(armed).Run()
	wantEqual(t, "state", listedKeys(t, a)[0].State, "revoked")
}

func TestKeyProfiles(t *testing.T) {
	t.Parallel()
	for profile, algorithm := range map[string]string{"gnupg": "ed25519+cv25519", "rfc9580": "ed25519+x25519", "pqc": "ed25519+mlkem768-x25519"} {
		a := harness.NewUser(t, "A")
		made := a.Pgpfs("key", "generate", "just a name", "--no-passphrase", "--profile", profile).Run()
		want := listedKey{Fingerprint: strings.TrimSpace(made.Stdout), Algorithm: algorithm, State: "valid", UserID: "just a name", Secret: true}
		wantEqual(t, profile+" key", listedKeys(t, a)[0], want)
		wantEqual(t, profile+" warning", strings.Contains(made.Stderr, "GnuPG cannot read"), profile != "gnupg")
	}
}

func TestKeyCommandsWithoutATerminal(t *testing.T) {
	t.Parallel()
	a := harness.NewNormalUser(t, "A")
	a.Env = append(a.Env, "PGPFS_HOME=", "GNUPGHOME=")
	key := func(args ...string) *harness.Command { return a.Pgpfs("key").Args(args...) }
	wantOutput(t, key("list", "--json"), "[]\n")
	wantNoOutput(t, key("export"), codeNoKey, "key generate")
	wantNoOutput(t, key("export", "b@example.org"), codeNoKey, "b@example.org")
	wantNoOutput(t, key("generate", "A"), codeNeedPassphrase, "--passphrase-file", "--passphrase-cmd", "--no-passphrase")
	wantNoOutput(t, key("generate", "A", "--passphrase-file", "/dev/null"), codePassphrase, "empty")
	wantNoOutput(t, key("generate", "A", "--profile", "rsa"), codeUsage, "rfc9580")
	key("import", "-").Stdin("hello").Fail("no OpenPGP key")
	wantNames(t, a.Home) // neither a keyring nor ~/.gnupg

	notepad, plain := a.NewFile("pass", "\xff\xfeo\x00n\x00e\x00 \x00\r\x00\n\x00"), a.NewFile("pass", "one")
	fingerprint := strings.TrimSpace(key("generate", a.ID(), "--passphrase-file", notepad, "--expires", "1d").Run().Stdout)
	info, err := os.Stat(a.Path(".local/share/pgpfs/keys", fingerprint+".asc"))
	harness.Must(t, err)
	wantEqual(t, "mode", info.Mode(), 0o600)
	wantNoOutput(t, key("passwd", "--passphrase-file", plain), codeNeedPassphrase, "--new-passphrase-file")
	wantNoOutput(t, key("extend"), codeNeedPassphrase, "--passphrase-file")
	key("passwd", "--passphrase-file", plain, "--new-passphrase-cmd", "echo two").Run()
	wantNoOutput(t, key("revoke", "--passphrase-file", plain), codePassphrase, "wrong passphrase")
	key("passwd", "--passphrase-cmd", "printf two", "--no-passphrase").Run()
	key("extend").Run()
	if got := listedKeys(t, a)[0]; got.Protected || got.State != "valid" || time.Until(*got.Expires) < 700*24*time.Hour {
		t.Errorf("the key is now %+v", got)
	}
	key("extend", "--expires", "never").Run()
	key("extend").Run()
	wantEqual(t, "expiry", listedKeys(t, a)[0].Expires, nil)
}

func TestKeyCommandsOnATerminal(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A")
	typing := func(input string, args ...string) harness.Result {
		control, terminal, err := pty.Open()
		harness.Must(t, err)
		defer control.Close()
		defer terminal.Close()
		c := a.Pgpfs("key").Args(args...)
		c.Exec().Stdin, c.Exec().Stderr = terminal, terminal
		c.Exec().SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
		write(t, control, input)
		go func() { _, _ = io.Copy(io.Discard, control) }()
		return c.Try()
	}
	wantEqual(t, "generate", typing("one\ntypo\none\none\n", "generate", a.ID()).Code, 0)
	wantEqual(t, "a declined revoke", typing("\n", "revoke").Code, 1)
	wantEqual(t, "state", listedKeys(t, a)[0].State, "valid")
	wantEqual(t, "revoke", typing("y\ntypo\none\n", "revoke").Code, 0)
	wantEqual(t, "state", listedKeys(t, a)[0].State, "revoked")
}

func TestKeyUserIDCannotDriveTheTerminal(t *testing.T) {
	t.Parallel()
	a, b := harness.NewUser(t, "A"), harness.NewUser(t, "B")
	const userID = "B\x1b[2J\u202e <b@example.org>"
	b.GPG("--utf8-strings", "--passphrase", "", "--quick-generate-key", userID, "future-default").Run()
	for _, r := range []harness.Result{
		a.Pgpfs("key", "import", "-").Stdin(b.GPG("--export").Run().Stdout).Run(),
		a.Pgpfs("key", "list").Run(),
		a.Pgpfs("key", "list", "--json").Run(),
	} {
		if printed := r.Stdout + r.Stderr; strings.ContainsAny(printed, "\x1b\u202e") || !strings.Contains(printed, `\u202e`) {
			t.Errorf("printed %q", printed)
		}
	}
	wantEqual(t, "user ID", listedKeys(t, a)[0].UserID, userID)
}

func TestKeyImportLeavesNoSecretInTheClearUnnoticed(t *testing.T) {
	t.Parallel()
	maker, fingerprint := gnupgUser(t, "A")
	original := maker.SecretKey()
	editInGnuPG(maker, "--quick-add-key", fingerprint, "cv25519", "encr", "never").Run()
	copyKeyFromGnuPG(maker)
	grown, pass := maker.SecretKey(), maker.NewFile("pass", "secret")
	message := maker.NewFile("message", maker.Pgpfs("encrypt", "-r", maker.Email).Stdin("hello").Run().Stdout)

	a := harness.NewUser(t, "A")
	a.Pgpfs("key", "import", original, "--passphrase-file", pass).Run()
	wantMention(t, a.Pgpfs("key", "import", grown).Run().Stderr, "no passphrase", "pgpfs key passwd")
	wantEqual(t, "protected", listedKeys(t, a)[0].Protected, false)
	mixed := a.SecretKey()
	maker.Pgpfs("key", "passwd", "--new-passphrase-file", pass).Run()

	for name, files := range map[string][]string{
		"the same key again":     {grown, grown},
		"a protected copy":       {grown, maker.SecretKey()},
		"a copy without subkey":  {grown, original},
		"a partly protected key": {maker.Cert(), mixed},
	} {
		t.Run(name, func(t *testing.T) {
			b := harness.NewUser(t, "A")
			b.Pgpfs("key", "import", files[0]).Run()
			said := b.Pgpfs("key", "import", files[1], "--passphrase-file", pass).Run().Stderr
			wantEqual(t, "the report", said, "Updated secret key "+a.ID()+" ("+fingerprint+")\n")
			wantEqual(t, "protected", listedKeys(t, b)[0].Protected, true)
			wantOutput(t, b.Pgpfs("decrypt", message, "--passphrase-file", pass), "hello")
		})
	}
}

func TestKeyExtendShortensNoPartOfAKey(t *testing.T) {
	for name, c := range map[string]struct{ primary, subkey, lasting string }{
		"primary never expires": {"never", "10d", "pub"},
		"primary lasts longer":  {"9y", "10d", "pub"},
		"subkey lasts longer":   {"10d", "9y", "sub"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b := harness.NewUser(t, "A"), harness.NewUser(t, "B")
			editInGnuPG(a, "--quick-generate-key", a.ID(), "ed25519", "default", c.primary).Run()
			editInGnuPG(a, "--quick-add-key", gpgField(t, a, "fpr", 10), "cv25519", "encr", c.subkey).Run()
			copyKeyFromGnuPG(a)
			a.Pgpfs("key", "extend").Run()
			time.Sleep(time.Second) // a new self-signature may be dated a second ahead
			b.GPG("--import", a.Cert()).Run()
			wantEqual(t, "the later expiry", gpgField(t, b, c.lasting, 7), gpgField(t, a, c.lasting, 7))
			if left := time.Until(*listedKeys(t, a)[0].Expires); left < 700*24*time.Hour {
				t.Errorf("the key has %v left", left)
			}
		})
	}
}
