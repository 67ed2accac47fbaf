// Pgpfs mounts a folder of OpenPGP messages as a filesystem, and manages the
// keys and members of such folders. Run "pgpfs help" for the commands.
//
// This is the only package that prints, prompts or exits. A mount goes from
// mount.go through daemon.go to serve.go; exit.go maps errors to exit codes.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	os.Exit(int(a.run(os.Args)))
}

// app holds the streams of one invocation. Data goes to stdout, and messages
// to stderr.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer
}

func (a *app) run(argv []string) exitCode {
	if err := forbidCoreDumps(); err != nil {
		return a.report(fmt.Errorf("cannot disable core dumps: %w", err))
	}
	args := argv[1:]
	if isMountHelper(argv) {
		call, err := parseHelperCall(args)
		if err != nil || call.fake {
			return a.report(err)
		}
		if err := call.enter(); err != nil {
			return a.report(err)
		}
		args = call.args
	}
	return a.report(a.execute(args))
}

func (a *app) execute(args []string) error {
	root := newRootCommand(a)
	root.SetArgs(args)

	// Whatever cobra refuses before it runs a command is a usage error.
	started := false
	walkCommands(root, func(c *cobra.Command) {
		if run := c.RunE; run != nil {
			c.RunE = func(c *cobra.Command, args []string) error {
				started = true
				return run(c, args)
			}
		}
	})
	cmd, err := root.ExecuteC()
	if err != nil && !started {
		err = usagef("%w\nusage: %s\nrun '%s --help' for more", err, cmd.UseLine(), cmd.CommandPath())
	}
	return err
}

// interruptible returns a context that the first SIGINT or SIGTERM cancels. A
// second signal ends the process in the usual way.
func interruptible(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// whilePinentryMayShow returns a context that SIGINT and SIGTERM cancel, which
// closes pinentry; were the process to die, pinentry would keep the terminal.
// After release, which does not cancel, the signals end the process again.
func whilePinentryMayShow(parent context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancel(parent)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	release = sync.OnceFunc(func() {
		signal.Stop(signals)
		close(signals)
	})
	go func() {
		for range signals {
			cancel()
			release()
		}
	}()
	return ctx, release
}
