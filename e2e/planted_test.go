//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func TestSymlinkIntoTheVaultIsNotFollowed(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		alias := m.User.NewPath("alias")
		harness.Must(t, os.Symlink(m.Vault, alias))
		harness.Must(t, os.Symlink("..", m.Path("up")))
		name := filepath.Base(m.Vault)
		links := map[string]string{
			"absolute": m.Vault + "/.pgpfs", "relative": "../" + name, "aliased": alias, "chained": "up/" + name,
			"by-mount-point": m.Path("up") + "/" + name, "by-process": "/proc/self/cwd/../" + name,
		}
		for link, target := range links {
			harness.Must(t, os.Symlink(target, m.Path(link)))
			m.User.Sh(`echo plaintext >"$1"/leak`, link).In(m.Dir).Fail("Permission denied")
			m.AwaitLog(link, "vault's own folder")
		}
		m.User.Command("grep", "-r", "plaintext", m.Vault).Fail()

		elsewhere := m.User.NewDir("elsewhere")
		harness.Must(t, os.Symlink("../"+filepath.Base(elsewhere), m.Path("harmless")))
		harness.WriteFile(t, m.Path("harmless/f"), "passes")
		harness.WantFile(t, filepath.Join(elsewhere, "f"), "passes")

		result := m.User.Pgpfs("fsck", m.Vault).Run()
		wantMention(t, result.Stdout+result.Stderr, "absolute: ", "relative: ", "aliased: ", "chained: ")
		if strings.Contains(result.Stdout+result.Stderr, "harmless") {
			t.Errorf("fsck names a harmless link: %v", result)
		}
		dest := m.User.NewPath("export")
		wantMention(t, m.User.Pgpfs("export", m.Vault, dest).Run().Stderr, "absolute: ")
		harness.Must(t, errorOf(os.Readlink(filepath.Join(dest, "absolute"))))
		harness.Must(t, os.Remove(m.Path("absolute")))
	})
}

func TestVouchedFilesBearNoPersonalSignature(t *testing.T) {
	t.Parallel()
	a, b, outsider := keyedUser(t, "A"), keyedUser(t, "B"), keyedUser(t, "C")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, b, vault, "by-b")
	putFiles(t, a, vault, "by-a")
	outsider.GPG("--encrypt", "--recipient-file", a.Cert(), "--output", filepath.Join(vault, "letter.gpg")).Stdin("letter").Run()
	a.Pgpfs("adopt", vault, "letter").Run()
	a.Pgpfs("rekey", vault, "--all").Run()
	wantMention(t, a.Pgpfs("who", vault, "by-b", "--json").Run().Stdout, `"signer": "B `, `"author_claimed": false`)

	a.Pgpfs("member", "remove", vault, b.Email).Run()
	wantMention(t, a.Pgpfs("who", vault, "by-b").Run().Stdout, "said by "+a.ID(), "to be written by "+b.ID())
	wantMention(t, a.Pgpfs("who", vault, "by-b", "--json").Run().Stdout, `"author_claimed": true`)
	a.GPGPeer()
	for name, personal := range map[string]bool{"by-a": true, "by-b": false, "letter": false} {
		result := a.GPG("--status-fd", "2", "--decrypt", filepath.Join(vault, name+".gpg")).Try()
		wantEqual(t, "what gpg recovers", result.Stdout, name)
		wantEqual(t, name+" bears A's own signature", strings.Contains(result.Stderr, "VALIDSIG "+fingerprintOfUser(t, a)), personal)
	}
	wantReadable(t, a, vault, "by-a", "by-b", "letter")
}

// plantDiary copies a file and a directory's attributes from a private vault of u's into vault.
func plantDiary(t *testing.T, u *harness.User, vault string, names ...string) {
	t.Helper()
	private := u.Mount(u.NewVault())
	harness.WriteFile(t, private.Path("dir/diary"), "secret")
	for _, path := range []string{"dir", "dir/diary"} {
		harness.Must(t, unix.Setxattr(private.Path(path), "user.private", []byte("secret"), 0))
	}
	private.Unmount()
	for _, name := range names {
		deliver(t, filepath.Join(vault, "dir", name+".gpg"), harness.ReadFile(t, filepath.Join(private.Vault, "dir/diary.gpg")))
	}
	deliver(t, filepath.Join(vault, "dir/.pgpfs-attrs.gpg"), harness.ReadFile(t, filepath.Join(private.Vault, "dir/.pgpfs-attrs.gpg")))
}

func TestChangesDoNotPassOnAPlantedFile(t *testing.T) {
	t.Parallel()
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault("--member", b.Cert())
	plantDiary(t, a, vault, "notes", "replaced")
	m := a.Mount(vault)
	notes := m.Path("dir/notes")
	wantUnchanged := freeze(t, filepath.Join(vault, "dir"))
	harness.Must(t, openFile(t, notes, os.O_RDONLY).Close())
	for what, err := range map[string]error{
		"append":               errorOf(os.OpenFile(notes, os.O_WRONLY|os.O_APPEND, 0)),
		"write in place":       errorOf(os.OpenFile(notes, os.O_RDWR, 0)),
		"truncate":             os.Truncate(notes, 3),
		"set an attribute":     unix.Setxattr(notes, "user.tag", nil, 0),
		"remove an attribute":  unix.Removexattr(notes, "user.private"),
		"directory attributes": unix.Setxattr(m.Path("dir"), "user.tag", nil, 0),
	} {
		wantErrno(t, what, err, unix.EACCES)
	}
	m.AwaitLog("pgpfs adopt", "dir/notes")
	harness.WantFile(t, notes, "secret")
	wantUnchanged()

	harness.WriteFile(t, m.Path("dir/replaced"), "public")
	wantOutput(t, b.Pgpfs("cat", vault, "dir/replaced"), "public")
	wantErrno(t, "the planted attribute", errorOf(unix.Getxattr(m.Path("dir/replaced"), "user.private", nil)), unix.ENODATA)

	a.Pgpfs("adopt", vault, "dir").Run()
	a.Sh(`printf ' and more' >>"$1"`, notes).Run()
	harness.Must(t, unix.Setxattr(m.Path("dir"), "user.tag", nil, 0))
	wantOutput(t, b.Pgpfs("cat", vault, "dir/notes"), "secret and more")
}

func TestSoleReaderChangesAnotherVaultsFile(t *testing.T) {
	t.Parallel()
	a := keyedUser(t, "A")
	vault := a.NewVault()
	plantDiary(t, a, vault, "notes")
	m := a.Mount(vault)
	a.Sh(`printf ' and more' >>"$1"`, m.Path("dir/notes")).Run()
	harness.Must(t, unix.Setxattr(m.Path("dir"), "user.tag", nil, 0))
	wantOutput(t, a.Pgpfs("cat", vault, "dir/notes"), "secret and more")
}

func TestImmutableFileDoesNotPreventARemoval(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t, "to make a file immutable")
	a, b := keyedUser(t, "A"), keyedUser(t, "B")
	vault := a.NewVault("--member", b.Cert())
	putFiles(t, b, vault, "fixed", "free")
	const immutable = 0x10 // FS_IMMUTABLE_FL
	fd := fdOf(openFile(t, filepath.Join(vault, "fixed.gpg"), os.O_RDONLY))
	flags, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
	if err != nil || unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags|immutable)) != nil {
		t.Skip("files cannot be made immutable here")
	}
	mutable := func() { harness.Must(t, unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags))) }
	defer mutable()

	wantExit(t, a.Pgpfs("member", "remove", vault, b.Email).Fail("Removed", "pgpfs adopt "+vault+" fixed"), 18)
	wantMemberList(t, a, vault, "A")
	mutable()
	a.Pgpfs("adopt", vault, "fixed").Run()
	wantReadable(t, a, vault, "fixed", "free")
}
