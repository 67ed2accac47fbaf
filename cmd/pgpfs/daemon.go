package main

// A background mount is two processes. The caller's starts a copy of this
// program, the daemon, and stays until the mount serves. Until then the daemon
// shares the caller's stderr, and asks for passphrases over a socket, so that
// prompts appear on the caller's terminal and no secret is in an argument or the
// environment. If start-up fails, the caller exits with the daemon's code.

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

	"pgpfs/cmd/pgpfs/internal/logfile"
	"pgpfs/keys"
)

const (
	daemonFlag = "daemon"
	daemonFD   = 3       // the daemon's end of the socket
	logLimit   = 1 << 20 // bytes in each of a mount's two log files
)

// greeting is the caller's first message: what kind of passphrase it can get.
type greeting struct{ Available, Interactive bool }

// question is a message of the daemon: it serves, or it needs a passphrase.
type question struct {
	Ready   bool
	Prompt  string
	Attempt int
}

// answer is the caller's reply to a question for a passphrase.
type answer struct {
	Secret []byte
	Code   exitCode
	Error  string
}

// startDaemon returns once a new daemon serves the mount, or has failed.
func (a *app) startDaemon(o mountOptions, pass keys.Passphrase) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer close(signals)
	defer signal.Stop(signals)

	daemon, socket, err := a.spawnDaemon(o)
	if err != nil {
		return fmt.Errorf("cannot start the daemon: %w", err)
	}
	defer socket.Close()
	go func() {
		for s := range signals {
			_ = daemon.Process.Signal(s) // it may have ended already
		}
	}()

	in, out := gob.NewDecoder(socket), gob.NewEncoder(socket)
	for err = out.Encode(greeting{pass.Get != nil, pass.Interactive}); err == nil; {
		var q question
		if in.Decode(&q) != nil {
			break
		}
		if q.Ready {
			return nil
		}
		secret, failure := pass.Get(q.Prompt, q.Attempt)
		reply := answer{Secret: secret, Code: exitCodeOf(failure)}
		if failure != nil {
			reply.Error = failure.Error()
		}
		err = out.Encode(reply)
	}
	err = daemon.Wait()
	if code := daemon.ProcessState.ExitCode(); code > 0 {
		return &codedError{exitCode(code), errReported}
	}
	return fmt.Errorf("the daemon ended before it served the mount: %w", cmp.Or(err, errInterrupted))
}

func (a *app) spawnDaemon(o mountOptions) (*exec.Cmd, *os.File, error) {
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
	// Whoever waits for a pipe or a lock that we inherited would otherwise wait
	// until the unmount.
	inherited, _ := os.ReadDir("/dev/fd")
	for _, entry := range inherited {
		if fd, err := strconv.Atoi(entry.Name()); err == nil && fd > unix.Stderr {
			unix.CloseOnExec(fd)
		}
	}

	daemon := exec.Command(self, append(o.args(), "--"+daemonFlag)...)
	daemon.Args[0] = "pgpfs" // even when this process is the mount helper
	daemon.Dir = "/"
	daemon.Env = a.daemonEnvironment()
	daemon.Stderr = a.stderr
	daemon.ExtraFiles = []*os.File{theirs}
	daemon.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := daemon.Start(); err != nil {
		return nil, nil, errors.Join(err, ours.Close())
	}
	return daemon, ours, nil
}

// daemonEnvironment keeps the meaning of the environment for a process that has
// neither our working directory nor our terminal.
func (a *app) daemonEnvironment() []string {
	env := os.Environ()
	for _, name := range []string{"PGPFS_HOME", "GNUPGHOME", "HOME", "TMPDIR"} {
		if dir := os.Getenv(name); dir != "" {
			if abs, err := filepath.Abs(dir); err == nil {
				env = append(env, name+"="+abs)
			}
		}
	}
	if os.Getenv("GPG_TTY") == "" && isTerminal(a.stdin) {
		if tty, err := os.Readlink("/dev/fd/0"); err == nil {
			env = append(env, "GPG_TTY="+tty)
		}
	}
	return env
}

// serveAsDaemon is the other end of startDaemon.
func (a *app) serveAsDaemon(ctx context.Context, o mountOptions) error {
	unix.CloseOnExec(daemonFD)
	socket := os.NewFile(daemonFD, "caller")
	defer socket.Close()
	in, out := gob.NewDecoder(socket), gob.NewEncoder(socket)
	var caller greeting
	if err := in.Decode(&caller); err != nil {
		return usagef("--%s is for pgpfs itself; use --foreground", daemonFlag)
	}

	var oneAtATime sync.Mutex
	ask := func(prompt string, attempt int) ([]byte, error) {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		var reply answer
		if out.Encode(question{Prompt: prompt, Attempt: attempt}) != nil || in.Decode(&reply) != nil {
			return nil, errInterrupted
		}
		if reply.Code != exitOK {
			return nil, failf(reply.Code, "%s", reply.Error)
		}
		return reply.Secret, nil
	}
	pass := keys.Passphrase{Interactive: caller.Interactive}
	if caller.Interactive {
		pass.Get = ask
	} else if caller.Available {
		// GnuPG may want the passphrase when the caller is long gone.
		secret, err := ask("", 0)
		pass.Get = func(string, int) ([]byte, error) { return slices.Clone(secret), err }
	}

	return a.serve(ctx, o, pass, func(home *keys.Home, log *mountLog) error {
		if err := moveToLogFile(home, log, o.dir); err != nil {
			// Files must stay within reach when the home is full or read-only.
			a.warnf("this mount keeps no log: %v", err)
			if err := unix.Dup2(unix.Stdout, unix.Stderr); err != nil { // both are now /dev/null
				return err
			}
		}
		if out.Encode(question{Ready: true}) != nil {
			return errInterrupted
		}
		return socket.Close()
	})
}

// moveToLogFile lets go of the caller's stderr for a file named after the mount
// point. Stderr follows the log, so that the report of a crash lands there too.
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
