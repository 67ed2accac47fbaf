//go:build linux

package e2e

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

func TestDetachedDaemonLeavesItsSuccessorMounted(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		write(t, openFile(t, m.Path("held"), os.O_CREATE|os.O_WRONLY), "unsaved")
		detached := m.Daemon
		harness.Detach(m.Dir)
		m.Start()

		detached.Signal(unix.SIGTERM)
		wantEqual(t, "exit code", detached.Wait().Code, 0)
		harness.AwaitFile(t, m.Path("held"), "unsaved")
	})
}
