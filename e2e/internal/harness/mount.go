//go:build linux

package harness

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"pgpfs/e2e/testenv"
)

// A Mount is a vault served by `pgpfs mount --foreground`. A daemon that
// outlives Timeout is killed, which frees any system call that hangs on it.
// When the test ends the daemon gets SIGTERM and must exit 0.
type Mount struct {
	User       *User
	Vault, Dir string
	Flags      []string // used by the next Start
	Daemon     *Process // the latest one

	running bool   // Daemon has not been told to stop
	oldLog  string // of earlier daemons
}

// Mount mounts the vault on a new directory and waits until it serves.
func (u *User) Mount(vault string, flags ...string) *Mount {
	u.t.Helper()
	NeedFUSE(u.t)
	m := &Mount{User: u, Vault: vault, Dir: u.NewDir("mnt"), Flags: flags}
	u.t.Cleanup(func() {
		// go-fuse turns a handler's panic into EIO, which some tests expect.
		if strings.Contains(m.Log(), "panic") {
			u.t.Error("the daemon panicked")
		}
		if log := m.Log(); u.t.Failed() && log != "" {
			u.t.Logf("log of %s's mount:\n%s", u.Name, abridge(log))
		}
	})
	m.Start()
	return m
}

// Path returns a path in the mount.
func (m *Mount) Path(elem ...string) string {
	return filepath.Join(append([]string{m.Dir}, elem...)...)
}

// Start mounts again after Unmount, Stop or Kill.
func (m *Mount) Start() {
	t := m.User.t
	t.Helper()
	m.Launch()
	Eventually(t, func() error {
		if m.Daemon.Exited() {
			m.running = false
			t.Fatalf("pgpfs mount: %v", m.Daemon.Wait())
		}
		if !Mounted(m.Dir) {
			return errors.New("not mounted")
		}
		return nil
	})
	// This returns once the daemon answers, or at once if it is another user's.
	_ = syscall.Statfs(m.Dir, new(syscall.Statfs_t))
}

// Launch is Start without the wait.
func (m *Mount) Launch() {
	t := m.User.t
	t.Helper()
	m.oldLog = m.Log()
	daemon := m.User.Pgpfs("mount", "--foreground", m.Vault, m.Dir).Args(m.Flags...).Start()
	m.Daemon, m.running = daemon, true
	t.Cleanup(func() {
		if m.Daemon == daemon && m.running {
			if r := m.Stop(syscall.SIGTERM); r.Code != 0 {
				t.Errorf("pgpfs mount exited with code %d", r.Code)
			}
			Detach(m.Dir)
		}
	})
}

// Unmount runs pgpfs unmount, which must succeed, as must the daemon.
func (m *Mount) Unmount() {
	m.User.t.Helper()
	m.User.Pgpfs("unmount", m.Dir).Run()
	if r := m.Wait(); r.Code != 0 {
		m.User.t.Fatalf("pgpfs mount exited with code %d", r.Code)
	}
}

// Remount unmounts and mounts, so that nothing comes from a cache.
func (m *Mount) Remount() {
	m.User.t.Helper()
	m.Unmount()
	m.Start()
}

// Wait waits for a daemon that is expected to end.
func (m *Mount) Wait() Result {
	m.running = false
	return m.Daemon.Wait()
}

// Stop signals the daemon and waits for it.
func (m *Mount) Stop(sig syscall.Signal) Result {
	m.Daemon.Signal(sig)
	return m.Wait()
}

// Kill crashes the daemon and removes the stale mount.
func (m *Mount) Kill() {
	m.running = false
	m.Daemon.Kill()
	Detach(m.Dir)
}

// Log returns what all daemons of this mount have logged.
func (m *Mount) Log() string {
	if m.Daemon == nil {
		return ""
	}
	return m.oldLog + m.Daemon.Stderr()
}

// AwaitLog waits for one log line that has all the phrases.
func (m *Mount) AwaitLog(phrases ...string) {
	m.User.t.Helper()
	Eventually(m.User.t, func() error {
		for line := range strings.Lines(m.Log()) {
			if !slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(line, p) }) {
				return nil
			}
		}
		return fmt.Errorf("no log line with %q", phrases)
	})
}

// A MountEntry is a line of the kernel's mount table.
type MountEntry = testenv.MountEntry

// FindMount returns the topmost mount on dir.
func FindMount(dir string) (MountEntry, bool) {
	for _, e := range testenv.MountsUnder(dir) {
		if e.Dir == dir {
			return e, true
		}
	}
	return MountEntry{}, false
}

// Mounted reports whether anything is mounted on dir.
func Mounted(dir string) bool {
	_, ok := FindMount(dir)
	return ok
}

// Detach lazily unmounts whatever is mounted on dir.
func Detach(dir string) {
	if Mounted(dir) {
		testenv.Detach(dir)
	}
}
