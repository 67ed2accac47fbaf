//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pgpfs/e2e/internal/harness"
)

// A file whose last name has gone must not come back through its journal,
// whichever names the daemon has seen.
func TestRemovedFileStaysRemovedAfterACrash(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		for i, script := range []string{
			"rm x y", "rm y x", "rm x; mv other y", "mv other x; rm y", "rm x; mv y z; rm z", "rm y; ln x z; rm x z",
		} {
			for _, syncs := range []struct{ before, after bool }{{true, false}, {false, true}, {true, true}} {
				dir := m.Path(fmt.Sprint(i, syncs))
				harness.WriteFile(t, dir+"/x", harness.Bytes(1, journaledSize))
				m.User.Sh("ln x y; echo other > other").In(dir).Run()
				m.Remount()
				j := &journaled{t: t, m: m, file: openFile(t, dir+"/x", os.O_RDWR), content: make([]byte, journaledSize)}
				if syncs.before {
					j.edit()
				}
				m.User.Sh(script).In(dir).Run()
				if syncs.after {
					j.edit()
					j.edit()
				}
				want := namesIn(t, dir)
				j.crash()
				m.Start()
				if err := namesAre(t, dir, want...); err != nil {
					t.Errorf("%s, with syncs %+v: %v", script, syncs, err)
				}
			}
		}
	})
}

// munmap, like some closes, returns while the daemon still folds the journal.
func TestFileRemovedDuringItsFoldStaysRemoved(t *testing.T) {
	onMounts(t, []variant{visibleNames}, func(t *testing.T, m *harness.Mount) {
		for round := range 4 {
			harness.WriteFile(t, m.Path("other"), "successor")
			harness.WriteFile(t, m.Path("x"), make([]byte, 16*miB))
			f := openFile(t, m.Path("x"), os.O_RDWR)
			mapping, err := unix.Mmap(fdOf(f), 0, miB, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			harness.Must(t, errors.Join(err, f.Close()))
			copy(mapping, "edit")
			harness.Must(t, errors.Join(unix.Msync(mapping, unix.MS_SYNC), unix.Munmap(mapping)))
			time.Sleep(time.Duration(1+round) * time.Millisecond)
			survivor := "other"
			if round%2 == 0 {
				harness.Must(t, os.Remove(m.Path("x")))
			} else {
				survivor = "x"
				harness.Must(t, os.Rename(m.Path("other"), m.Path("x")))
			}
			m.Kill()
			m.Start()
			wantNames(t, m.Dir, survivor)
			harness.WantFile(t, m.Path(survivor), "successor")
		}
	})
}
