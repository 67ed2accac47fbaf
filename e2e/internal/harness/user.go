//go:build linux

package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Nobody is the uid and gid that stand in for a normal user when root runs
// the tests. fusermount3 refuses a uid that has no passwd entry.
const Nobody = 65534

// A User is one person on one machine, with private keys, pins and GnuPG home.
type User struct {
	Name, Email string
	UID, GID    int
	Home        string   // HOME, and the directory that commands start in
	PgpfsHome   string   // PGPFS_HOME; not created
	GnupgHome   string   // GNUPGHOME
	Tmp         string   // TMPDIR
	Env         []string // the whole environment of commands; later entries win
	Program     string   // the pgpfs that this user has installed, if it is not Binary

	t     testing.TB
	fresh int // names given out by NewPath
}

// NewUser returns a user who has no key yet and runs under the test's own uid.
// The name "A" gives the identity "A <a@example.org>".
func NewUser(t testing.TB, name string) *User {
	t.Helper()
	return newUser(t, name, os.Geteuid(), os.Getegid())
}

// NewNormalUser is like NewUser, but the user is never root. A test run by
// root can reach this user's mounts only through the user's commands; see
// AsNormalUser for one that makes system calls itself.
func NewNormalUser(t testing.TB, name string) *User {
	t.Helper()
	if os.Geteuid() == 0 {
		return newUser(t, name, Nobody, Nobody)
	}
	return NewUser(t, name)
}

func newUser(t testing.TB, name string, uid, gid int) *User {
	t.Helper()
	root := TempDir(t)
	u := &User{Name: name, Email: strings.ToLower(name) + "@example.org", UID: uid, GID: gid, t: t}
	dir := func(name string, mode os.FileMode) string {
		path := filepath.Join(root, name)
		Must(t, os.Mkdir(path, mode))
		Must(t, os.Chown(path, uid, gid))
		return path
	}
	u.Home, u.GnupgHome, u.Tmp = dir("home", 0o755), dir("gnupg", 0o700), dir("tmp", 0o700)
	u.PgpfsHome = filepath.Join(dir("state", 0o700), "pgpfs")
	// Without this gpg looks unknown addresses up on the network, whoever runs it.
	gpgConf := filepath.Join(u.GnupgHome, "gpg.conf")
	WriteFile(t, gpgConf, "disable-dirmngr\n")
	Must(t, os.Chown(gpgConf, uid, gid))
	races := dir("races", 0o700)
	u.Env = []string{
		"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "TZ=UTC",
		"HOME=" + u.Home, "PGPFS_HOME=" + u.PgpfsHome, "GNUPGHOME=" + u.GnupgHome, "TMPDIR=" + u.Tmp,
		// Reports go to files, so that a background daemon's are seen too.
		"GORACE=atexit_sleep_ms=0 log_path=" + filepath.Join(races, "race"),
		"GIT_CONFIG_NOSYSTEM=1",
		"GIT_AUTHOR_NAME=" + name, "GIT_AUTHOR_EMAIL=" + u.Email,
		"GIT_COMMITTER_NAME=" + name, "GIT_COMMITTER_EMAIL=" + u.Email,
	}
	if dir := os.Getenv("GOCOVERDIR"); dir != "" && testing.CoverMode() == "" { // set by make cover
		u.Env = append(u.Env, "GOCOVERDIR="+dir)
	}
	t.Cleanup(func() {
		if used, _ := os.ReadDir(u.GnupgHome); len(used) > 1 {
			u.Command("gpgconf", "--homedir", u.GnupgHome, "--kill", "all").In("/").Try()
		}
		reports, _ := filepath.Glob(filepath.Join(races, "*"))
		for _, report := range reports {
			t.Errorf("data race in pgpfs:\n%s", ReadFile(t, report))
		}
	})
	return u
}

// ID returns the user ID, such as "A <a@example.org>".
func (u *User) ID() string { return u.Name + " <" + u.Email + ">" }

// Path returns a path in the user's home.
func (u *User) Path(elem ...string) string {
	return filepath.Join(append([]string{u.Home}, elem...)...)
}

// NewPath returns a path in the user's home that does not exist yet.
func (u *User) NewPath(prefix string) string {
	u.fresh++
	return u.Path(fmt.Sprint(prefix, u.fresh))
}

// NewDir makes an empty directory that the user owns.
func (u *User) NewDir(prefix string) string {
	u.t.Helper()
	dir := u.NewPath(prefix)
	Must(u.t, os.Mkdir(dir, 0o755))
	Must(u.t, os.Chown(dir, u.UID, u.GID))
	return dir
}

// NewFile makes a file that the user owns and anyone can read.
func (u *User) NewFile(prefix, content string) string {
	u.t.Helper()
	path := u.NewPath(prefix)
	WriteFile(u.t, path, content)
	Must(u.t, os.Chown(path, u.UID, u.GID))
	return path
}

// WithKey generates the user's key, with no passphrase, and returns u.
func (u *User) WithKey(flags ...string) *User {
	u.t.Helper()
	u.Pgpfs("key", "generate", u.ID(), "--no-passphrase").Args(flags...).Run()
	return u
}

// Cert exports the user's certificate and returns the file.
func (u *User) Cert() string {
	u.t.Helper()
	return u.NewFile("cert", u.Pgpfs("key", "export", u.Email).Run().Stdout)
}

// SecretKey exports the user's secret key and returns the file.
func (u *User) SecretKey() string {
	u.t.Helper()
	return u.NewFile("secret", u.Pgpfs("key", "export", u.Email, "--secret").Run().Stdout)
}

// NewVault runs pgpfs init with flags and returns the vault's directory.
func (u *User) NewVault(flags ...string) string {
	u.t.Helper()
	dir := u.NewPath("vault")
	u.Pgpfs("init", dir).Args(flags...).Run()
	return dir
}
