package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/control"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/fs"
	"pgpfs/keys"
)

// conflictSearchLimit bounds the walk that a status request causes.
const conflictSearchLimit = 5 * time.Second

// session is one mount, from the time it serves until everything is stored.
type session struct {
	mountOptions
	store  *blockstore.Vault
	server *fs.Server
	output *mountLog
	log    *slog.Logger
	since  time.Time

	done   chan struct{}
	result error // set before done is closed
}

func (a *app) serveInForeground(ctx context.Context, o mountOptions, pass keys.Passphrase) error {
	return a.serve(ctx, o, pass, func(*keys.Home, *mountLog) error {
		if _, err := daemon.SdNotify(true, daemon.SdNotifyReady); err != nil {
			a.warnf("cannot tell systemd that the mount is ready: %v", err)
		}
		return nil
	})
}

// serve mounts the vault, calls ready, and returns when the mount has ended.
func (a *app) serve(ctx context.Context, o mountOptions, pass keys.Passphrase, ready func(*keys.Home, *mountLog) error) error {
	tuneCollector()
	tuneScheduler()
	// A log that nobody reads any more must not kill the mount.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	endings := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		endings = append(endings, syscall.SIGHUP)
	}
	// Signals stay caught to the end: a second one must not cut storing short.
	ending, stop := signal.NotifyContext(ctx, endings...)
	defer stop()

	socket, err := control.Listen(o.vault)
	if err != nil {
		return fmt.Errorf("cannot open the control socket: %w", err)
	}
	defer socket.Close()
	s := &session{mountOptions: o, output: &mountLog{out: a.stderr}, since: time.Now(), done: make(chan struct{})}
	s.log = newLogger(s.output, slog.LevelInfo)
	access, err := a.unlockForMount(ending, o, pass)
	if err != nil {
		return err
	}
	if err := s.mount(access); err != nil {
		return err
	}
	go func() {
		defer close(s.done)
		if err := s.server.Wait(); err != nil {
			s.result = failf(exitNotStored, "%s is unmounted, but not everything was stored: %w", o.dir, err)
		}
	}()

	table, err := mounts.Read()
	if err == nil {
		entry, _ := table.At(o.dir)
		socket.Serve(control.Hello{PID: os.Getpid(), Device: entry.Device, Dir: o.dir}, s.answer)
		a.announce(s)
		err = ready(access.Home(), s.output)
	}
	if err != nil {
		s.shutDown()
		return errors.Join(err, s.result)
	}
	s.log.Info("mounted", "vault", o.vault, "dir", o.dir, "version", version, "pid", os.Getpid())
	s.run(ending)
	if s.result == nil {
		s.log.Info("unmounted", "dir", o.dir)
	}
	return s.result
}

// unlockForMount prompts only while it runs: later, nobody is watching, and a
// prompt would hang the program that opened a file.
func (a *app) unlockForMount(ctx context.Context, o mountOptions, pass keys.Passphrase) (*keys.Access, error) {
	var unlocked atomic.Bool
	defer unlocked.Store(true)
	if ask := pass.Get; pass.Interactive {
		pass.Get = func(prompt string, attempt int) ([]byte, error) {
			if unlocked.Load() {
				return nil, keys.ErrNeedPassphrase
			}
			return ask(prompt, attempt)
		}
	}
	return a.unlock(ctx, o.vault, keys.OpenOptions{Passphrase: pass, AllowUnsigned: o.allowUnsigned, ReadOnly: o.readOnly})
}

func (s *session) mount(access *keys.Access) (err error) {
	if s.store, err = blockstore.Open(access, blockstore.Options{ReadOnly: s.readOnly, Log: s.log}); err != nil {
		return err
	}
	// Much can happen to a directory while a passphrase is typed.
	defer lockMountPoint(s.dir)()
	if err := checkMountPoint(s.mountOptions, false); err != nil {
		return errors.Join(err, s.store.Close())
	}
	s.server, err = fs.Mount(s.store, s.dir, fs.Options{AllowOther: s.allowOther, NoExec: s.noExec, Log: s.log})
	if err != nil {
		return errors.Join(failf(exitNoFUSE, "cannot mount on %s: %w", s.dir, err), s.store.Close())
	}
	return nil
}

func (a *app) announce(s *session) {
	if reason, forced := s.store.ReadOnly(); forced && !s.readOnly {
		a.warnf("mounted read-only: %s", reason)
	}
	if !s.quiet {
		a.notef("Mounted %s on %s. To finish: pgpfs unmount %s", s.vault, s.dir, shellQuote(s.dir))
	}
}

// run returns when the mount has ended, by whatever means.
func (s *session) run(ending context.Context) {
	var idleCheck <-chan time.Time
	if s.idle > 0 {
		idleCheck = time.Tick(min(max(s.idle/10, 50*time.Millisecond), 10*time.Second))
	}
	for {
		select {
		case <-s.done:
			return
		case <-ending.Done():
			s.log.Info("storing everything before the exit", "cause", context.Cause(ending))
			s.shutDown()
			return
		case <-idleCheck:
			s.unmountIfIdle()
		}
	}
}

func (s *session) unmountIfIdle() {
	if s.server.Idle() < s.idle {
		return
	}
	// A shell that sits in the mount keeps it busy; the next check tries again.
	if err := s.server.Unmount(); err == nil {
		s.log.Info("unused for too long", "idle", s.idle)
		<-s.done
	} else if !errors.Is(err, fs.ErrBusy) {
		s.log.Error("cannot unmount when idle", "error", err)
	}
}

func (s *session) shutDown() {
	if err := s.server.Shutdown(); err != nil {
		s.log.Error("cannot shut down cleanly", "error", err)
	}
	<-s.done
}

// answer handles a request of pgpfs status or pgpfs unmount.
func (s *session) answer(request control.Request) control.Reply {
	var err error
	switch request {
	case control.Status:
		return s.status()
	case control.Unmount:
		if err = s.server.Unmount(); err != nil {
			break
		}
		fallthrough
	case control.Wait:
		<-s.done
		err = s.result
	default:
		err = fmt.Errorf("the daemon, of version %s, does not know the request %q", version, request)
	}
	if err != nil {
		return control.Reply{Code: int(exitCodeOf(err)), Error: err.Error()}
	}
	return control.Reply{}
}

func (s *session) status() control.Reply {
	status := s.store.Status()
	reply := control.Reply{Since: s.since, Log: s.output.file(), Unsaved: status.Unsaved, Conflicts: status.Conflicts}
	reply.ReadOnly, _ = s.store.ReadOnly()
	for _, r := range status.Refusals {
		reply.Refusals = append(reply.Refusals, control.Refusal{Time: r.Time, Path: r.Path, Reason: r.Reason})
	}
	ctx, cancel := context.WithTimeout(context.Background(), conflictSearchLimit)
	defer cancel()
	if all, err := s.store.Conflicts(ctx); err == nil {
		reply.Conflicts = all
	} else {
		reply.Warnings = []string{fmt.Sprintf("the search for conflict copies did not finish: %v", err)}
	}
	return reply
}
