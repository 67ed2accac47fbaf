//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

const twoLines = "one\ntwo\n"

// fromGnuPG24 gives u a copy of a file that GnuPG 2.4 made.
func fromGnuPG24(t *testing.T, u *harness.User, name string) string {
	return u.NewFile(name, string(harness.ReadFile(t, filepath.Join("testdata/gnupg-2.4", name))))
}

func TestCurve448KeysOfGnuPG(t *testing.T) {
	t.Parallel()
	u := harness.NewUser(t, "A")
	file := func(name string) string { return fromGnuPG24(t, u, name) }
	password := u.NewFile("password", "pw")
	u.Pgpfs("key", "import", file("curve448.key")).Run()
	wantMention(t, u.Pgpfs("key", "list").Run().Stdout, "ed448+cv448", "valid")

	wantOutput(t, u.Pgpfs("decrypt", file("curve448-camellia.asc")), twoLines, "Good signature by E")
	wantOutput(t, u.Pgpfs("verify", file("curve448-cleartext.asc")), twoLines)
	u.Pgpfs("verify", file("curve448-detached.asc"), u.NewFile("text", twoLines)).Run()
	u.Pgpfs("verify", file("curve448-detached.asc"), u.NewFile("text", "other")).Fail("bad signature")
	wantOutput(t, u.Pgpfs("decrypt", "--key", file("subkeys448.key"), "--passphrase-file", password, file("subkeys448-message.asc")),
		twoLines, "Good signature by M")

	ours := u.Pgpfs("encrypt", "-r", "e@example.org", "--sign").Stdin(twoLines).Run().Stdout
	u.Pgpfs("key", "extend", "--expires", "2100-01-01").Run()
	u.Pgpfs("key", "passwd", "--new-passphrase-file", password).Run()
	for _, message := range []string{file("curve448-message.asc"), u.NewFile("message", ours)} {
		wantOutput(t, u.Pgpfs("decrypt", "--passphrase-file", password, message), twoLines, "Good signature by E")
	}
	u.Pgpfs("decrypt", "--passphrase-file", u.NewFile("password", "wrong"), file("curve448-message.asc")).Fail("passphrase")
}

func TestVersion5KeysAndVaults(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	vault := a.NewVault()
	version5, mixed := fromGnuPG24(t, a, "curve448.key"), fromGnuPG24(t, a, "subkeys448.key")
	a.Pgpfs("member", "add", vault, version5).Fail("version 5", "pgpfs key generate")
	a.Pgpfs("init", a.NewPath("vault"), "--member", version5).Fail("version 5", "pgpfs key generate")
	if records := logRecords(t, vault); len(records) != 1 {
		t.Errorf("the log has %d records", len(records))
	}

	// A key with ordinary subkeys as well joins with those.
	a.Pgpfs("member", "add", vault, mixed).Run()
	wantMention(t, a.Pgpfs("member", "add", vault, fromGnuPG24(t, a, "adsk.asc")).Run().Stderr, "ADSK")
	putFiles(t, a, vault, "file")
	const cv25519, cv448 = 0xF8677405E41C7DF9, 0xC714A950D537E5A9
	if stored := filepath.Join(vault, "file.gpg"); !encryptedToKey(t, stored, cv25519) || encryptedToKey(t, stored, cv448) {
		t.Error("the file is not encrypted to the ordinary subkey alone")
	}
	records := len(logRecords(t, vault))
	if a.Pgpfs("member", "add", vault, mixed).Run(); len(logRecords(t, vault)) != records {
		t.Error("adding the same certificate again made a record")
	}

	a.Pgpfs("key", "import", version5).Run()
	members := a.Pgpfs("member", "list", vault).Run().Stdout
	if a.Program = os.Getenv("PGPFS_TEST_RELEASE"); a.Program != "" {
		wantOutput(t, a.Pgpfs("member", "list", vault), members)
		wantReadable(t, a, vault, "file")
	}
}

func TestSecretKeysUnderOldCiphers(t *testing.T) {
	t.Parallel()
	for _, cipher := range []string{"CAMELLIA192", "IDEA", "BLOWFISH", "TWOFISH"} {
		u := harness.NewUser(t, "A")
		home, password := u.NewDir("rnp"), u.NewFile("password", "pw")
		u.Command("rnpkeys", "--homedir", home, "--generate-key", "--userid", u.ID(), "--numbits", "1024",
			"--cipher", cipher, "--password", "pw", "--s2k-iterations", "65536").Run()
		message := u.NewFile("message", u.Command("rnp", "--homedir", home, "--encrypt", "-r", u.Email).Stdin(twoLines).Run().Stdout)
		u.Pgpfs("key", "import", home+"/secring.gpg").Run()
		wantMention(t, u.Pgpfs("key", "list").Run().Stdout, " protected")
		wantNoOutput(t, u.Pgpfs("decrypt", "--passphrase-file", u.NewFile("password", "wrong"), message), codePassphrase)
		wantOutput(t, u.Pgpfs("decrypt", "--passphrase-file", password, message), twoLines)

		u.Pgpfs("key", "passwd", "--passphrase-file", password, "--no-passphrase").Run()
		wantOutput(t, u.Pgpfs("decrypt", message), twoLines)
		if files, _ := filepath.Glob(u.PgpfsHome + "/keys/*"); len(files) != 2 { // the key and the lock
			t.Errorf("%s: the keyring holds %q", cipher, files)
		}
	}
}

func TestRevocationByADesignatedRevoker(t *testing.T) {
	t.Parallel()
	b, revoked := gnupgUser(t, "B")
	r, revoker := gnupgUser(t, "R")
	export := func(u *harness.User, fingerprint string) string {
		return u.NewFile("cert", u.GPG("--armor", "--export", fingerprint).Run().Stdout)
	}
	revokerCert := export(r, revoker)
	b.GPG("--import", revokerCert).Run()
	b.GPG("--command-fd", "0", "--edit-key", revoked).Stdin("addrevoker\n" + revoker + "\ny\nsave\n").Run()
	before := export(b, revoked)
	r.GPG("--import", before).Run()
	revocation := r.NewFile("revocation",
		r.GPG("--no-batch", "--no-tty", "--command-fd", "0", "--armor", "--desig-revoke", revoked).Stdin("y\n1\n\ny\n").Run().Stdout)

	a := keyedUser(t, "A")
	vault := a.NewVault("--member", before)
	a.Pgpfs("key", "import", before).Run()
	for _, c := range []*harness.Command{
		a.Pgpfs("key", "import", revocation), a.Pgpfs("encrypt", "-r", b.Email).Stdin(twoLines), a.Pgpfs("member", "add", vault, b.Email),
		a.Pgpfs("verify", b.NewFile("signed", b.GPG("--clearsign").Stdin(twoLines).Run().Stdout)),
	} {
		wantMention(t, c.Run().Stderr, "may be revoked", revoker)
	}

	// The revoker's certificate may be among the members, in GnuPG's keyring or in ours.
	withRevoker := a.NewVault("--member", b.Email)
	a.Pgpfs("member", "add", withRevoker, revokerCert).Run()
	putFiles(t, a, withRevoker, "file")
	if encryptedToKey(t, filepath.Join(withRevoker, "file.gpg"), newestSubkey(t, b)) {
		t.Error("a file is encrypted to a key that a member has revoked")
	}
	a.GPG("--import", revokerCert).Run()
	a.Pgpfs("encrypt", "-r", b.Email).Stdin(twoLines).Fail("is revoked")
	a.Pgpfs("key", "import", revokerCert).Run()
	wantMention(t, a.Pgpfs("key", "list").Run().Stdout, " revoked ")
	putFiles(t, a, vault, "file")
	wantEncryptedTo(t, filepath.Join(vault, "file.gpg"), a)
	wantMention(t, a.Pgpfs("member", "list", vault).Run().Stdout, revoked)
}

func TestTextAsMailProgramsLeaveIt(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	for command, text := range map[string]string{
		"decrypt": k.gpg("--armor", "--encrypt", "-r", k.Email).Stdin(twoLines).Run().Stdout,
		"verify":  k.gpg("--clearsign").Stdin(twoLines).Run().Stdout,
	} {
		for _, saved := range []string{strings.ReplaceAll(text, "\n", "\r"), strings.ReplaceAll("B wrote:\n"+text, "\n", "\r\n> ")} {
			wantOutput(t, k.Pgpfs(command, k.NewFile("mail", saved)), twoLines)
		}
	}

	text := k.NewFile("text", "one\r\r\r\n\rtwo\r\nthree\r")
	signature := k.save(k.gpg("--detach-sign", "--textmode", text))
	k.Pgpfs("verify", signature, text).Run()
	k.Pgpfs("verify", signature, k.NewFile("text", "one\ntwo\nthree")).Fail("bad signature")
}
