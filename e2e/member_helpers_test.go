//go:build linux

package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	pgp "github.com/ProtonMail/go-crypto/openpgp/v2"

	"pgpfs/e2e/internal/harness"
)

const (
	codeNotMember = 6
	codeTampered  = 10
)

func keyedUser(t *testing.T, name string) *harness.User {
	t.Helper()
	return harness.NewUser(t, name).WithKey()
}

// gnupgUser has a key from 2020, made by gpg, in both gpg and pgpfs.
func gnupgUser(t *testing.T, name string) (u *harness.User, fingerprint string) {
	t.Helper()
	u = harness.NewUser(t, name)
	editInGnuPG(u, "--faked-system-time", "20200101T000000", "--quick-generate-key", u.ID(), "future-default", "default", "never").Run()
	copyKeyFromGnuPG(u)
	return u, fingerprintOfUser(t, u)
}

func editInGnuPG(u *harness.User, args ...string) *harness.Command {
	return u.GPG("--pinentry-mode", "loopback", "--passphrase", "").Args(args...)
}

func copyKeyFromGnuPG(u *harness.User) {
	u.Pgpfs("key", "import", u.NewFile("secret", editInGnuPG(u, "--armor", "--export-secret-keys").Run().Stdout)).Run()
}

func certificateIn(t *testing.T, file string) *pgp.Entity {
	t.Helper()
	entities, err := pgp.ReadArmoredKeyRing(bytes.NewReader(harness.ReadFile(t, file)))
	harness.Must(t, err)
	return entities[0]
}

func fingerprintOfUser(t *testing.T, u *harness.User) string {
	t.Helper()
	return fmt.Sprintf("%X", certificateIn(t, u.Cert()).PrimaryKey.Fingerprint)
}

// newestSubkey returns the ID of the key that files for u are encrypted to.
func newestSubkey(t *testing.T, u *harness.User) uint64 {
	t.Helper()
	subkeys := certificateIn(t, u.Cert()).Subkeys
	return subkeys[len(subkeys)-1].PublicKey.KeyId
}

// putFiles imports files whose content is their name.
func putFiles(t *testing.T, u *harness.User, vault string, names ...string) {
	t.Helper()
	src := u.NewDir("source")
	for _, name := range names {
		harness.WriteFile(t, filepath.Join(src, name), name)
	}
	u.Pgpfs("import", vault, src).Run()
}

// wantReadable checks that u can export the vault, and finds what putFiles put.
func wantReadable(t *testing.T, u *harness.User, vault string, names ...string) {
	t.Helper()
	dest := u.NewPath("export")
	u.Pgpfs("export", vault, dest).Run()
	for _, name := range names {
		harness.WantFile(t, filepath.Join(dest, name), name)
	}
}

func numberedNames(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("%s/%d/%03d", prefix, i%5, i)
	}
	return names
}

// wantMemberList checks the initials of the members.
func wantMemberList(t *testing.T, u *harness.User, vault, want string) {
	t.Helper()
	var members []struct {
		UserID string `json:"user_id"`
	}
	harness.Must(t, json.Unmarshal([]byte(u.Pgpfs("member", "list", vault, "--json").Run().Stdout), &members))
	var initials []byte
	for _, m := range members {
		initials = append(initials, m.UserID[0])
	}
	slices.Sort(initials)
	wantEqual(t, "members", string(initials), want)
}

func wantExit(t *testing.T, result harness.Result, code int) {
	t.Helper()
	if result.Code != code {
		t.Fatalf("want exit code %d, got %v", code, result)
	}
}

func wantMention(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}

// wantProblem checks that fsck fails and says each of the phrases.
func wantProblem(t *testing.T, u *harness.User, vault string, phrases ...string) {
	t.Helper()
	result := u.Pgpfs("fsck", vault).Fail()
	wantMention(t, result.Stdout+result.Stderr, phrases...)
}

// splitMessage returns the recipients of a stored file and its encrypted body.
func splitMessage(t *testing.T, path string) (recipients []uint64, body []byte) {
	t.Helper()
	const tagPKESK, tagSEIPD = 1, 18
	for packets := packet.NewOpaqueReader(bytes.NewReader(harness.ReadFile(t, path))); ; {
		p, err := packets.Next()
		if errors.Is(err, io.EOF) {
			return recipients, body
		}
		harness.Must(t, err)
		switch p.Tag {
		case tagPKESK:
			parsed, err := p.Parse()
			harness.Must(t, err)
			recipients = append(recipients, parsed.(*packet.EncryptedKey).KeyId)
		case tagSEIPD:
			body = p.Contents
		}
	}
}

// wantEncryptedTo checks that a stored file is for exactly these users.
func wantEncryptedTo(t *testing.T, path string, users ...*harness.User) {
	t.Helper()
	got, _ := splitMessage(t, path)
	var want []uint64
	for _, u := range users {
		want = append(want, newestSubkey(t, u))
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		t.Fatalf("%s is encrypted to %X, want %X", path, got, want)
	}
}

func encryptedToKey(t *testing.T, path string, keyID uint64) bool {
	t.Helper()
	recipients, _ := splitMessage(t, path)
	return slices.Contains(recipients, keyID)
}

func storedMessages(t *testing.T, vault string) []string {
	t.Helper()
	return slices.DeleteFunc(storedEntries(t, vault), func(path string) bool { return !strings.HasSuffix(path, ".gpg") })
}

// sessionKeyOf has gpg, which must have the key, reveal a file's session key.
func sessionKeyOf(u *harness.User, path string) string {
	status := u.GPG("--status-fd", "1", "--show-session-key", "--skip-verify", "--output", u.NewPath("plain"), "--decrypt", path).Run().Stdout
	return regexp.MustCompile(`SESSION_KEY (\S+)`).FindStringSubmatch(status)[1]
}

func opensWithSessionKey(u *harness.User, path, key string) bool {
	return u.GPG("--override-session-key", key, "--skip-verify", "--decrypt", path).Try().Code == 0
}

func logRecords(t *testing.T, vault string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(vault, ".pgpfs", "log", strings.Repeat("[0-9a-f]", 64)))
	harness.Must(t, err)
	return paths
}

// recordedBy returns the file of the one record that a command adds.
func recordedBy(t *testing.T, vault string, command *harness.Command) string {
	t.Helper()
	before := logRecords(t, vault)
	command.Run()
	added := slices.DeleteFunc(logRecords(t, vault), func(path string) bool { return slices.Contains(before, path) })
	if len(added) == 2 { // a removal follows the record that adds the vouching key
		added = slices.DeleteFunc(added, func(path string) bool { return !bytes.Contains(harness.ReadFile(t, path), []byte("\nremove ")) })
	}
	if len(added) != 1 {
		t.Fatalf("the log gained %q, want one record", added)
	}
	return added[0]
}

// forkVault returns u's copy of a vault as it is now.
func forkVault(u *harness.User, vault string) string {
	fork := u.NewPath("fork")
	u.Command("cp", "-a", vault, fork).Run()
	return fork
}

// exchangeRecords gives each vault the records of the other.
func exchangeRecords(t *testing.T, one, other string) {
	t.Helper()
	for from, to := range map[string]string{one: other, other: one} {
		for _, record := range logRecords(t, from) {
			target := filepath.Join(to, ".pgpfs", "log", filepath.Base(record))
			if _, err := os.Stat(target); err != nil {
				deliver(t, target, harness.ReadFile(t, record))
			}
		}
	}
}

// noticeable returns a check that every stored file which has changed since also
// differs in its size or in the whole seconds of its mtime.
func noticeable(t *testing.T, vault string) (check func()) {
	t.Helper()
	type look struct{ size, mtime int64 }
	looks, contents := map[string]look{}, map[string][]byte{}
	lookAt := func(path string) look { st := lstat(t, path); return look{st.Size, st.Mtim.Sec} }
	for _, path := range append(storedMessages(t, vault), logRecords(t, vault)...) {
		looks[path], contents[path] = lookAt(path), harness.ReadFile(t, path)
	}
	return func() {
		t.Helper()
		changed := 0
		for path, before := range looks {
			if harness.FileIs(path, contents[path]) == nil {
				continue
			}
			if changed++; lookAt(path) == before {
				t.Errorf("%s changed, but not in size or mtime", path)
			}
		}
		if changed == 0 {
			t.Error("no file changed")
		}
	}
}
