//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"pgpfs/e2e/internal/harness"
	"pgpfs/e2e/testenv"
)

const (
	agentPassphrase = "correct horse"
	// agentDisplay tells pgpfs that somebody can see a prompt. Nothing connects to it.
	agentDisplay = "WAYLAND_DISPLAY=none"
)

// An agentUser has one protected key, which only a real gpg-agent holds.
type agentUser struct {
	*harness.User
	t *testing.T
}

func newAgentUser(t *testing.T, name string) agentUser {
	a := agentUser{harness.NewUser(t, name), t}
	harness.Must(t, os.WriteFile(a.gnupg("pinentry"), []byte(testenv.Pinentry), 0o700))
	a.configure("pinentry-program " + a.gnupg("pinentry"))
	a.GPG("--passphrase", agentPassphrase, "--quick-generate-key", a.ID(), "future-default").Run()
	a.forget()
	a.answer(true)
	return a
}

func (a agentUser) gnupg(name string) string { return filepath.Join(a.GnupgHome, name) }

func (a agentUser) configure(pinentry string) {
	harness.WriteFile(a.t, a.gnupg("gpg-agent.conf"), pinentry+"\ns2k-count 65536\ndisable-scdaemon\ndebug ipc\nlog-file "+a.gnupg("log")+"\n")
}

// forget makes the agent drop the passphrase.
func (a agentUser) forget() { a.Command("gpgconf", "--reload", "gpg-agent").Run() }

// answer says whether pinentry gets an answer.
func (a agentUser) answer(yes bool) {
	if yes {
		harness.WriteFile(a.t, a.gnupg("pin"), agentPassphrase)
	} else {
		harness.Must(a.t, os.Remove(a.gnupg("pin")))
	}
}

func (a agentUser) count(name, text string) int {
	content, _ := os.ReadFile(a.gnupg(name))
	return strings.Count(string(content), text)
}

// operations counts the uses of a secret key in the agent's own log.
func (a agentUser) operations() int {
	return a.count("log", "<- PKDECRYPT") + a.count("log", "<- PKSIGN")
}

func (a agentUser) awaitPrompts(n int) {
	a.t.Helper()
	harness.Eventually(a.t, func() error {
		if got := a.count("asked", "\n"); got != n {
			return fmt.Errorf("pinentry was asked %d times, want %d", got, n)
		}
		return nil
	})
}

// plant has gpg write the files 0 to n-1, each holding its name, for the key alone.
func (a agentUser) plant(dir string, n int) {
	plain := a.NewDir("plain")
	for i := range n {
		harness.WriteFile(a.t, filepath.Join(plain, fmt.Sprint(i)), fmt.Sprint(i))
	}
	a.Sh(`gpg --batch --recipient "$1" --encrypt-files *; mv *.gpg "$2"`, a.Email, dir).In(plain).Run()
}

func TestAgentServesAThousandFilesInTwoOperations(t *testing.T) {
	t.Parallel()
	a := newAgentUser(t, "A")
	a.Env = append(a.Env, agentDisplay)
	vault := a.NewVault("--gpg", a.Email)
	const files = 1000
	var m *harness.Mount
	for _, step := range []func(path, content string){
		func(path, content string) { harness.WriteFile(t, path, content) },
		func(path, content string) { harness.WantFile(t, path, content) },
	} {
		a.forget()
		before := a.operations()
		m = a.Mount(vault)
		for i := range files {
			step(m.Path(fmt.Sprint(i)), fmt.Sprint("content ", i))
		}
		a.Command("ls", "-l", m.Dir).Run()
		m.Unmount()
		if n := a.operations() - before; n < 1 || n > 2 {
			t.Errorf("one mount took %d agent operations", n)
		}
	}
	wantEqual(t, "secret keys exported", a.count("log", "<- EXPORT_KEY"), 0)
	wantEqual(t, "keys in the pgpfs keyring", len(listedKeys(t, a.User)), 0)
	for _, name := range []string{"0", "999"} {
		wantOutput(t, a.GPG("--decrypt", filepath.Join(vault, name+".gpg")), "content "+name, "Good signature")
	}
}

func TestAgentMemberIsNamedFromTheGnuPGKeyring(t *testing.T) {
	t.Parallel()
	a, b := harness.NewUser(t, "A").WithKey(), newAgentUser(t, "B")
	a.GPG("--import").Stdin(b.GPG("--export").Run().Stdout).Run()
	vault := a.NewVault("--member", b.Email)
	ma, mb := a.Mount(vault), b.Mount(vault)
	harness.WriteFile(t, ma.Path("from a"), "a")
	harness.WriteFile(t, mb.Path("from b"), "b")
	harness.AwaitFile(t, mb.Path("from a"), "a")
	harness.AwaitFile(t, ma.Path("from b"), "b")
}

func TestAgentServesAHundredColdOpensAtOnce(t *testing.T) {
	t.Parallel()
	a := newAgentUser(t, "A")
	a.Env = append(a.Env, agentDisplay)
	folder := a.NewDir("folder")
	a.plant(folder, 100)
	m, before := a.Mount(folder, "--allow-unsigned"), a.operations()
	var opens errgroup.Group
	for i := range 100 {
		opens.Go(func() error { return harness.FileIs(m.Path(fmt.Sprint(i)), fmt.Sprint(i)) })
	}
	harness.Must(t, opens.Wait())
	a.awaitPrompts(1)
	used := a.operations()
	a.Sh(`ls -l; cat *`).In(m.Dir).Run()
	if a.operations() != used || used-before > 200 {
		t.Errorf("%d agent operations, then %d more", used-before, a.operations()-used)
	}
}

func TestAgentPromptThatIsNeverAnswered(t *testing.T) {
	t.Parallel()
	mount := func(t *testing.T, timeout string) (agentUser, *harness.Mount) {
		t.Parallel()
		a := newAgentUser(t, "A")
		a.Env = append(a.Env, agentDisplay, "PGPFS_GPG_TIMEOUT="+timeout)
		vault := a.NewVault("--gpg", a.Email, "--allow-unsigned")
		a.plant(vault, 2)
		m := a.Mount(vault)
		harness.WriteFile(t, m.Path("ours"), "ours")
		harness.WantFile(t, m.Path("0"), "0")
		a.forget()
		a.answer(false)
		harness.Must(t, os.Remove(a.gnupg("asked")))
		return a, m
	}
	t.Run("blocks nothing else and can be interrupted", func(t *testing.T) {
		a, m := mount(t, "1h")
		reader := a.Command("cat", m.Path("1")).Start()
		a.awaitPrompts(1)
		a.Command("ls", "-l", m.Dir).Run()
		harness.WantFile(t, m.Path("0"), "0")
		harness.WantFile(t, m.Path("ours"), "ours")
		harness.WriteFile(t, m.Path("more"), "more")
		wantEqual(t, "the reader gave up", reader.Exited(), false)
		reader.Signal(syscall.SIGINT)
		wantEqual(t, "the interrupted reader's output", reader.Wait().Stdout, "")
		a.answer(true)
		harness.AwaitFile(t, m.Path("1"), "1")
	})
	t.Run("times out", func(t *testing.T) {
		a, m := mount(t, "5s")
		a.Command("cat", m.Path("1")).Fail()
		m.AwaitLog("did not answer in time")
		a.answer(true)
		harness.AwaitFile(t, m.Path("1"), "1")
	})
}

func TestAgentWithNoTerminalAndNoDisplay(t *testing.T) {
	t.Parallel()
	a := newAgentUser(t, "A")
	a.configure("") // the system's pinentry, which has nowhere to ask
	a.forget()
	vault, dir := a.NewPath("vault"), a.NewDir("mount")
	wantNoOutput(t, a.Pgpfs("init", vault, "--gpg", a.Email), codeNeedPassphrase, "--passphrase-file", "--passphrase-cmd")
	a.Pgpfs("init", vault, "--gpg", a.Email, "--allow-unsigned", "--passphrase-cmd", "echo "+agentPassphrase).Run()
	a.plant(vault, 1)

	a.forget()
	wantNoOutput(t, a.Pgpfs("mount", vault, dir), codeNeedPassphrase, "--passphrase-file", "--passphrase-cmd")
	wantNoOutput(t, a.Pgpfs("mount", vault, dir, "--passphrase-cmd", "echo wrong"), codePassphrase, "wrong passphrase")
	wantEqual(t, "mounted", harness.Mounted(dir), false)

	a.Pgpfs("mount", vault, dir, "--passphrase-file", a.NewFile("pass", "\ufeff"+agentPassphrase+" \r\n")).Run()
	a.forget() // the daemon must have kept the passphrase
	harness.WantFile(t, filepath.Join(dir, "0"), "0")
	a.Pgpfs("unmount", dir).Run()
}

func TestPassStore(t *testing.T) {
	t.Parallel()
	a, b := newAgentUser(t, "A"), newAgentUser(t, "B")
	a.GPG("--import").Stdin(b.GPG("--export").Run().Stdout).Run()
	a.GPG("--import-ownertrust").Stdin(gpgField(t, b.User, "fpr", 10) + ":6:\n").Run()
	a.Command("pass", "init", a.Email).Run()
	a.Command("pass", "init", "--path", "team", a.Email, b.Email).Run()
	a.Command("pass", "git", "init").Run()
	a.Command("pass", "insert", "--multiline", "web/old").Stdin("old secret\n").Run()
	store := a.Path(".password-store")

	m := a.Mount(store, "--allow-unsigned")
	harness.WantFile(t, m.Path("web/old"), "old secret\n")
	for _, name := range []string{"web/old", "web/new", "team/deep/new"} {
		harness.WriteFile(t, m.Path(name), "saved "+name)
		wantEqual(t, "pass show "+name, a.Command("pass", "show", name).Run(), harness.Result{Stdout: "saved " + name})
	}
	wantOutput(t, b.GPG("--decrypt", filepath.Join(store, "team/deep/new.gpg")), "saved team/deep/new")
	b.GPG("--decrypt", filepath.Join(store, "web/new.gpg")).Fail("No secret key")
	a.Command("mv", m.Path("team/deep/new"), m.Path("web/moved")).Run()
	b.GPG("--decrypt", filepath.Join(store, "web/moved.gpg")).Fail("No secret key")

	// Whoever can write the store must not be able to add a reader.
	harness.WriteFile(t, filepath.Join(store, ".gpg-id"), a.Email+"\n"+b.Email+"\n")
	acrossRemount(m, func() {
		if os.WriteFile(m.Path("web/new"), []byte("leaked"), 0o600) == nil {
			t.Error("saved a file for a changed .gpg-id")
		}
		harness.WantFile(t, m.Path("web/new"), "saved web/new")
	})
	m.AwaitLog(".gpg-id", "has changed")
	m.Unmount()
	a.Pgpfs("trust", store).Run()
	m.Start()
	harness.WriteFile(t, m.Path("web/new"), "shared")
	wantOutput(t, b.GPG("--decrypt", filepath.Join(store, "web/new.gpg")), "shared")
}

func TestFolderWithNoRecipientListIsReadOnly(t *testing.T) {
	t.Parallel()
	a := newAgentUser(t, "A")
	folder := a.NewDir("folder")
	a.plant(folder, 1)
	a.Pgpfs("mount", folder, a.NewDir("mount")).Fail("--allow-unsigned")
	m := a.Mount(folder, "--allow-unsigned")
	harness.WantFile(t, m.Path("0"), "0")
	wantErrno(t, "write", os.WriteFile(m.Path("new"), nil, 0o600), syscall.EROFS)
	m.AwaitLog("read-only")
	wantNames(t, folder, "0.gpg")
}
