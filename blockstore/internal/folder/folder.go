// Package folder keeps an open store on the folder that its path leads to. A
// restore from a backup, or a drive or share that is connected again, puts
// another folder there, and work stored in the old one would reach nobody.
package folder

import (
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"pgpfs/blockstore/internal/backing"
)

// recent is how long Recent trusts a look at the path.
const recent = 200 * time.Millisecond

// A Follower watches one path. It is safe for concurrent use.
type Follower struct {
	store   *backing.Store
	path    string
	isVault func() error
	log     *slog.Logger

	started time.Time
	looked  atomic.Int64 // since started
	lost    atomic.Pointer[error]
	mu      sync.Mutex // held while following
}

// Follow watches the path that store was opened with. isVault says why the
// folder that is at the path now is not the same vault, or returns nil.
func Follow(store *backing.Store, path string, isVault func() error, log *slog.Logger) *Follower {
	return &Follower{store: store, path: path, isVault: isVault, log: log, started: time.Now()}
}

// Check moves the store to the folder at the path, if that is the same vault.
// Otherwise it says why nothing must be written, and the store stays where it is.
func (f *Follower) Check() error {
	f.looked.Store(int64(time.Since(f.started)))
	if f.lost.Load() == nil && f.store.IsAt(f.path) {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	moved := !f.store.IsAt(f.path)
	if moved {
		if err := f.store.Reopen(f.path, f.isVault); err != nil {
			err = fmt.Errorf("%s is no longer the vault that was opened, which is now at %s; nothing is written until it is back: %w", f.path, f.store.Location(), err)
			if f.lost.Swap(&err) == nil {
				f.log.Error(err.Error())
			}
			return err
		}
	}
	if wasLost := f.lost.Swap(nil) != nil; moved {
		f.log.Warn("the vault's folder was replaced or reconnected; using the one that is there now", "vault", f.path)
	} else if wasLost {
		f.log.Info("the vault's folder is back", "vault", f.path)
	}
	return nil
}

// Recent is Check for frequent callers: its answer may be a moment old.
func (f *Follower) Recent() error {
	if time.Since(f.started)-time.Duration(f.looked.Load()) > recent || f.lost.Load() != nil && f.store.IsAt(f.path) {
		return f.Check()
	}
	if lost := f.lost.Load(); lost != nil {
		return *lost
	}
	return nil
}
