package testenv

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// sweepVariable marks the cleaning process, and names its directory.
const sweepVariable = "PGPFS_TEST_SWEEP"

// Sweep calls run with TMPDIR set to a new directory, and returns its exit
// code. Call it from the TestMain of a package whose tests mount.
//
// A panic, a timeout or a signal ends a test process without its clean-ups. So
// a second copy of the test program waits for this one to end, and then removes
// that directory with every mount in it.
func Sweep(run func() int) int {
	code, err := sweep(run)
	if err != nil {
		fmt.Fprintln(os.Stderr, "cleaning up after the tests:", err)
		return 1
	}
	return code
}

func sweep(run func() int) (code int, err error) {
	if dir := os.Getenv(sweepVariable); dir != "" {
		_, _ = io.Copy(io.Discard, os.Stdin) // ends when the test process does
		return 0, removePatiently(dir)
	}
	dir, err := os.MkdirTemp("", "pgpfs")
	if err != nil {
		return 0, err
	}
	// The mount table has resolved paths.
	if dir, err = filepath.EvalSymlinks(dir); err != nil {
		return 0, err
	}
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	cleaner := exec.Command(self)
	cleaner.Env = append(os.Environ(), sweepVariable+"="+dir, "GORACE=atexit_sleep_ms=0")
	cleaner.Stderr = os.Stderr                               // go test waits for whoever holds this
	cleaner.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // out of the reach of Ctrl-C
	alive, err := cleaner.StdinPipe()
	if err != nil {
		return 0, err
	}
	// Tests also run as other users. T.TempDir prefers GOTMPDIR to TMPDIR.
	if err := errors.Join(cleaner.Start(), os.Chmod(dir, os.ModeSticky|0o777), os.Setenv("TMPDIR", dir), os.Unsetenv("GOTMPDIR")); err != nil {
		return 0, err
	}
	code = run()
	return code, errors.Join(alive.Close(), cleaner.Wait())
}

// removePatiently keeps trying, since a daemon may still be starting or storing.
func removePatiently(dir string) error {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		if err := RemoveTree(dir); err == nil || time.Now().After(deadline) {
			return err
		}
	}
}
