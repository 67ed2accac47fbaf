package keys

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gpgtest"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/openpgp"
)

// withoutGnuPG hides the keys of whoever runs the tests.
func withoutGnuPG(t *testing.T) { t.Setenv("GNUPGHOME", t.TempDir()) }

func wantPhrases(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is missing from:\n%s", phrase, text)
		}
	}
}

// A vaultUser has a home, and usually a key in it.
type vaultUser struct {
	*Home
	t   *testing.T
	key *cert.Unlocked
}

func keylessUser(t *testing.T) *vaultUser { return &vaultUser{Home: OpenHomeAt(t.TempDir()), t: t} }

func newVaultUser(t *testing.T, name string) *vaultUser {
	return userWithKey(t, name, cert.GnuPG, time.Time{})
}

func userWithKey(t *testing.T, name string, profile cert.Profile, expires time.Time) *vaultUser {
	u := keylessUser(t)
	u.key = sure(cert.Generate(name+" <"+strings.ToLower(name)+"@example.org>", profile, time.Now().Add(-time.Hour), expires))
	sure(u.storeEdit(u.key.Cert, nil))
	return u
}

func (u *vaultUser) file(data []byte) string {
	path := filepath.Join(u.t.TempDir(), "file")
	sure(0, os.WriteFile(path, data, 0o600))
	return path
}

func (u *vaultUser) certFile() string { return u.file(u.key.Armor()) }

func (u *vaultUser) create(o CreateOptions, members ...*vaultUser) *Access {
	for _, m := range members {
		o.Members = append(o.Members, m.certFile())
	}
	return sure(u.Create(u.t.Context(), filepath.Join(u.t.TempDir(), "vault"), o))
}

func (u *vaultUser) tryOpen(dir string) (*Access, error) {
	return u.Open(u.t.Context(), dir, OpenOptions{})
}

func (u *vaultUser) open(dir string) *Access { return sure(u.tryOpen(dir)) }

func (u *vaultUser) joins(a *Access) { sure(a.AddMember(u.t.Context(), u.certFile())) }

func (u *vaultUser) leaves(a *Access) {
	sure(0, sure(a.PlanRemoval(u.key.Fingerprint())).Commit(u.t.Context()))
}

// copyVault returns a copy of dir as it is now.
func copyVault(t *testing.T, dir string) string {
	to := filepath.Join(t.TempDir(), "copy")
	sure(0, os.CopyFS(to, os.DirFS(dir)))
	return to
}

// syncVaults gives each of dirs the records of all.
func syncVaults(dirs ...string) {
	for _, from := range dirs {
		for _, to := range dirs {
			for _, path := range recordFiles(from) {
				if target := filepath.Join(logstore.LogPath(to), filepath.Base(path)); !fileExists(target) {
					sure(0, os.WriteFile(target, sure(os.ReadFile(path)), 0o600))
				}
			}
		}
	}
}

func recordFiles(dir string) []string {
	return sure(filepath.Glob(filepath.Join(logstore.LogPath(dir), strings.Repeat("?", 64))))
}

// newestRecord returns the file of the last record in a log without forks.
func newestRecord(a *Access) string {
	return filepath.Join(a.Dir(), logstore.RecordPath(logOf(a).Heads()[0]))
}

func initials(members []Member) string {
	var letters []byte
	for _, m := range members {
		letters = append(letters, m.UserID[0])
	}
	slices.Sort(letters)
	return string(letters)
}

// wantReaders checks whom a new file would be encrypted to.
func wantReaders(t *testing.T, r *Roster, want string) {
	t.Helper()
	var readers []Member
	for _, to := range sure(r.Recipients("")) {
		m, _ := r.Owner(to.Key.KeyId)
		readers = append(readers, m)
	}
	if got := initials(readers); got != want {
		t.Fatalf("files are encrypted to %q, want %q", got, want)
	}
}

func warningsOf(a *Access) string { return strings.Join(sure(a.Roster()).Warnings(time.Now()), "\n") }

const storedText = "content"

// storeFile returns a file as a mount would write it.
func storeFile(a *Access) []byte {
	r := sure(a.Roster())
	var message bytes.Buffer
	w := sure(openpgp.NewWriter(&message, sure(openpgp.Seal(sure(r.Recipients("")))), sure(a.Signer()), openpgp.Label{Vault: r.VaultID}, 0))
	sure(io.WriteString(w, storedText))
	sure(0, w.Close())
	return message.Bytes()
}

func readStored(t *testing.T, a *Access, message []byte) error {
	roster, _ := a.Roster()
	o := openpgp.Options{Keyring: a.Keyring(roster, false), AllowUnsigned: roster.AllowUnsigned}
	r, err := openpgp.Open(t.Context(), bytes.NewReader(message), int64(len(message)), o)
	if err != nil {
		return err
	}
	defer r.Close()
	if got := sure(io.ReadAll(io.NewSectionReader(r, 0, r.Size()))); string(got) != storedText {
		t.Errorf("read %q", got)
	}
	return nil
}

// A vaultAgent is a GnuPG home whose agent logs its operations.
type vaultAgent struct {
	*gpgtest.Home
	t *testing.T
}

func newVaultAgent(t *testing.T) *vaultAgent {
	g := &vaultAgent{gpgtest.NewHome(t), t}
	t.Setenv("GNUPGHOME", g.Dir)
	return g
}

func (g *vaultAgent) run(stdin []byte, args ...string) []byte {
	g.t.Helper()
	return g.GPG(string(stdin), append([]string{"--pinentry-mode", "loopback", "--passphrase", ""}, args...)...)
}

// newKey returns the fingerprint of a key called, say, "G <g@example.org>".
func (g *vaultAgent) newKey(name string) string {
	userID := name + " <" + strings.ToLower(name) + "@example.org>"
	g.run(nil, "--quick-generate-key", userID, "future-default", "default", "never")
	return sure(cert.ParseOne(g.run(nil, "--export", "="+userID))).Fingerprint()
}

// operations counts the uses of a secret key during work.
func (g *vaultAgent) operations(work func()) int {
	before := g.Operations()
	work()
	return g.Operations() - before
}

func fileExists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// logOf reads a vault's log, which must be sound.
func logOf(a *Access) *ledger.State { return sure(a.location.Inspect(ledger.ID{})).State }
