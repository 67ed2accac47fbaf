//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// holdLock takes the lock on a directory, as a command that is stopped may have it.
func holdLock(t *testing.T, dir string) (release func()) {
	t.Helper()
	f := openFile(t, dir, os.O_RDONLY)
	harness.Must(t, unix.Flock(fdOf(f), unix.LOCK_EX))
	return func() { harness.Must(t, f.Close()) }
}

func TestLockedVaultStillServesReaders(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		m.User.Sh(`mkdir d; echo old > a; echo old > killed; echo other > d/r`).In(m.Dir).Run()
		m.Remount()
		release := holdLock(t, m.Vault)
		writer := m.User.Sh(`echo new > a; mkdir d/made`).In(m.Dir).Start()
		m.AwaitLog("waiting for the vault's lock", fmt.Sprint("process ", os.Getpid()))
		wantEqual(t, "read", m.User.Sh(`ls -lR > /dev/null; cat a > /dev/null; cat d/r`).In(m.Dir).Run().Stdout, "other\n")
		wantEqual(t, "cat", m.User.Pgpfs("cat", m.Vault, "d/r").Run().Stdout, "other\n")

		victim := m.User.Sh(`echo kept > killed`).In(m.Dir).Start()
		harness.AwaitFile(t, m.Path("killed"), "kept\n")
		victim.Signal(syscall.SIGKILL)
		victim.Wait()

		wantEqual(t, "the writer has ended", writer.Exited(), false)
		release()
		wantEqual(t, "the writer's exit code", writer.Wait().Code, 0)
		m.Remount()
		harness.WantFile(t, m.Path("a"), "new\n")
		harness.WantFile(t, m.Path("killed"), "kept\n")
		wantNames(t, m.Path("d"), "made", "r")
	})
}

func TestStoppedHolderIsNamedAndFreezesNoDirectory(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		harness.Need(t, "flock")
		harness.WriteFile(t, m.Path("x"), "content")
		holder := m.User.Command("flock", "--no-fork", m.Vault, "sh", "-c", "echo locked; kill -STOP $$").Start()
		harness.Eventually(t, func() error { return harness.Same([]byte(holder.Stdout()), []byte("locked\n")) })
		wantErrno(t, "unlink", unix.Unlink(m.Path("x")), unix.EBUSY)
		m.AwaitLog("is stopped", fmt.Sprint("process ", holder.PID()))
		holder.Signal(syscall.SIGCONT)
		holder.Wait()
		harness.Must(t, unix.Unlink(m.Path("x")))
	})
}

func TestShutdownWhileLockedKeepsTheChanges(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		harness.WriteFile(t, m.Path("x"), "old\n")
		release := holdLock(t, m.Vault)
		writer := m.User.Sh(`echo new > x`).In(m.Dir).Start()
		m.AwaitLog("waiting for the vault's lock")
		wantEqual(t, "exit code", m.Stop(syscall.SIGTERM).Code, 0)
		writer.Wait()
		release()
		m.Start()
		harness.Must(t, bothVersionsKept(t, m.Dir, "x", []byte("old\n"), []byte("new\n")))
	})
}

func TestCommandThatWaitsForTheLockSaysSoAndCanBeInterrupted(t *testing.T) {
	t.Parallel()
	a := harness.NewUser(t, "A").WithKey()
	vault, source := a.NewVault(), a.NewDir("source")
	harness.WriteFile(t, source+"/x", "content")
	defer holdLock(t, vault)()
	command := a.Pgpfs("import", vault, source).Start()
	harness.Eventually(t, func() error {
		if !strings.Contains(command.Stderr(), "waiting for the vault's lock") {
			return errors.New("it has said only: " + command.Stderr())
		}
		return nil
	})
	command.Signal(syscall.SIGINT)
	if result := command.Wait(); result.Code == 0 || !strings.Contains(result.Stderr, "interrupted") {
		t.Error(result)
	}
}
