//go:build linux

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgpfs/e2e/internal/harness"
)

type cliMountStatus struct {
	Dir, State, Log string
	PID             int
	ReadOnly        bool `json:"read_only"`
	Unsaved         []string
}

func cliStatus(t *testing.T, u *harness.User, dir string) cliMountStatus {
	t.Helper()
	var status struct {
		Vaults []struct{ Mounts []cliMountStatus }
	}
	out := u.Pgpfs("status", dir, "--json").Run().Stdout
	harness.Must(t, json.Unmarshal([]byte(out), &status))
	if len(status.Vaults) != 1 || len(status.Vaults[0].Mounts) != 1 {
		t.Fatalf("want one mount, got %s", out)
	}
	return status.Vaults[0].Mounts[0]
}

func cliFails(t *testing.T, c *harness.Command, code int, phrases ...string) {
	t.Helper()
	if r := c.Fail(phrases...); r.Code != code {
		t.Fatalf("%s: want exit code %d, got %v", c, code, r)
	}
}

func cliAwaitUnmount(t *testing.T, dir string) {
	t.Helper()
	harness.Eventually(t, func() error {
		if harness.Mounted(dir) {
			return errors.New("still mounted")
		}
		return nil
	})
}

// cliHoldOpen writes "unsaved" to a file and keeps it open.
func cliHoldOpen(t *testing.T, u *harness.User, path string) *harness.Process {
	t.Helper()
	tee := u.Command("tee", path)
	input, feed, err := os.Pipe()
	harness.Must(t, err)
	defer input.Close()
	t.Cleanup(func() { _ = feed.Close() })
	tee.Exec().Stdin = input
	holder := tee.Start()
	_, err = feed.WriteString("unsaved")
	harness.Must(t, err)
	harness.Eventually(t, func() error {
		if size := u.Command("stat", "-c", "%s", path).Try().Stdout; size != "7\n" {
			return fmt.Errorf("the size is %q", size)
		}
		return nil
	})
	return holder
}

func TestDaemonLetsGoOfItsCaller(t *testing.T) {
	t.Parallel()
	const secret = "correct horse"
	a := harness.NewNormalUser(t, "A")
	a.PgpfsHome = a.Path(strings.Repeat("long", 40)) // more than a socket's path can hold
	a.Env = append(a.Env, "PGPFS_HOME="+a.PgpfsHome)
	dir := a.Path("mnt")

	// As under go run, the binary is deleted. Each cat would wait for a daemon
	// that kept a copy of the pipe.
	a.Sh(`cp "$PGPFS" ./pgpfs
		./pgpfs mount --init vault mnt --passphrase-file "$1" 2>&1 7>&1 | cat
		rm pgpfs
		echo hello >mnt/note`, a.NewFile("pass", secret)).Run()

	status := cliStatus(t, a, dir)
	proc := fmt.Sprintf("/proc/%d/", status.PID)
	if limits := harness.ReadFile(t, proc+"limits"); !regexp.MustCompile(`core file size +0 +0 `).Match(limits) {
		t.Errorf("core dumps are allowed:\n%s", limits)
	}
	// The kernel gives these files to root when a process cannot be dumped.
	a.Command("cat", proc+"environ").Fail("Permission denied")
	exposed := []string{proc + "cmdline", status.Log}
	if os.Geteuid() == 0 {
		exposed = append(exposed, proc+"environ")
		if cwd, err := os.Readlink(proc + "cwd"); cwd != "/" {
			t.Errorf("the daemon works in %q, %v", cwd, err)
		}
	}
	for _, path := range exposed {
		if strings.Contains(string(harness.ReadFile(t, path)), secret) {
			t.Errorf("%s has the passphrase", path)
		}
	}
	if !strings.HasPrefix(status.Log, a.PgpfsHome) {
		t.Errorf("the log is %s", status.Log)
	}

	// Neither another home nor a renamed parent hides the daemon.
	a.Sh(`"$PGPFS" unmount mnt; mkdir -p old/mnt
		"$PGPFS" mount vault old/mnt --passphrase-cmd "echo $1"
		mv old new`, secret).Run()
	if r := a.Pgpfs("unmount", "new/mnt").Env("PGPFS_HOME=/nonexistent").Run(); r.Stderr != "" || harness.Mounted(a.Path("new/mnt")) {
		t.Errorf("unmount: %v", r)
	}
}

func TestUnmountBusyAndStale(t *testing.T) {
	t.Parallel()
	for name, newUser := range map[string]func(testing.TB, string) *harness.User{"own user": harness.NewUser, "normal user": harness.NewNormalUser} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := newUser(t, "A").WithKey()
			vault, dir := a.NewVault(), a.NewDir("mnt")
			a.Pgpfs("mount", vault, dir).Run()

			holder := cliHoldOpen(t, a, dir+"/draft")
			cliFails(t, a.Pgpfs("unmount", dir), 16, "busy", fmt.Sprintf("tee (%d)", holder.PID()))
			status := cliStatus(t, a, dir)
			if all := a.Pgpfs("status", vault).Run().Stdout; !regexp.MustCompile(`unsaved: +draft\n`).MatchString(all) {
				t.Errorf("status printed:\n%s", all)
			}
			if status.State != "serving" || !slices.Equal(status.Unsaved, []string{"draft"}) {
				t.Errorf("status is %+v", status)
			}
			holder.Kill()

			harness.Must(t, syscall.Kill(status.PID, syscall.SIGKILL))
			harness.Eventually(t, func() error {
				if state := cliStatus(t, a, dir).State; state != "stale" {
					return errors.New(state)
				}
				return nil
			})
			cliFails(t, a.Pgpfs("mount", vault, dir), 14, "stale", "pgpfs unmount "+dir)
			a.Pgpfs("unmount", dir).Run()

			a.Pgpfs("mount", vault, dir).Run()
			if got := a.Command("cat", dir+"/draft").Run().Stdout; got != "unsaved" {
				t.Errorf("the closed file holds %q", got)
			}
			a.Pgpfs("unmount", ".").In(dir).Run()
		})
	}
}

func TestIdleUnmountsOnlyWhenUnused(t *testing.T) {
	t.Parallel()
	const idle = 3 * time.Second
	a := harness.NewNormalUser(t, "A").WithKey()
	m := a.Mount(a.NewVault(), "--idle", idle.String())
	holder := cliHoldOpen(t, a, m.Path("draft"))
	time.Sleep(idle + time.Second)
	if !harness.Mounted(m.Dir) {
		t.Fatal("unmounted while a file was open")
	}
	holder.Kill()
	if r := m.Wait(); r.Code != 0 || harness.Mounted(m.Dir) {
		t.Fatalf("the daemon ended with %v", r)
	}
	if got := a.Pgpfs("cat", m.Vault, "draft").Run().Stdout; got != "unsaved" {
		t.Errorf("the file holds %q", got)
	}
}

func TestServiceIsReadyThenStoresOnSIGTERM(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A").WithKey()
	vault, dir := a.NewVault(), a.NewDir("mnt")
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: a.Path("notify")})
	harness.Must(t, err)
	defer socket.Close()

	// Nobody reads the log, as when a terminal or a journal has gone.
	mount := a.Pgpfs("mount", "--foreground", vault, dir).Env("NOTIFY_SOCKET=" + a.Path("notify"))
	reader, log, err := os.Pipe()
	harness.Must(t, errors.Join(err, reader.Close()))
	defer log.Close()
	mount.Exec().Stderr = log
	daemon := mount.Start()

	harness.Must(t, socket.SetReadDeadline(time.Now().Add(harness.Timeout())))
	message := make([]byte, 100)
	n, err := socket.Read(message)
	if err != nil || string(message[:n]) != "READY=1" || !harness.Mounted(dir) {
		t.Fatalf("got %q, %v; mounted: %v", message[:n], err, harness.Mounted(dir))
	}
	cliHoldOpen(t, a, dir+"/draft")
	daemon.Signal(syscall.SIGTERM)
	if r := daemon.Wait(); r.Code != 0 {
		t.Fatalf("the daemon ended with %v", r)
	}
	if got := a.Pgpfs("cat", vault, "draft").Run().Stdout; got != "unsaved" {
		t.Errorf("the file holds %q", got)
	}
}

func TestMountHelper(t *testing.T) {
	t.Parallel()
	harness.NeedFUSE(t)
	a := harness.NewNormalUser(t, "A")
	pass := a.NewFile("a,b", "correct horse")
	a.Pgpfs("key", "generate", a.ID(), "--passphrase-file", pass).Run()
	vault, dir, bin := a.NewVault("--passphrase-file", pass), a.NewDir("mnt"), harness.TempDir(t)
	helper := filepath.Join(bin, "mount.fuse.pgpfs")
	harness.Must(t, errors.Join(os.Symlink(harness.Binary(t), helper), os.Symlink(harness.Binary(t), bin+"/pgpfs")))
	options := `rw,nofail,x-systemd.automount,home=` + a.PgpfsHome + `,passphrase_file="` + pass + `"`
	mountedWith := func(want ...string) {
		t.Helper()
		entry, _ := harness.FindMount(dir)
		for _, option := range append(want, "nosuid", "nodev") {
			if !slices.Contains(entry.Options, option) || entry.Type != "fuse.pgpfs" || entry.Source != vault {
				t.Fatalf("want %s, got %+v", option, entry)
			}
		}
		a.Pgpfs("unmount", dir).Run()
	}
	boot := []string{"HOME=", "PATH=", "PGPFS_HOME="}

	cliFails(t, a.Command(helper, vault, dir, "-o", options+",typo"), 2, `unknown mount option "typo"`)
	cliFails(t, a.Command(helper, vault, dir, "-o", "remount"), 2, "mount it again")
	a.Command(helper, vault, dir, "-f", "-o", options).Run()
	if harness.Mounted(dir) {
		t.Fatal("mount -f mounted")
	}
	if r := a.Command(helper, vault, dir, "-sn", "-o", options+",typo,ro,noexec").Env(boot...).Run(); r.Stderr != "" {
		t.Errorf("the helper is not quiet: %v", r)
	}
	mountedWith("ro", "noexec")

	// Without the link, mount(8) goes through mount.fuse3.
	a.Command("mount.fuse3", vault, dir, "-t", "fuse.pgpfs", "-o", "idle=1h,passphrase_cmd=echo correct horse").Env("PATH=" + bin + ":/bin").Run()
	mountedWith("rw")

	t.Run("setuid", func(t *testing.T) {
		harness.NeedRoot(t, "only root can mount for another user")
		a.Command(helper, vault, dir, "-o", options+",setuid=nobody").As(0, 0).Env(boot...).Run()
		a.Sh(`echo hello >"$1/note"; test -O "$2/note.gpg"`, dir, vault).Run()
		mountedWith("rw")
	})
}

// Each case hides a part of the machine in a mount namespace of its own.
func TestMachinesThatCannotMount(t *testing.T) {
	t.Parallel()
	harness.NeedFUSE(t)
	harness.NeedRoot(t, "it takes a mount namespace")
	a := harness.NewNormalUser(t, "A")
	for _, c := range []struct{ hide, flag, want string }{
		{`mount -t tmpfs none /dev`, "", "modprobe fuse"},
		{`mount -t tmpfs none /dev; mknod -m 600 /dev/fuse c 10 229`, "", "chmod 666 /dev/fuse"},
		{`mount --bind /dev/null "$(realpath /bin/fusermount3)"`, "", "install the package fuse3"},
		{`mount --bind /dev/null /etc/fuse.conf`, "--allow-other", "user_allow_other"},
	} {
		script := fmt.Sprintf(`%s; exec setpriv --reuid %d --regid %[2]d --clear-groups "$0" mount --init --no-passphrase vault mnt %s`, c.hide, harness.Nobody, c.flag)
		cliFails(t, a.Command("unshare", "--mount", "sh", "-euc", script, harness.Binary(t)).As(0, 0), 15, c.want)
		a.Sh(`test ! -e vault && test ! -e mnt && test ! -e "$PGPFS_HOME"`).Run()
	}
}

func TestExitCodeWhenSomethingIsNotStored(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t, "it takes a small disk")
	a := harness.NewUser(t, "A").WithKey()
	disk := a.NewDir("disk")
	harness.Must(t, syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=1m"))
	vault, dir := disk+"/vault", a.NewDir("mnt")
	a.Pgpfs("init", vault).Run()

	daemon := a.Pgpfs("mount", "--foreground", vault, dir).Start()
	harness.Eventually(t, func() error {
		if !strings.Contains(daemon.Stderr(), "Mounted") {
			return errors.New(daemon.Stderr())
		}
		return nil
	})
	cliHoldOpen(t, a, dir+"/draft")
	a.Sh(`cat /dev/zero >"$1/filler"`, disk).Fail("No space")
	daemon.Signal(syscall.SIGTERM)
	if r := daemon.Wait(); r.Code != 17 || !strings.Contains(r.Stderr, "draft") {
		t.Errorf("the daemon ended with %v", r)
	}
	cliAwaitUnmount(t, dir)
}

func TestReadOnlyMediaIsAnnounced(t *testing.T) {
	t.Parallel()
	harness.NeedRoot(t, "it takes a read-only disk")
	a := harness.NewUser(t, "A").WithKey()
	vault, dir := a.NewVault(), a.NewDir("mnt")
	harness.Must(t, syscall.Mount(vault, vault, "", syscall.MS_BIND, ""))
	harness.Must(t, syscall.Mount("", vault, "", syscall.MS_BIND|syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	if r := a.Pgpfs("mount", vault, dir).Run(); !strings.Contains(r.Stderr, "mounted read-only") || !cliStatus(t, a, dir).ReadOnly {
		t.Errorf("mount: %v", r)
	}
	a.Pgpfs("unmount", dir).Run()
	a.Pgpfs("rekey", vault).Fail("read-only")
}
