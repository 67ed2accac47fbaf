//go:build linux

// Package harness runs the pgpfs binary and its peers for tests.
//
//	a := harness.NewUser(t, "A").WithKey()
//	vault := a.NewVault("--hide-names")
//	m := a.Mount(vault)
//	harness.WriteFile(t, m.Path("x"), []byte("hello"))
//	m.Remount()
//	got := a.Pgpfs("cat", vault, "x").Run().Stdout
//
// Every helper fails the test on error, has a timeout and cleans up after
// itself. Nothing touches the real user's home, keys or agent.
package harness

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"pgpfs/e2e/testenv"
)

// binDir holds the programs of this run, where any uid can execute them.
var binDir string

// Main runs the tests and returns the exit code. Call it from TestMain.
func Main(m *testing.M) int {
	// Many tests wait on a timer or a peer, so more of them fit than there are cores.
	_ = flag.Set("test.parallel", strconv.Itoa(runtime.GOMAXPROCS(0)+2))
	flag.Parse()
	if isChild() {
		return m.Run()
	}
	return testenv.Sweep(func() int {
		binDir = os.TempDir()
		return m.Run()
	})
}

// Binary returns the path of pgpfs, which is built once, with the race
// detector if the tests have it.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := buildOnce()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

var buildOnce = sync.OnceValues(func() (string, error) {
	prebuilt := os.Getenv("PGPFS_TEST_BINARY")
	if isChild() {
		return prebuilt, nil
	}
	path := filepath.Join(binDir, "pgpfs")
	if prebuilt != "" {
		return path, copyProgram(prebuilt, path)
	}
	args := []string{"build", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "pgpfs/cmd/pgpfs")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building pgpfs: %w\n%s", err, out)
	}
	dependOnSources("..")
	return path, os.Chmod(path, 0o755)
})

// dependOnSources stats the product's source files. go test reuses a cached
// pass until a file that the test looked at changes, and it cannot see what
// the compiler read on our behalf.
func dependOnSources(root string) {
	_ = filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case d.Name() == ".git":
			return fs.SkipDir
		case slices.Contains([]string{".go", ".s", ".mod"}, filepath.Ext(path)):
			_, _ = os.Stat(path)
		}
		return nil
	})
}

func copyProgram(from, to string) error {
	// cp writes the file, because a descriptor of ours could leak into a
	// concurrent fork and make the program fail with ETXTBSY.
	if out, err := exec.Command("cp", from, to).CombinedOutput(); err != nil {
		return fmt.Errorf("copying %s: %w\n%s", from, err, out)
	}
	return os.Chmod(to, 0o755)
}

// Timeout is how long one command, mount or isolated test may take.
func Timeout() time.Duration {
	if d, err := time.ParseDuration(os.Getenv("PGPFS_TEST_TIMEOUT")); err == nil {
		return d
	}
	return 3 * time.Minute
}

// Setting returns the number in an environment variable, or def if it is unset.
func Setting(t testing.TB, name string, def int) int {
	t.Helper()
	s := os.Getenv(name)
	if s == "" {
		return def
	}
	n, err := strconv.Atoi(s)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return n
}

// Need ends the test, naming the package to install, if a tool is missing.
// Commands check their own program, and scripts the well-known tools that they
// name. Need is for those that are called in some other way.
func Need(t testing.TB, tools ...string) {
	t.Helper()
	testenv.Need(t, tools...)
}

// NeedFUSE ends the test if this machine cannot mount.
func NeedFUSE(t testing.TB) {
	t.Helper()
	testenv.NeedFUSE(t)
}

// NeedRoot skips a test that only root can run, and says why.
func NeedRoot(t testing.TB, why string) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("needs root: " + why)
	}
}

// Eventually calls check until it returns nil, and fails the test with the
// last error after a time that even a loaded machine does not need.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(time.Minute)
	for pause := 2 * time.Millisecond; ; pause = min(pause*3/2, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still after a minute: %v", err)
		}
		time.Sleep(pause)
	}
}

// Must fails the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
