package device

import (
	"context"
	"io"
	"log"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"go.uber.org/goleak"

	"pgpfs/e2e/testenv"
)

// Only other processes use the mounts: one that waits for itself cannot be killed.

func TestMain(m *testing.M) { goleak.VerifyTestMain(swept{m}) }

type swept struct{ *testing.M }

func (m swept) Run() int { return testenv.Sweep(m.M.Run) }

// stallingFS is empty. A lookup of a name that starts with "slow" waits for release.
type stallingFS struct {
	fuse.RawFileSystem
	stalled, release chan struct{}
}

func (*stallingFS) GetAttr(_ <-chan struct{}, _ *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Mode = syscall.S_IFDIR | 0o755
	return fuse.OK
}

func (fs *stallingFS) Lookup(_ <-chan struct{}, _ *fuse.InHeader, name string, _ *fuse.EntryOut) fuse.Status {
	if strings.HasPrefix(name, "slow") {
		fs.stalled <- struct{}{}
		<-fs.release
	}
	return fuse.ENOENT
}

func mountStalling(t *testing.T, direct bool) (*stallingFS, string) {
	testenv.NeedFUSE(t)
	fs, dir := &stallingFS{fuse.NewDefaultRawFileSystem(), make(chan struct{}, 100), make(chan struct{})}, t.TempDir()
	c, err := Mount(fs, dir, &fuse.MountOptions{
		Name: "pgpfs", FsName: `/a,b\c`, MaxWrite: 1 << 20, DirectMount: direct, Logger: log.New(io.Discard, "", 0),
	})
	if err != nil {
		testenv.Lacking(t, err)
	}
	served := make(chan struct{})
	go func() {
		defer close(served)
		c.Serve()
	}()
	t.Cleanup(func() {
		if output, err := Helper("-uz", "--", dir).CombinedOutput(); err != nil {
			t.Errorf("unmount: %v: %s", err, output)
		}
		await(t, served, "the end of serving")
	})
	return fs, dir
}

func await(t *testing.T, event <-chan struct{}, what string) {
	t.Helper()
	select {
	case <-event:
	case <-time.After(30 * time.Second):
		t.Fatalf("%s did not come", what)
	}
}

// start runs a shell script in which $d is the mount, and returns when it has ended.
func start(t *testing.T, dir, script string) <-chan struct{} {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	cmd, ended := exec.CommandContext(ctx, "sh", "-c", "d=$1; "+script, "sh", dir), make(chan struct{})
	go func() {
		defer close(ended)
		defer cancel()
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%s: %v: %s", script, err, output)
		}
	}()
	t.Cleanup(func() { <-ended })
	return ended
}

// Each caller is alone for long enough that no other reader is left listening.
func TestSlowRequestsKeepNobodyWaiting(t *testing.T) {
	fs, dir := mountStalling(t, os.Geteuid() == 0)
	defer close(fs.release)
	const lookups = `i=0; while [ $i -lt 100 ]; do [ -e "$d/$i" ]; i=$((i+1)); done; `
	for range maxListening + maxParked + 2 {
		start(t, dir, lookups+`! [ -e "$d/slow$$" ]`)
		await(t, fs.stalled, "a slow request")
	}
	await(t, start(t, dir, lookups+`[ -d "$d" ]`), "the end of a quick caller")
}

func TestMountKeepsItsSourceAndItsDescriptor(t *testing.T) {
	for _, direct := range []bool{false, true} {
		_, dir := mountStalling(t, direct)
		await(t, start(t, dir, `grep -F " $d " /proc/self/mounts | grep -qF '/a,b\134c '"$d"' fuse.pgpfs ' &&
			! ls -l /proc/self/fd/ | grep /dev/fuse`), "the end of the check")
	}
}
