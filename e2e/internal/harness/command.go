//go:build linux

package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"pgpfs/e2e/testenv"
)

// A Command is a program that is ready to run as a user. It has no terminal
// and, unless Stdin gives some, no input.
type Command struct {
	t       testing.TB
	cmd     *exec.Cmd
	timeout time.Duration
}

// Command prepares a program. A missing one ends the test, as with Need.
func (u *User) Command(program string, args ...string) *Command {
	u.t.Helper()
	c := newCommand(u.t, u.UID, u.GID, testenv.LookPath(u.t, program), args...)
	c.cmd.Dir, c.cmd.Env = u.Home, slices.Clone(u.Env)
	return c
}

// Pgpfs prepares a pgpfs command. To mount needs FUSE, as with NeedFUSE.
func (u *User) Pgpfs(args ...string) *Command {
	u.t.Helper()
	if len(args) > 0 && args[0] == "mount" {
		NeedFUSE(u.t)
	}
	return u.Command(u.binary(), args...)
}

// Sh prepares a shell script that stops at the first error. Its $1, $2 and so
// on are args, and $PGPFS is the binary.
func (u *User) Sh(script string, args ...string) *Command {
	u.t.Helper()
	testenv.NeedToolsOf(u.t, script)
	if mountCommand.MatchString(script) {
		NeedFUSE(u.t)
	}
	return u.Command("sh", "-euc", script, "sh").Args(args...).Env("PGPFS=" + u.binary())
}

var mountCommand = regexp.MustCompile(`(?i)pgpfs"? mount\b`)

func (u *User) binary() string {
	u.t.Helper()
	if u.Program != "" {
		return u.Program
	}
	return Binary(u.t)
}

func newCommand(t testing.TB, uid, gid int, path string, args ...string) *Command {
	cmd := exec.Command(path, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
	cmd.WaitDelay = 5 * time.Second
	c := &Command{t: t, cmd: cmd, timeout: Timeout()}
	if uid != os.Geteuid() {
		c.As(uid, gid)
	}
	return c
}

// Args adds arguments.
func (c *Command) Args(args ...string) *Command {
	c.cmd.Args = append(c.cmd.Args, args...)
	return c
}

// Env adds NAME=value pairs to the environment.
func (c *Command) Env(pairs ...string) *Command {
	c.cmd.Env = append(c.cmd.Env, pairs...)
	return c
}

// In sets the working directory.
func (c *Command) In(dir string) *Command {
	c.cmd.Dir = dir
	return c
}

// Stdin sets the input.
func (c *Command) Stdin(input string) *Command {
	c.cmd.Stdin = strings.NewReader(input)
	return c
}

// Within replaces the timeout.
func (c *Command) Within(d time.Duration) *Command {
	c.timeout = d
	return c
}

// As runs the command under other IDs, which needs root.
func (c *Command) As(uid, gid int, groups ...uint32) *Command {
	c.cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid), Groups: groups}
	return c
}

// Exec returns the underlying command, for example to attach a terminal.
// Start and the like fill in only the streams that are still nil.
func (c *Command) Exec() *exec.Cmd { return c.cmd }

// A Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Code           int // -1 if a signal ended it
}

func (r Result) String() string {
	return fmt.Sprintf("exit code %d\nstdout: %s\nstderr: %s", r.Code, abridge(r.Stdout), abridge(r.Stderr))
}

func abridge(s string) string {
	const keep = 16 << 10
	if len(s) > 2*keep {
		s = s[:keep] + "\n[...]\n" + s[len(s)-keep:]
	}
	return strings.ToValidUTF8(s, "?")
}

// Try runs the command, whatever its exit code.
func (c *Command) Try() Result {
	c.t.Helper()
	return c.Start().Wait()
}

// Run runs a command that must succeed.
func (c *Command) Run() Result {
	c.t.Helper()
	r := c.Try()
	if r.Code != 0 {
		c.t.Fatalf("%s: %v", c, r)
	}
	return r
}

// Fail runs a command that must fail with each of the phrases on stderr.
func (c *Command) Fail(phrases ...string) Result {
	c.t.Helper()
	r := c.Try()
	if r.Code <= 0 {
		c.t.Fatalf("%s: want an error exit, got %v", c, r)
	}
	for _, phrase := range phrases {
		if !strings.Contains(r.Stderr, phrase) {
			c.t.Fatalf("%s: want %q on stderr, got %v", c, phrase, r)
		}
	}
	return r
}

func (c *Command) String() string {
	return filepath.Base(c.cmd.Path) + " " + strings.Join(c.cmd.Args[1:], " ")
}

// A Process is a running command. It is killed, with its process group, at
// its timeout or when the test ends.
type Process struct {
	cmd            *exec.Cmd
	stdout, stderr output
	kill           chan struct{} // asks supervise to end the process
	done           chan struct{}
	code           int // set before done is closed
}

// Start starts the command and does not wait for it.
func (c *Command) Start() *Process {
	c.t.Helper()
	p := &Process{cmd: c.cmd, kill: make(chan struct{}), done: make(chan struct{}), code: -1}
	if c.cmd.Stdout == nil {
		c.cmd.Stdout = &p.stdout
	}
	if c.cmd.Stderr == nil {
		c.cmd.Stderr = &p.stderr
	}
	Must(c.t, c.cmd.Start())
	go func() {
		defer close(p.done)
		if err := p.supervise(c.timeout); err != nil {
			c.t.Errorf("%s: %v\n%s", c, err, abridge(p.Stderr()))
		}
	}()
	c.t.Cleanup(p.Kill)
	return p
}

// supervise waits for the process to end, but never for ever.
func (p *Process) supervise(timeout time.Duration) (err error) {
	exited := make(chan error, 1)
	go func() { exited <- p.cmd.Wait() }()
	endsWithin := func(d time.Duration, interrupt <-chan struct{}) (ended, late bool) {
		select {
		case waitErr := <-exited:
			p.code = p.cmd.ProcessState.ExitCode()
			if errors.Is(waitErr, exec.ErrWaitDelay) {
				err = errors.New("left a process that holds its output open")
			}
			return true, false
		case <-interrupt:
			return false, false
		case <-time.After(d):
			return false, true
		}
	}
	ended, late := endsWithin(timeout, p.kill)
	if late {
		err = fmt.Errorf("timed out after %v", timeout)
		p.Signal(syscall.SIGQUIT) // a Go program then says where it hangs
		ended, _ = endsWithin(3*time.Second, nil)
	}
	if !ended {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL)
		if ended, _ = endsWithin(30*time.Second, nil); !ended {
			return errors.Join(err, errors.New("stuck in the kernel after SIGKILL"))
		}
	}
	return err
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Kill sends SIGKILL to the process group and waits.
func (p *Process) Kill() {
	select {
	case p.kill <- struct{}{}:
		<-p.done
	case <-p.done:
	}
}

// Wait waits for the process to end.
func (p *Process) Wait() Result {
	<-p.done
	return Result{Stdout: p.Stdout(), Stderr: p.Stderr(), Code: p.code}
}

// Stdout returns the output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns the messages so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// output collects a stream that can be read while it grows.
type output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}
