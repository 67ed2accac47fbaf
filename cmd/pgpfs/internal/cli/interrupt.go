package cli

import (
	"context"
	"os"
	"os/signal"
	"sync"
	"syscall"

	"github.com/spf13/cobra"
)

// Interruptible returns a context that the first SIGINT or SIGTERM cancels. A
// second signal ends the process in the usual way.
func Interruptible(cmd *cobra.Command) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// CatchInterrupts returns a context that SIGINT and SIGTERM cancel until release
// is called. Unlike with Interruptible, the context stays usable after that.
//
// It is for calls that may start GnuPG's pinentry. Cancelling closes pinentry,
// which would keep the terminal if the signal killed this process instead.
func CatchInterrupts(parent context.Context) (_ context.Context, release func()) {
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
