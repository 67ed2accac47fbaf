//go:build linux

package e2e

import (
	"fmt"
	"os"
	"syscall"
	"testing"

	"pgpfs/e2e/internal/harness"
	"pgpfs/e2e/testenv"
)

// A test process that dies runs none of its clean-ups. Each case starts one
// that mounts in the foreground and in the background, and then dies.
func TestDyingTestsLeaveNoMount(t *testing.T) {
	const deathVariable = "PGPFS_TEST_DEATH"
	deaths := map[string]func(){
		"panic": func() { go panic("as a timeout does, in another goroutine") },
		"kill":  func() { _ = syscall.Kill(0, syscall.SIGKILL) }, // the process group, as Ctrl-C does
	}
	if die := deaths[os.Getenv(deathVariable)]; die != nil {
		a := harness.NewUser(t, "A").WithKey()
		harness.WriteFile(t, a.Mount(a.NewVault()).Path("x"), "x")
		a.Pgpfs("mount", a.NewVault(), a.NewDir("mnt")).Run()
		fmt.Println(len(testenv.MountsUnder(os.TempDir())), "mounts")
		die()
		select {}
	}

	t.Parallel()
	harness.NeedFUSE(t)
	self, err := os.Executable()
	harness.Must(t, err)
	for name := range deaths {
		a := harness.NewUser(t, "A")
		r := a.Command(self, "-test.run=^"+t.Name()+"$").Env(deathVariable+"="+name, "PGPFS_TEST_BINARY="+harness.Binary(t)).Try()
		if r.Code == 0 || r.Stdout != "2 mounts\n" {
			t.Fatalf("%s: want a death after two mounts, got %v", name, r)
		}
		if left := testenv.MountsUnder(a.Tmp); len(left) > 0 {
			t.Errorf("%s left the mounts %v", name, left)
		}
		wantNames(t, a.Tmp)
	}
}
