// Package daemon serves one mount, in the foreground or in the background.
//
// Serving (serve.go) unlocks the vault, opens it with package blockstore and mounts
// it with package fs. It then answers pgpfs status and pgpfs unmount (requests.go)
// until an unmount, a signal or the idle time ends the mount. The settings, and the
// flags for them, are in options.go.
//
// A background mount (background.go) takes two processes. The caller starts a copy
// of this program, the daemon, and stays until the mount is ready. Until then the
// daemon shares the caller's stderr, and asks it for passphrases over a socket, so
// that prompts appear on the caller's terminal and no secret is in an argument or
// the environment. If the daemon fails to start, the caller exits with its code.
package daemon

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

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"pgpfs/blockstore"
	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/control"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/cmd/pgpfs/internal/mountpoint"
	"pgpfs/cmd/pgpfs/internal/mounts"
	"pgpfs/cmd/pgpfs/internal/vaultkeys"
	"pgpfs/fs"
	"pgpfs/keys"
	"pgpfs/keys/quote"
)

// plaintextSearch is how long mounting waits for the search for plaintext in the vault.
const plaintextSearch = 50 * time.Millisecond

// session is one mount, from the time it serves until everything is stored.
type session struct {
	opts   *Options
	store  *blockstore.Vault
	server *fs.Server
	output *mountLog
	log    *slog.Logger
	since  time.Time

	done   chan struct{}
	result error // set before done is closed
}

// ServeInForeground serves the mount in this process, logging to stderr, and
// returns when it has ended.
func ServeInForeground(ctx context.Context, con *cli.Console, o *Options, pass keys.Passphrase) error {
	return serve(ctx, con, o, pass, func(*keys.Home, *mountLog) error {
		if _, err := systemd.SdNotify(true, systemd.SdNotifyReady); err != nil {
			con.Warnf("cannot tell systemd that the mount is ready: %v", err)
		}
		return nil
	})
}

// serve mounts the vault, calls ready, and returns when the mount has ended.
func serve(ctx context.Context, con *cli.Console, o *Options, pass keys.Passphrase, ready func(*keys.Home, *mountLog) error) error {
	tuneCollector()
	tuneScheduler()
	// If stderr is a pipe whose reader has gone, logging must not kill the mount.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	stopSignals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as under nohup
		stopSignals = append(stopSignals, syscall.SIGHUP)
	}
	// The signals stay caught until serve returns, so that a second one cannot
	// kill the process while it stores the open files.
	stopping, stop := signal.NotifyContext(ctx, stopSignals...)
	defer stop()

	socket, err := control.Listen(o.Vault)
	if err != nil {
		return fmt.Errorf("cannot open the control socket: %w", err)
	}
	defer socket.Close()
	s := &session{opts: o, output: &mountLog{out: con.Stderr()}, since: time.Now(), done: make(chan struct{})}
	s.log = newLogger(s.output, slog.LevelInfo)
	access, err := unlockForMount(stopping, con, o, pass)
	if err != nil {
		return err
	}
	if err := s.mount(access); err != nil {
		return err
	}
	go func() {
		defer close(s.done)
		if err := s.server.Wait(); err != nil {
			s.result = exit.Errorf(exit.NotStored, "%s is unmounted, but not everything was stored: %w", o.Dir, err)
		}
	}()

	table, err := mounts.Read()
	if err == nil {
		entry, _ := table.At(o.Dir)
		socket.Serve(control.Hello{PID: os.Getpid(), Device: entry.Device, Dir: o.Dir}, s.handle)
		announce(con, s)
		s.warnOfPlaintext(stopping, con)
		err = ready(access.Home(), s.output)
	}
	if err != nil {
		s.shutDown()
		return errors.Join(err, s.result)
	}
	s.log.Info("mounted", "vault", o.Vault, "dir", o.Dir, "version", o.version, "pid", os.Getpid())
	s.run(stopping)
	if s.result == nil {
		s.log.Info("unmounted", "dir", o.Dir)
	}
	return s.result
}

// unlockForMount opens the vault's keys, and turns prompts off when it returns.
// Nobody would see a later prompt, and it would hang the program that opened a file.
func unlockForMount(ctx context.Context, con *cli.Console, o *Options, pass keys.Passphrase) (*keys.Access, error) {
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
	return vaultkeys.Unlock(ctx, con, o.Vault, o.forKeys(pass))
}

func (s *session) mount(access *keys.Access) (err error) {
	roster, _ := access.Roster() // opening the store reports an error
	if err := roster.CheckRead(); err != nil {
		return err
	}
	if s.store, err = blockstore.Open(access, s.opts.forStore(s.log)); err != nil {
		return err
	}
	// Check the mount point again: it may have changed while a passphrase was typed.
	defer mountpoint.Lock(s.opts.Dir)()
	if err := mountpoint.Check(s.opts.Vault, s.opts.Dir, false); err != nil {
		return errors.Join(err, s.store.Close())
	}
	s.server, err = fs.Mount(s.store, s.opts.Dir, s.opts.forFS(s.log))
	if err != nil {
		return errors.Join(exit.Errorf(exit.NoFUSE, "cannot mount on %s: %w", s.opts.Dir, err), s.store.Close())
	}
	return nil
}

func announce(con *cli.Console, s *session) {
	if reason, forced := s.store.ReadOnly(); forced && !s.opts.ReadOnly {
		con.Warnf("mounted read-only: %s", reason)
	}
	if !s.opts.Quiet {
		con.Notef("Mounted %s on %s. To finish: pgpfs unmount %s", s.opts.Vault, s.opts.Dir, quote.Shell(s.opts.Dir))
	}
}

// warnOfPlaintext searches for a moment while the user is watching. The search
// of a larger vault goes on behind the mount, and its outcome goes to the log.
func (s *session) warnOfPlaintext(ctx context.Context, con *cli.Console) {
	whole := make(chan string, 1)
	go func() {
		warning, _ := blockstore.PlaintextWarning(ctx, s.store.Dir()) // it is only a warning
		whole <- warning
	}()
	var warning string
	select {
	case warning = <-whole:
	case <-time.After(plaintextSearch):
		go func() {
			if warning := <-whole; warning != "" {
				s.log.Warn(warning)
			}
		}()
		// Mistakes are mostly made at the top, where a search begins.
		brief, cancel := context.WithTimeout(ctx, plaintextSearch/5)
		defer cancel()
		warning, _ = blockstore.PlaintextWarning(brief, s.store.Dir())
	}
	if warning != "" {
		con.Warnf("%s", warning)
	}
}

// run returns when the mount has ended, by whatever means.
func (s *session) run(stopping context.Context) {
	var idleCheck <-chan time.Time
	if s.opts.Idle > 0 {
		idleCheck = time.Tick(min(max(s.opts.Idle/10, 50*time.Millisecond), 10*time.Second))
	}
	for {
		select {
		case <-s.done:
			return
		case <-stopping.Done():
			s.log.Info("storing everything before the exit", "cause", context.Cause(stopping))
			s.shutDown()
			return
		case <-idleCheck:
			s.unmountIfIdle()
		}
	}
}

func (s *session) unmountIfIdle() {
	if s.server.Idle() < s.opts.Idle {
		return
	}
	// A shell that sits in the mount keeps it busy; the next check tries again.
	if err := s.unmount(); err == nil {
		s.log.Info("unused for too long", "idle", s.opts.Idle)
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
