//go:build linux

package harness

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"
)

// childVariable marks a process that was started to run one test.
const childVariable = "PGPFS_TEST_CHILD"

func isChild() bool { return os.Getenv(childVariable) != "" }

// Isolated runs body in a process of its own, in parallel with other tests.
//
// A test that holds a file of a mount open needs this. Whenever any goroutine
// starts a program, the child closes its copy of every descriptor, and each
// such close is a flush that the daemon acts on.
//
// The new process runs the test function again from its start, so whatever
// has effects belongs in body.
func Isolated(t *testing.T, body func(t *testing.T)) {
	t.Helper()
	isolate(t, os.Geteuid(), os.Getegid(), body)
}

// AsNormalUser is like Isolated, but the process is never root.
func AsNormalUser(t *testing.T, body func(t *testing.T)) {
	t.Helper()
	if os.Geteuid() == 0 {
		isolate(t, Nobody, Nobody, body)
	} else {
		Isolated(t, body)
	}
}

// Verdict runs body in a process of its own and returns "PASS", "FAIL" or
// "SKIP" and the output, for a test whose expected outcome is not a pass.
// The caller must return at once if the verdict is empty: it is that process.
func Verdict(t *testing.T, body func(t *testing.T)) (verdict, output string) {
	t.Helper()
	if isChild() {
		body(t)
		return "", ""
	}
	return runChild(t, os.Geteuid(), os.Getegid())
}

func isolate(t *testing.T, uid, gid int, body func(t *testing.T)) {
	t.Helper()
	if isChild() {
		body(t)
		return
	}
	t.Parallel()
	switch verdict, output := runChild(t, uid, gid); verdict {
	case "PASS":
		t.Log("\n" + output)
	case "SKIP":
		t.Skip("\n" + output)
	default:
		t.Fatal("\n" + output)
	}
}

// testProgram is a copy of the test binary that any uid can run.
var testProgram = sync.OnceValues(func() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	path := filepath.Join(binDir, "e2e.test")
	return path, copyProgram(self, path)
})

func runChild(t *testing.T, uid, gid int) (verdict, output string) {
	t.Helper()
	program, err := testProgram()
	Must(t, err)
	// The child's files are beneath ours, so even a crash leaves no mount behind.
	tmp := TempDir(t)
	Must(t, os.Chown(tmp, uid, gid))

	c := newCommand(t, uid, gid, program, childFlags(t.Name())...).In(tmp).Within(Timeout() + 15*time.Second)
	c.Env(os.Environ()...).Env(childVariable+"=1", "PGPFS_TEST_BINARY="+Binary(t),
		"TMPDIR="+tmp, "HOME="+tmp, "GORACE=atexit_sleep_ms=0")
	r := c.Try()

	var lines []string
	for line := range strings.Lines(r.Stdout + r.Stderr) {
		if !strings.HasPrefix(line, "=== ") {
			lines = append(lines, line)
		}
	}
	output = abridge(strings.Join(lines, ""))
	for _, verdict := range []string{"PASS", "SKIP"} {
		if r.Code == 0 && strings.Contains(r.Stdout, "--- "+verdict+": "+t.Name()+" (") {
			return verdict, output
		}
	}
	return "FAIL", output
}

// childFlags selects one test, and passes on the flags of test libraries.
func childFlags(name string) []string {
	levels := strings.Split(name, "/")
	for i, level := range levels {
		levels[i] = "^" + regexp.QuoteMeta(level) + "$"
	}
	flags := []string{"-test.v", "-test.run=" + strings.Join(levels, "/")}
	flag.Visit(func(f *flag.Flag) {
		if !strings.HasPrefix(f.Name, "test.") {
			flags = append(flags, "-"+f.Name+"="+f.Value.String())
		}
	})
	return flags
}
