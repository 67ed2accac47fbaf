//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"pgpfs/e2e/internal/harness"
)

func TestWhatWasWrittenHalfAMinuteAgoSurvivesAKill(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for half a minute")
	}
	onMounts(t, []variant{hiddenNames}, func(t *testing.T, m *harness.Mount) {
		old := harness.Bytes(1, 2*miB)
		contents := map[string][]byte{"small": []byte("one line\n"), "streamed": harness.Bytes(2, 3*miB+1)}
		for size, content := range contents {
			for _, name := range []string{"appended", "replaced"} {
				harness.WriteFile(t, m.Path(size, name, "log"), old)
			}
			harness.Must(t, os.Mkdir(m.Path(size, "new"), 0o755))
			write(t, openFile(t, m.Path(size, "new", "log"), os.O_CREATE|os.O_WRONLY), content)
			write(t, openFile(t, m.Path(size, "appended", "log"), os.O_APPEND|os.O_WRONLY), content)
			write(t, openFile(t, m.Path(size, "replaced", "log"), os.O_TRUNC|os.O_WRONLY), content)
		}
		time.Sleep(30 * time.Second)
		m.Kill()
		m.Start()
		for size, content := range contents {
			wantNames(t, m.Path(size, "new"), "log")
			harness.WantFile(t, m.Path(size, "new", "log"), content)
			harness.WantFile(t, m.Path(size, "appended", "log"), append(old[:len(old):len(old)], content...))
			harness.WantFile(t, m.Path(size, "replaced", "log"), old)
			harness.Must(t, bothVersionsKept(t, m.Path(size, "replaced"), "log", old, content))
		}
		harness.Must(t, noWorkFiles(m))
	})
}

// Each script reads the stored version while the redirection is in force.
var redirections = map[string]string{
	"standard output":      `{ "$1" cat "$2" f >&2; echo new; } >f`,
	"two descriptors":      `exec 3>&2; { "$1" cat "$2" f >&3; echo new; } >f 2>f`,
	"a high descriptor":    `exec 20>f; "$1" cat "$2" f >&2; echo new >&20`,
	"passed on to a child": `mkfifo "$3"; exec 5>f; (read -r _ <"$3"; echo new >&5) & exec 5>&-; "$1" cat "$2" f >&2; echo >"$3"; wait`,
}

func TestRedirectionKeepsTheOldVersionUntilThereIsANewOne(t *testing.T) {
	forVariants(t, []variant{visibleNames}, func(t *testing.T, v variant) {
		harness.Need(t, "bash", "unshare")
		m := v.mount(t)
		try := func() {
			for name, script := range redirections {
				harness.WriteFile(t, m.Path("f"), "last good")
				r := m.User.Command("bash", "-euc", script, "bash", harness.Binary(t), m.Vault, m.User.NewPath("fifo")).In(m.Dir).Run()
				wantEqual(t, name, r.Stderr, "last good")
				harness.WantFile(t, m.Path("f"), "new\n")
			}
			m.User.Sh(": >f").In(m.Dir).Run()
			harness.Eventually(t, func() error { return harness.Same([]byte(m.User.Pgpfs("cat", m.Vault, "f").Run().Stdout), nil) })
		}
		try()

		harness.NeedRoot(t, "it starts a daemon in its own PID namespace")
		m.Unmount()
		daemon := m.User.Command("unshare", "--pid", "--kill-child", harness.Binary(t), "mount", "--foreground", m.Vault, m.Dir).Start()
		t.Cleanup(func() { harness.Detach(m.Dir) })
		harness.Eventually(t, func() error {
			if _, err := os.Stat(filepath.Join(m.Dir, "f")); err != nil {
				return fmt.Errorf("%w: %s", err, daemon.Stderr())
			}
			return nil
		})
		try()
	})
}
