//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// orderlyEnds are the ways to end a mount that must store everything.
var orderlyEnds = map[string]func(*harness.Mount){
	"unmount":     func(m *harness.Mount) { m.User.Pgpfs("unmount", m.Dir).Run() },
	"fusermount3": func(m *harness.Mount) { m.User.Command("fusermount3", "-u", m.Dir).Run() },
	"SIGTERM":     func(m *harness.Mount) { m.Daemon.Signal(unix.SIGTERM) },
	"SIGINT":      func(m *harness.Mount) { m.Daemon.Signal(unix.SIGINT) },
}

func TestCopyThenEndAtOnce(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		source := m.User.NewDir("source")
		for i := range 40 {
			harness.WriteFile(t, filepath.Join(source, strconv.Itoa(i%5), strconv.Itoa(i)), harness.Bytes(i, i%3*i*kiB))
		}
		harness.WriteFile(t, filepath.Join(source, "large"), harness.Bytes(1, 3*miB))
		for name, end := range orderlyEnds {
			m.User.Command("cp", "-r", source, m.Path(name)).Run()
			end(m)
			wantEqual(t, "exit code after "+name, m.Wait().Code, 0)
			wantEqual(t, "mounted after "+name, harness.Mounted(m.Dir), false)
			m.Start()
			m.User.Command("diff", "-r", source, m.Path(name)).Run()
		}
	})
}

func TestSignalStoresOpenFiles(t *testing.T) {
	onMounts(t, nameVariants, func(t *testing.T, m *harness.Mount) {
		for _, signal := range []unix.Signal{unix.SIGTERM, unix.SIGINT} {
			dir := m.Path(signal.String())
			edited := harness.Bytes(1, 4*miB)
			harness.WriteFile(t, dir+"/edited", edited)
			want := map[string][]byte{"empty": nil, "small": []byte("small"), "streamed": harness.Bytes(2, 3*miB), "edited": edited}
			for _, name := range []string{"empty", "small", "streamed"} {
				write(t, openFile(t, filepath.Join(dir, name), os.O_CREATE|os.O_WRONLY), want[name])
			}
			f := openFile(t, dir+"/edited", os.O_RDWR)
			writeAt(t, f, "journaled", 10)
			harness.Must(t, f.Sync())
			writeAt(t, f, "dirty", miB)
			copy(edited[10:], "journaled")
			copy(edited[miB:], "dirty")

			wantEqual(t, "exit code", m.Stop(signal).Code, 0)
			wantEqual(t, "mounted", harness.Mounted(m.Dir), false)
			wantEqual(t, "work files left", len(workFiles(m.Vault)), 0)
			if _, err := f.WriteAt([]byte("late"), 0); err == nil {
				t.Error("a write succeeded after the daemon had gone")
			}
			m.Start()
			for name, content := range want {
				harness.WantFile(t, filepath.Join(dir, name), content)
			}
		}
	})
}

func TestBusyUnmount(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		f := openFile(t, m.Path("x"), os.O_CREATE|os.O_WRONLY)
		write(t, f, "before")
		r := m.User.Pgpfs("unmount", m.Dir).Fail(m.Dir)
		if !strings.Contains(r.Stderr, "busy") && !strings.Contains(r.Stderr, "in use") {
			t.Errorf("the message does not say that the mount is in use: %v", r)
		}
		write(t, f, " and after")
		harness.Must(t, f.Close())
		acrossRemount(m, func() { harness.WantFile(t, m.Path("x"), "before and after") })
	})
}

func TestCrashKeepsWhatWasAcknowledged(t *testing.T) {
	onMounts(t, allVariants, func(t *testing.T, m *harness.Mount) {
		forSizes(t, m, func(dir string, content []byte) {
			for _, name := range []string{"closed", "cut", "emptied", "unacknowledged"} {
				harness.WriteFile(t, filepath.Join(dir, name), content)
			}
			harness.WriteFile(t, dir+"/empty", "")
			harness.WriteFile(t, dir+"/emptied", "")
			harness.Must(t, os.Truncate(dir+"/cut", 50))
			synced := openFile(t, dir+"/fsync", os.O_CREATE|os.O_WRONLY)
			write(t, synced, content)
			harness.Must(t, synced.Sync())
			write(t, openFile(t, dir+"/O_SYNC", os.O_CREATE|os.O_WRONLY|os.O_SYNC), content)
			write(t, openFile(t, dir+"/O_DSYNC", os.O_CREATE|os.O_WRONLY|unix.O_DSYNC), content)
			write(t, openFile(t, dir+"/unacknowledged", os.O_WRONLY|os.O_TRUNC), harness.Bytes(9, len(content)/2))

			m.Kill()
			m.Start()
			for _, name := range []string{"closed", "fsync", "O_SYNC", "O_DSYNC", "unacknowledged"} {
				harness.WantFile(t, filepath.Join(dir, name), content)
			}
			harness.WantFile(t, dir+"/cut", content[:50])
			harness.WantFile(t, dir+"/empty", "")
			harness.WantFile(t, dir+"/emptied", "")
			wantEqual(t, "work files left", len(workFiles(m.Vault)), 0)
		})
	})
}

func TestLeftoversOfOthersAreKept(t *testing.T) {
	forVariants(t, nameVariants, func(t *testing.T, v variant) {
		m := v.mount(t)
		b := harness.NewUser(t, "B").WithKey()
		m.User.Pgpfs("member", "add", m.Vault, b.Cert()).Run()
		j := startJournal(t, m, "x")
		streamed := openFile(t, m.Path("streamed"), os.O_CREATE|os.O_WRONLY)
		write(t, streamed, harness.Bytes(1, 3*miB))
		work := workFiles(m.Vault)
		wantWorkKept := func(by string) {
			for _, path := range work {
				if _, err := os.Stat(path); err != nil {
					t.Errorf("after %s: %v", by, err)
				}
			}
		}

		j.keepBusy(func() {
			m.User.Mount(m.Vault).Unmount()
			wantWorkKept("a second mount")
			m.User.Pgpfs("fsck", "--repair", m.Vault).Try()
			wantWorkKept("a repair beside the mount")
		})
		harness.Must(t, streamed.Close())
		j.edit()

		work = workFiles(m.Vault)
		j.crash()
		b.Mount(m.Vault).Unmount()
		wantWorkKept("a mount on another machine")

		m.Start()
		harness.WantFile(t, m.Path("x"), j.content)
		harness.WantFile(t, m.Path("streamed"), harness.Bytes(1, 3*miB))
		wantEqual(t, "work files left", len(workFiles(m.Vault)), 0)
	})
}
