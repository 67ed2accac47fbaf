package daemon

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/logfile"
	"pgpfs/keys"
)

// Flag is the hidden flag of pgpfs mount that makes a process the daemon.
const Flag = "daemon"

const (
	daemonFD = 3       // the daemon's end of the socket
	logLimit = 1 << 20 // bytes in each of a mount's two log files
)

// callerHello is the caller's first message. It says whether the caller can get
// a passphrase, and whether it would prompt for it.
type callerHello struct{ Available, Interactive bool }

// daemonMessage says that the mount is ready, or else asks for a passphrase.
type daemonMessage struct {
	Ready   bool
	Prompt  string
	Attempt int
}

// passphraseReply carries a passphrase to the daemon, or the failure to get one.
type passphraseReply struct {
	Secret []byte
	Code   exit.Code
	Error  string
}

// Start returns once a new daemon serves the mount, or has failed.
func Start(con *cli.Console, o *Options, pass keys.Passphrase) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer close(signals)
	defer signal.Stop(signals)

	child, socket, err := spawnDaemon(con, o)
	if err != nil {
		return fmt.Errorf("cannot start the daemon: %w", err)
	}
	defer socket.Close()
	go func() {
		for s := range signals {
			_ = child.Process.Signal(s) // it may have ended already
		}
	}()

	in, out := gob.NewDecoder(socket), gob.NewEncoder(socket)
	for err = out.Encode(callerHello{pass.Get != nil, pass.Interactive}); err == nil; {
		var q daemonMessage
		if in.Decode(&q) != nil {
			break
		}
		if q.Ready {
			return nil
		}
		secret, failure := pass.Get(q.Prompt, q.Attempt)
		reply := passphraseReply{Secret: secret, Code: exit.CodeOf(failure)}
		if failure != nil {
			reply.Error = failure.Error()
		}
		err = out.Encode(reply)
	}
	err = child.Wait()
	if code := child.ProcessState.ExitCode(); code > 0 {
		return exit.Errorf(exit.Code(code), "%w", exit.ErrReported)
	}
	return fmt.Errorf("the daemon ended before it served the mount: %w", cmp.Or(err, exit.ErrInterrupted))
}

func spawnDaemon(con *cli.Console, o *Options) (*exec.Cmd, *os.File, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, err
	}
	ours, theirs := os.NewFile(uintptr(ends[0]), "daemon"), os.NewFile(uintptr(ends[1]), "caller")
	defer theirs.Close()
	// The daemon must not inherit our other descriptors. A program that waits
	// for such a pipe or lock to be closed would wait until the unmount.
	inherited, _ := os.ReadDir("/dev/fd")
	for _, entry := range inherited {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > unix.Stderr {
			unix.CloseOnExec(fd)
		}
	}

	child := exec.Command(self, append(o.args(), "--"+Flag)...)
	child.Args[0] = "pgpfs" // even when this process is the mount helper
	child.Dir = "/"
	child.Env = daemonEnvironment(con)
	child.Stderr = con.Stderr()
	child.ExtraFiles = []*os.File{theirs}
	child.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := child.Start(); err != nil {
		return nil, nil, errors.Join(err, ours.Close())
	}
	return child, ours, nil
}

// daemonEnvironment makes paths in the environment absolute and names the
// terminal, because the daemon has neither our working directory nor our terminal.
func daemonEnvironment(con *cli.Console) []string {
	env := os.Environ()
	for _, name := range []string{"PGPFS_HOME", "GNUPGHOME", "HOME", "TMPDIR"} {
		if dir := os.Getenv(name); dir != "" {
			if abs, err := filepath.Abs(dir); err == nil {
				env = append(env, name+"="+abs)
			}
		}
	}
	if os.Getenv("GPG_TTY") == "" && cli.IsTerminal(con.Stdin()) {
		if tty, err := os.Readlink("/dev/fd/0"); err == nil {
			env = append(env, "GPG_TTY="+tty)
		}
	}
	return env
}

// ServeInBackground serves the mount in the process that Start has started.
func ServeInBackground(ctx context.Context, con *cli.Console, o *Options) error {
	unix.CloseOnExec(daemonFD)
	socket := os.NewFile(daemonFD, "caller")
	defer socket.Close()
	in, out := gob.NewDecoder(socket), gob.NewEncoder(socket)
	var caller callerHello
	if err := in.Decode(&caller); err != nil {
		return exit.Usagef("--%s is for pgpfs itself; use --foreground", Flag)
	}

	var oneAtATime sync.Mutex
	ask := func(prompt string, attempt int) ([]byte, error) {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		var reply passphraseReply
		if out.Encode(daemonMessage{Prompt: prompt, Attempt: attempt}) != nil || in.Decode(&reply) != nil {
			return nil, exit.ErrInterrupted
		}
		if reply.Code != exit.OK {
			return nil, exit.Errorf(reply.Code, "%s", reply.Error)
		}
		return reply.Secret, nil
	}
	pass := keys.Passphrase{Interactive: caller.Interactive}
	if caller.Interactive {
		pass.Get = ask
	} else if caller.Available {
		// Fetch it now, because GnuPG may need it after the caller has exited.
		secret, err := ask("", 0)
		pass.Get = func(string, int) ([]byte, error) { return slices.Clone(secret), err }
	}

	return serve(ctx, con, o, pass, func(home *keys.Home, log *mountLog) error {
		if err := moveToLogFile(home, log, o.Dir); err != nil {
			// The mount must work even when the home is full or read-only.
			con.Warnf("this mount keeps no log: %v", err)
			if err := unix.Dup2(unix.Stdout, unix.Stderr); err != nil { // both are now /dev/null
				return err
			}
		}
		if out.Encode(daemonMessage{Ready: true}) != nil {
			return exit.ErrInterrupted
		}
		return socket.Close()
	})
}

// moveToLogFile sends the log to a file named after the mount point. It sends
// stderr there too, which releases the caller's and keeps the report of a crash.
func moveToLogFile(home *keys.Home, log *mountLog, dir string) error {
	state, err := home.StateDir()
	if err != nil {
		return err
	}
	sum := sha256.Sum256([]byte(dir))
	path := filepath.Join(state, "logs", fmt.Sprintf("%.40s-%x.log", filepath.Base(dir), sum[:4]))
	file, err := logfile.Open(path, logLimit, func(f *os.File) error {
		return unix.Dup2(int(f.Fd()), unix.Stderr)
	})
	if err == nil {
		log.redirect(file, path)
	}
	return err
}
