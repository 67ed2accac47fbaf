package keys

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"golang.org/x/sync/errgroup"

	"pgpfs/keys/internal/cert"
	"pgpfs/openpgp"
)

// A testRing is a home that fails its test on any error.
type testRing struct {
	*Home
	t *testing.T
}

// newRing also hides the real user's GnuPG keys.
func newRing(t *testing.T) testRing {
	t.Setenv("GNUPGHOME", t.TempDir())
	return testRing{OpenHomeAt(filepath.Join(t.TempDir(), "home")), t}
}

func sure[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantFailure(t *testing.T, err, kind error, phrases ...string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			t.Errorf("%q lacks %q", err, phrase)
		}
	}
}

func (r testRing) generate(userID string) Key {
	return sure(r.Generate(GenerateOptions{UserID: userID, NoPassphrase: true}))
}

func (r testRing) add(data []byte) Imported {
	return sure(r.Import(bytes.NewReader(data), Passphrase{}))[0]
}

func (r testRing) file(data []byte) string {
	path := filepath.Join(r.t.TempDir(), "key")
	return sure(path, os.WriteFile(path, data, 0o600))
}

// lapsedKey expired long ago.
func lapsedKey() *cert.Unlocked {
	return sure(cert.Generate("Old <old@example.org>", cert.GnuPG, time.Now().AddDate(-2, 0, 0), time.Now().AddDate(-1, 0, 0)))
}

func TestHomeLocation(t *testing.T) {
	t.Setenv("HOME", "/home/a")
	t.Setenv("XDG_DATA_HOME", "relative")
	t.Setenv("XDG_STATE_HOME", "/state")
	for dir, want := range map[string]Home{"": {"/home/a/.local/share/pgpfs/keys", "/state/pgpfs"}, "/x": {"/x/keys", "/x"}} {
		t.Setenv("PGPFS_HOME", dir)
		if got := *sure(OpenHome()); got != want {
			t.Errorf("PGPFS_HOME=%s gives %v", dir, got)
		}
	}
}

func TestKeyringIsPrivateAndMadeOnDemand(t *testing.T) {
	r := newRing(t)
	for _, userID := range []string{" ", "a\x1b[2J", "A <a@example.org", "A <>", "\xff"} {
		_, err := r.Generate(GenerateOptions{UserID: userID, NoPassphrase: true})
		wantFailure(t, err, nil, "user ID")
	}
	_, err := r.Generate(GenerateOptions{UserID: "A"})
	wantFailure(t, err, ErrNeedPassphrase, "--passphrase-file", "--passphrase-cmd", "--no-passphrase")
	if _, err := os.Stat(r.stateDir); len(sure(r.List())) > 0 || !errors.Is(err, fs.ErrNotExist) {
		t.Fatal("the home exists before there is anything in it")
	}
	key := r.generate("A (work) <a@example.org>")
	for path, want := range map[string]fs.FileMode{r.stateDir: 0o700, string(r.keyring): 0o700, r.keyring.Path(key.Fingerprint): 0o600} {
		if got := sure(os.Stat(path)).Mode().Perm(); got != want {
			t.Errorf("%s has mode %o", path, got)
		}
	}
}

func TestPasswd(t *testing.T) {
	r := newRing(t)
	r.generate("A")
	plain := sure(r.ExportSecret("", Passphrase{}))
	sure(r.Passwd("", Passphrase{}, new(savedAs("right\r\n"))))
	if !sure(r.Own("")).Protected {
		t.Fatal("the key has no passphrase")
	}
	if got := r.add(plain); got.Changed || !got.KeptSecret || !got.Protected {
		t.Error("importing an old copy removed the passphrase")
	}
	_, err := r.Passwd("", Passphrase{}, nil)
	wantFailure(t, err, ErrNeedPassphrase, "--passphrase-file", "--passphrase-cmd")
	_, err = r.Passwd("", typedAs("a", "b", "c"), nil)
	wantFailure(t, err, ErrPassphrase)
	sure(r.Passwd("", typedAs("wrong", "right"), nil))
	if !bytes.Equal(sure(r.ExportSecret("", Passphrase{})), plain) {
		t.Error("the key did not come back as it was")
	}
}

func TestImportLosesNothing(t *testing.T) {
	u := lapsedKey()
	revoked, extended := sure(u.Revoke(packet.KeyRetired, time.Now())), sure(u.Extend(time.Now(), time.Time{}))
	for range 5 {
		r := newRing(t)
		var imports errgroup.Group
		for _, data := range [][]byte{u.SecretBytes(), revoked.Armor(), extended.Bytes(), u.Bytes()} {
			imports.Go(func() error {
				_, err := r.Import(bytes.NewReader(data), Passphrase{})
				return err
			})
		}
		sure(0, imports.Wait())
		if got := r.add(u.Bytes()); got.Changed || got.KeptSecret || !got.Secret || !got.Revoked || !got.Expires.IsZero() {
			t.Fatalf("the keyring has %+v", got)
		}
	}
}

func TestDamagedKeyFileIsNamedAndKept(t *testing.T) {
	r, u := newRing(t), lapsedKey()
	path := r.keyring.Path(r.add(u.SecretBytes()).Fingerprint)
	sure(0, os.Truncate(path, 300))
	_, err := r.List()
	wantFailure(t, err, nil, path)
	_, err = r.Import(bytes.NewReader(u.Bytes()), Passphrase{})
	wantFailure(t, err, nil, path)
	if sure(os.Stat(path)).Size() != 300 {
		t.Error("the file was overwritten")
	}
	sure(r.Keyring(t.Context(), KeyringOptions{KeyFiles: []string{r.file(u.SecretBytes())}}))
}

func TestResolveWho(t *testing.T) {
	r := newRing(t)
	a := r.generate("Ann A <ann@example.org>").Fingerprint
	r.generate("ann@example.org <joann@example.org>")
	c := sure(r.keyring.ResolveOwn(a))
	spaced := strings.ToLower(a[:4] + " " + a[4:20] + "  " + a[20:])
	for _, who := range []string{
		a, "0x" + a, spaced, a[24:], c.Keys()[1].KeyIdString(), r.file(c.SecretArmor()),
		"ANN@example.org", "<ann@example.org>", "Ann A", "Ann A <ann@example.org>",
	} {
		if got, err := r.keyring.Resolve(t.Context(), who); err != nil || got.Fingerprint() != a || got.HasSecret() {
			t.Errorf("%q gives %v, %v", who, got, err)
		}
	}
	for _, who := range []string{"", "Ann", "nn@example.org", "example.org", a[32:], t.TempDir()} {
		_, err := r.keyring.Resolve(t.Context(), who)
		wantFailure(t, err, ErrNoKey, "pgpfs key list")
	}

	twin := r.generate("Other <ann@example.org>").Fingerprint
	for _, who := range []string{"ann@example.org", r.file(append(c.Bytes(), sure(r.keyring.ResolveOwn(twin)).Bytes()...))} {
		_, err := r.keyring.Resolve(t.Context(), who)
		wantFailure(t, err, ErrAmbiguous, a, twin)
	}
	_, err := r.Own("")
	wantFailure(t, err, ErrAmbiguous, a, twin)
	sure(r.Revoke(a, ReasonSuperseded, Passphrase{}))
	if sure(r.Own("ann@example.org")).Fingerprint != twin {
		t.Error("the revoked key was chosen")
	}
	_, err = r.Recipients(t.Context(), []string{r.file(c.Bytes())})
	wantFailure(t, err, ErrUnusableKey, "revoked")
}

func TestExpiredKeyServesAgainOnceExtended(t *testing.T) {
	r := newRing(t)
	who := []string{r.add(lapsedKey().SecretBytes()).Fingerprint, "old@example.org"}
	_, err := r.Recipients(t.Context(), who)
	wantFailure(t, err, ErrUnusableKey, "expired", "key extend")
	_, err = r.Signer(t.Context(), "", Passphrase{})
	wantFailure(t, err, ErrUnusableKey, "expired")
	sure(r.Extend("", time.Now().Add(time.Hour), false, Passphrase{}))
	if got := sure(r.Recipients(t.Context(), who)); len(got) != 1 || got[0].Preferences == nil {
		t.Errorf("the recipients are %v", got)
	}
	sure(r.Signer(t.Context(), "", Passphrase{}))
}

func TestKeyringUnlocksOnDemand(t *testing.T) {
	r := newRing(t)
	u := lapsedKey()
	r.add(sure(u.Protect([]byte("right"))).SecretBytes())
	id := u.Keys()[1].KeyId

	k := sure(r.Keyring(t.Context(), KeyringOptions{Passphrase: typedAs("right")}))
	for keyID, want := range map[uint64]int{id + 1: 0, id: 1, 0: 1} {
		if got := sure(k.PrivateKeys(t.Context(), keyID)); len(got) != want {
			t.Errorf("%d keys for %X", len(got), keyID)
		}
	}

	k = sure(r.Keyring(t.Context(), KeyringOptions{Passphrase: savedAs("password")}))
	sure(k.PrivateKeys(t.Context(), id))
	_, err := k.Unwrap(t.Context(), []openpgp.WrappedKey{{KeyID: id}})
	wantFailure(t, err, ErrPassphrase, u.Fingerprint())
	wantFailure(t, err, ErrNoKey)

	k = sure(r.Keyring(t.Context(), KeyringOptions{KeyFiles: []string{r.file(lapsedKey().SecretBytes())}}))
	if len(sure(k.PrivateKeys(t.Context(), id))) > 0 || len(sure(k.PrivateKeys(t.Context(), 0))) != 1 {
		t.Error("a key file does not replace the keyring")
	}
	_, err = r.Keyring(t.Context(), KeyringOptions{KeyFiles: []string{r.file(u.Bytes())}})
	wantFailure(t, err, ErrNoKey, "no secret key")
}

func TestKeyringVerifier(t *testing.T) {
	r, u := newRing(t), lapsedKey()
	signer, _ := u.Signer(time.Now())
	verdict := func(signed time.Time, o KeyringOptions) error {
		sig := &packet.Signature{Version: signer.Version, IssuerKeyId: &signer.KeyId, CreationTime: signed}
		_, err := sure(r.Keyring(t.Context(), o)).Verifier(sig)
		return err
	}
	inTime, file := u.Primary().CreationTime, []string{r.file(u.Bytes())}
	lenient, strict := KeyringOptions{CertFiles: file}, KeyringOptions{CertFiles: file, Strict: true}
	wantFailure(t, verdict(inTime, KeyringOptions{}), openpgp.ErrUnknownSigner, signer.KeyIdString())
	sure(0, errors.Join(verdict(inTime, strict), verdict(time.Now(), lenient)))
	wantFailure(t, verdict(time.Now(), strict), ErrUnusableKey, "expired")

	r.add(sure(u.Revoke(packet.KeyCompromised, time.Now())).Bytes())
	wantFailure(t, verdict(inTime, strict), ErrUnusableKey, "revoked")
	wantFailure(t, verdict(inTime, lenient), openpgp.ErrUnknownSigner, "revoked")
}

// savedAs is the passphrase of a file with this content.
func savedAs(content string) Passphrase {
	return Passphrase{Get: func(string, int) ([]byte, error) { return []byte(content), nil }}
}

// typedAs is a person who gives these answers and no more.
func typedAs(answers ...string) Passphrase {
	return Passphrase{Interactive: true, Get: func(string, int) ([]byte, error) {
		if len(answers) == 0 {
			return nil, errors.New("asked once too often")
		}
		answer := answers[0]
		answers = answers[1:]
		return []byte(answer), nil
	}}
}
