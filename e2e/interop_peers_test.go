//go:build linux

package e2e

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgpfs/e2e/internal/harness"
)

// The exit codes that the single-message commands are expected to give.
const (
	codeUsage          = 2
	codePassphrase     = 3
	codeNeedPassphrase = 4
	codeNoKey          = 5
	codeCorrupt        = 11
	codeUnsigned       = 12
	codeUnsupported    = 13
)

// interopKey is one unprotected key that gpg, sq, rnp and pgpfs can all use.
type interopKey struct {
	*harness.User
	secret, cert string
	oldSQ        bool // flags were renamed in sq 0.28
}

func newInteropKey(u *harness.User, secret, cert string) *interopKey {
	u.GPG("--import", secret).Run()
	old := strings.Contains(u.Command("sq", "decrypt", "--help").Run().Stdout, "--signer-cert ")
	return &interopKey{u, secret, cert, old}
}

// interopKeyByPgpfs also leaves the key in the user's pgpfs keyring.
func interopKeyByPgpfs(t *testing.T) *interopKey {
	u := harness.NewUser(t, "A").WithKey()
	return newInteropKey(u, u.SecretKey(), u.Cert())
}

// interopKeyByGPG makes a key in a GnuPG home that pgpfs is not told of.
func interopKeyByGPG(t *testing.T, primary, subkey string, flags ...string) *interopKey {
	u := harness.NewUser(t, "A")
	made := u.GPG(flags...).Args("--status-fd", "1", "--passphrase", "", "--quick-generate-key", u.ID(), primary, "sign", "never").Run()
	fingerprint := regexp.MustCompile(`KEY_CREATED . (\w+)`).FindStringSubmatch(made.Stdout)[1]
	u.GPG("--passphrase", "", "--quick-add-key", fingerprint, subkey, "encr").Run()
	return newInteropKey(u, u.NewFile("secret", u.GPG("--export-secret-keys").Run().Stdout), u.NewFile("cert", u.GPG("--export").Run().Stdout))
}

func (k *interopKey) gpg(args ...string) *harness.Command {
	return k.GPG("--output", "-").Args(args...)
}

func (k *interopKey) rnp(args ...string) *harness.Command {
	return k.Command("rnp", "--keyfile", k.secret, "--output", "-").Args(args...)
}

func (k *interopKey) sq(args ...string) *harness.Command {
	args = slices.Clone(args)
	for i, arg := range args {
		if !k.oldSQ {
			args[i] = regexp.MustCompile(`^(--recipient|--signer)-(cert|key)$`).ReplaceAllString(arg, "$1-file")
		}
	}
	return k.Command("sq", args...)
}

// save runs a command and returns a file that holds its output.
func (k *interopKey) save(c *harness.Command) string { return k.NewFile("output", c.Run().Stdout) }

// wantOutput runs a command that must print want, and each of notes on stderr.
func wantOutput(t *testing.T, c *harness.Command, want string, notes ...string) {
	t.Helper()
	r := c.Try()
	if err := harness.Same([]byte(r.Stdout), []byte(want)); err != nil || r.Code != 0 {
		t.Errorf("%v: exit code %d, output: %v\n%s", c, r.Code, err, r.Stderr)
	}
	for _, note := range notes {
		if !strings.Contains(r.Stderr, note) {
			t.Errorf("%v: stderr lacks %q:\n%s", c, note, r.Stderr)
		}
	}
}

// wantNoOutput runs a command that must fail with code, print nothing and say why.
func wantNoOutput(t *testing.T, c *harness.Command, code int, phrases ...string) {
	t.Helper()
	if r := c.Fail(phrases...); r.Code != code || r.Stdout != "" {
		t.Errorf("%v: exit code %d, want %d; %d bytes of output\n%s", c, r.Code, code, len(r.Stdout), r.Stderr)
	}
}

func TestInteropKeyTypes(t *testing.T) {
	t.Parallel()
	byGPG := func(primary, subkey string) func(*testing.T) *interopKey {
		return func(t *testing.T) *interopKey { return interopKeyByGPG(t, primary, subkey) }
	}
	for name, c := range map[string]struct {
		make func(*testing.T) *interopKey
		noSQ bool // Sequoia lacks or rejects the algorithm
	}{
		"pgpfs":       {make: interopKeyByPgpfs},
		"Curve25519":  {make: byGPG("ed25519", "cv25519")},
		"RSA":         {make: byGPG("rsa2048", "rsa2048")},
		"P-256":       {make: byGPG("nistp256", "nistp256")},
		"P-384":       {make: byGPG("nistp384", "nistp384")},
		"P-521":       {make: byGPG("nistp521", "nistp521")},
		"Brainpool":   {make: byGPG("brainpoolP256r1", "brainpoolP512r1"), noSQ: true},
		"DSA-ElGamal": {make: byGPG("dsa2048", "elg1024"), noSQ: true},
		"Sequoia": {make: func(t *testing.T) *interopKey {
			u := harness.NewUser(t, "A")
			secret := u.NewPath("secret")
			u.Command("sq", "key", "generate", "--userid", u.ID(), "--export", secret).Run()
			return newInteropKey(u, secret, u.NewFile("cert", u.Command("sq", "key", "extract-cert", secret).Run().Stdout))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			k := c.make(t)
			plain := string(harness.Bytes(1, 70_000))
			file := k.NewFile("plain", plain)

			ours := k.save(k.Pgpfs("encrypt", "-r", k.cert, "--sign", "--key", k.secret, file))
			wantOutput(t, k.gpg("--decrypt", ours), plain, "Good signature")
			wantOutput(t, k.rnp("--decrypt", ours), plain, "Good signature")
			theirs := []*harness.Command{
				k.gpg("--encrypt", "--sign", "-r", k.Email, file),
				k.gpg("--encrypt", "--sign", "-R", k.Email, "--cipher-algo", "TWOFISH", file),
				k.rnp("--encrypt", "--sign", "-r", k.Email, file),
			}
			if !c.noSQ {
				wantOutput(t, k.sq("decrypt", "--recipient-key", k.secret, "--signer-cert", k.cert, "--signatures", "1", ours), plain)
				theirs = append(theirs, k.sq("encrypt", "--recipient-cert", k.cert, "--signer-key", k.secret, file))
			}
			for _, write := range theirs {
				wantOutput(t, k.Pgpfs("decrypt", "--key", k.secret, k.save(write)), plain, "Good signature by "+k.ID())
			}
		})
	}
}

func TestInteropReadsPeersOptions(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	plain := strings.Repeat("a line of text\r\n", 2000) + string(harness.Bytes(2, 300_000))
	file, password := k.NewFile("plain", plain), k.NewFile("password", "open sesame\n")
	second := harness.NewUser(t, "B").WithKey()
	k.GPG("--import", second.SecretKey()).Run()

	var writers []*harness.Command
	for _, flags := range []string{
		"--cipher-algo 3DES -z 0", "--cipher-algo CAST5 --compress-algo zip", "--cipher-algo BLOWFISH --compress-algo bzip2",
		"--cipher-algo AES192 --armor --comment hello --digest-algo SHA224", "--cipher-algo AES --throw-keyids -r b@example.org",
		"-u b@example.org --digest-algo SHA384",
		"--cipher-algo IDEA", "--cipher-algo CAMELLIA128", "--cipher-algo CAMELLIA192", "--cipher-algo CAMELLIA256 --throw-keyids",
	} {
		writers = append(writers, k.gpg(strings.Fields(flags)...).Args("-u", k.Email, "-r", k.Email, "--encrypt", "--sign", file))
	}
	for _, flags := range []string{"--aead=ocb", "--aead=eax --aead-chunk-bits 0 -z 0", "--aead=ocb --cipher twofish --bzip", "--armor --zlib", "--aead=ocb --cipher camellia256"} {
		writers = append(writers, k.rnp(strings.Fields(flags)...).Args("-r", k.Email, "--encrypt", "--sign", file))
	}
	for _, compression := range []string{"none", "pad", "bzip2"} {
		writers = append(writers, k.sq("encrypt", "--compression", compression, "--recipient-cert", k.cert, "--signer-key", k.secret, file))
	}
	for _, write := range writers {
		// Without GnuPG's home, the second recipient and signer is a stranger.
		wantOutput(t, k.Pgpfs("decrypt", k.save(write)).Env("GNUPGHOME="+k.Path("none")), plain, "Good signature by "+k.ID())
	}

	writers = nil
	for _, flags := range []string{
		"--s2k-mode 0 --s2k-digest-algo MD5", "--s2k-mode 1 --s2k-digest-algo RIPEMD160 --cipher-algo TWOFISH",
		"--s2k-digest-algo SHA512 --cipher-algo 3DES", "--encrypt -r b@example.org --cipher-algo CAST5 --s2k-cipher-algo CAST5",
		"--cipher-algo IDEA", "--encrypt -r b@example.org --cipher-algo CAMELLIA192 --s2k-cipher-algo CAMELLIA192",
	} {
		writers = append(writers, k.gpg(strings.Fields(flags)...).Args("--s2k-count", "65536", "--passphrase-file", password, "--symmetric", file))
	}
	for _, aead := range []string{"--aead=eax", "--aead=ocb"} {
		writers = append(writers, k.rnp("--symmetric", aead, "--password", "open sesame", file))
	}
	for _, write := range writers {
		wantOutput(t, k.Pgpfs("decrypt", "--key", k.secret, "--passphrase-file", password, k.save(write)), plain)
	}

	text := k.gpg("--textmode", "--sign", "--encrypt", "-u", k.Email, "-r", k.Email).Stdin("one \ntwo\n")
	wantOutput(t, k.Pgpfs("decrypt", k.save(text)), "one \r\ntwo\r\n", "Good signature")
}

func TestInteropRefusalsNameTheirCause(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	password := k.NewFile("password", "pw")
	for flags, want := range map[string]string{
		"--encrypt --rfc2440 --cipher-algo CAST5": "no integrity protection",
		"--sign": "not encrypted",
	} {
		message := k.save(k.gpg(strings.Fields(flags)...).Args("-r", k.Email, "--passphrase-file", password, "--s2k-count", "65536").Stdin("secret"))
		wantNoOutput(t, k.Pgpfs("decrypt", "--passphrase-file", password, message), codeUnsupported, want)
	}
	wantNoOutput(t, k.Pgpfs("decrypt", k.save(k.rnp("--encrypt", "--cipher", "SM4", "-r", k.Email).Stdin("secret"))), codeUnsupported, "SM4")
	weak := k.save(k.gpg("--encrypt", "--sign", "--digest-algo", "RIPEMD160", "-r", k.Email).Stdin("secret"))
	wantOutput(t, k.Pgpfs("decrypt", weak), "secret")
}

func TestInteropPeersReadOurOptions(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	password := k.NewFile("password", "a password that is long enough to hash quickly\n")
	for _, plain := range []string{"", strings.Repeat("text\n", 40_000)} {
		for _, flags := range []string{"", "--armor --sign", "--compress --sign"} {
			ours := k.save(k.Pgpfs("encrypt", "-r", k.Email).Args(strings.Fields(flags)...).Stdin(plain))
			wantOutput(t, k.gpg("--decrypt", ours), plain)
			wantOutput(t, k.rnp("--decrypt", ours), plain)
			sq := []string{"decrypt", "--recipient-key", k.secret, ours}
			if strings.Contains(flags, "--sign") {
				sq = append(sq, "--signer-cert", k.cert)
			}
			wantOutput(t, k.sq(sq...), plain)
		}
	}
	ours := k.save(k.Pgpfs("encrypt", "--password", "--passphrase-file", password).Stdin("hello"))
	wantOutput(t, k.gpg("--passphrase-file", password, "--decrypt", ours), "hello")
	wantOutput(t, k.rnp("--password", "a password that is long enough to hash quickly", "--decrypt", ours), "hello")
}

func TestInteropHonoursPreferences(t *testing.T) {
	t.Parallel()
	k := interopKeyByGPG(t, "ed25519", "cv25519", "--default-preference-list", "CAMELLIA256 AES192 SHA512 ZIP")
	ours := k.save(k.Pgpfs("encrypt", "-r", k.cert, "--compress", "--key", k.secret).Stdin("hello"))
	wantOutput(t, k.gpg("--verbose", "--decrypt", ours), "hello", "AES192", "SHA512")
	if r := k.GPG("--list-packets", ours).Run(); !strings.Contains(r.Stdout, "compressed packet: algo=1") {
		t.Errorf("not compressed with ZIP: %v", r)
	}
}

func TestInteropSignatures(t *testing.T) {
	t.Parallel()
	k := interopKeyByPgpfs(t)
	const text = "- a list\n\nFrom here on, é\n"
	file, other := k.NewFile("text", text), k.NewFile("other", text+"!")

	for _, ours := range []string{k.save(k.Pgpfs("sign", file)), k.save(k.Pgpfs("sign", "--armor").Stdin(text))} {
		k.GPG("--verify", ours, file).Run()
		k.rnp("--verify", ours, "--source", file).Run()
		k.sq("verify", "--signer-cert", k.cert, "--detached", ours, file).Run()
	}
	ours := k.save(k.Pgpfs("sign", "--cleartext", file))
	wantOutput(t, k.gpg("--decrypt", ours), text, "Good signature")
	k.rnp("--verify", ours).Run()
	k.sq("verify", "--signer-cert", k.cert, ours).Run()

	stranger := harness.NewUser(t, "B")
	for _, sign := range []*harness.Command{
		k.gpg("--detach-sign", file), k.gpg("--detach-sign", "--armor", "--textmode", file),
		k.rnp("--sign", "--detach", file), k.sq("sign", "--detached", "--signer-key", k.secret, file),
	} {
		signature := k.save(sign)
		wantOutput(t, stranger.Pgpfs("verify", "--cert", k.cert, signature, "-").Stdin(text), "", "Good signature by "+k.ID())
		wantNoOutput(t, k.Pgpfs("verify", signature, other), codeCorrupt, "bad signature")
	}
	for _, sign := range []*harness.Command{
		k.gpg("--clearsign", file), k.gpg("--sign", file), k.rnp("--sign", file),
		k.sq("sign", "--cleartext-signature", "--signer-key", k.secret, file),
	} {
		wantOutput(t, k.Pgpfs("verify", k.save(sign)), text, "Good signature")
	}
	wantNoOutput(t, stranger.Pgpfs("verify", ours), codeUnsigned, "unknown key", "--cert")
	wantNoOutput(t, k.Pgpfs("verify", k.save(k.Pgpfs("sign", file))), codeUnsupported, "detached")
	wantNoOutput(t, k.Pgpfs("verify", k.save(k.gpg("--store", file))), codeUnsigned, "not signed")
}
