package tree

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/flock"
	"pgpfs/blockstore/internal/folder"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/report"
	"pgpfs/keys"
)

const (
	// briefWait is how long a call waits for the vault's lock after FailWhenLocked.
	// It may hold its file's lock meanwhile, which readers need.
	briefWait = 250 * time.Millisecond
	// longWait is for opening and closing the vault, which nobody can interrupt.
	longWait = 5 * time.Second
)

// ErrLocked means that a change gave up waiting for another process. It can be tried again.
var ErrLocked = report.WithErrno(syscall.ENOLCK, errors.New("another process holds the vault's lock"))

// A Gate says whether, and when, the stored names of a vault may change.
type Gate struct {
	store    *backing.Store
	members  *members.Tracker
	log      *report.Log
	dir      string
	readOnly string // the reason, if it is
	folder   *folder.Follower
	closing  atomic.Bool

	// writers excludes the other processes of this machine, and is taken first.
	writers *flock.Mutex
	// namespace is shared while a stored path is in use, and exclusive while
	// stored names change.
	namespace sync.RWMutex
}

// NewGate returns the gate of the vault that access unlocks and store holds.
// readOnly is the reason why nothing may be changed, or "".
func NewGate(store *backing.Store, access *keys.Access, members *members.Tracker, log *report.Log, readOnly string) *Gate {
	g := &Gate{store: store, members: members, log: log, dir: access.Dir(), readOnly: readOnly}
	g.folder = folder.Follow(store, g.dir, sameVault(access, members.Plain()), log.Logger)
	g.writers = store.NewMutex(func(holder flock.Holder) {
		log.Failure(".", "changes are waiting for the vault's lock", fmt.Errorf("it is held by %s", holder))
	})
	return g
}

// sameVault returns a test of whether the folder at the vault's path is still this vault.
func sameVault(access *keys.Access, plain bool) func() error {
	if !plain {
		return func() error {
			_, err := access.Roster() // it reads the log by its path, and knows the first record
			if err != nil {
				cause, _, _ := strings.Cut(err.Error(), "\n")
				return errors.New(cause)
			}
			return nil
		}
	}
	list := filepath.Join(access.Dir(), ".gpg-id")
	readList := func() []byte {
		if info, err := os.Stat(list); err != nil || !info.Mode().IsRegular() {
			return nil
		}
		data, _ := os.ReadFile(list) // an unreadable one matches nothing
		return data
	}
	recipients := readList()
	return func() error {
		if len(recipients) == 0 || !bytes.Equal(readList(), recipients) {
			return errors.New("no .gpg-id shows that it is the same folder")
		}
		return nil
	}
}

// ReadOnly returns the reason why the vault was opened read-only, or "".
func (g *Gate) ReadOnly() string { return g.readOnly }

// CheckWritable fails with EROFS if the vault cannot be changed now.
func (g *Gate) CheckWritable() error { return g.checkWritable(g.folder.Check) }

// CheckPermitted is CheckWritable at less cost, for a change that takes the lock
// before it touches the folder. Taking the lock checks the folder anyway.
func (g *Gate) CheckPermitted() error { return g.checkWritable(g.folder.Recent) }

func (g *Gate) checkWritable(checkFolder func() error) error {
	if g.readOnly != "" {
		return report.WithErrno(syscall.EROFS, fmt.Errorf("the vault is read-only: %s", g.readOnly))
	}
	if err := g.members.Recent().Roster.CheckWrite(); err != nil { // the role can change at any time
		return report.WithErrno(syscall.EROFS, err)
	}
	if g.closing.Load() {
		return nil
	}
	return g.explainLoss(checkFolder())
}

// CheckInPlace fails if the vault's path led to another folder a moment ago. It
// is cheap enough for each write.
func (g *Gate) CheckInPlace() error { return g.explainLoss(g.folder.Recent()) }

func (g *Gate) explainLoss(lost error) error {
	if lost == nil {
		return nil
	}
	g.log.Failure(".", "cannot write", lost)
	return report.WithErrno(syscall.EROFS, lost)
}

// FailWhenLocked makes changes fail with ErrLocked instead of waiting for long.
func (g *Gate) FailWhenLocked() { g.writers.SetPatience(briefWait) }

// Starting runs what opening the vault has to do, with a bound on its waits.
func (g *Gate) Starting(work func()) {
	g.writers.SetPatience(longWait)
	defer g.writers.SetPatience(0)
	work()
}

// BeginClosing makes the saves that follow go ahead in any folder and with bounded
// waits, since they are the last chance. It returns why the vault's path no longer
// leads to that folder, if it does not.
func (g *Gate) BeginClosing() (lost error) {
	g.closing.Store(true)
	g.writers.SetPatience(longWait)
	return g.folder.Check()
}

// Closing reports whether BeginClosing has been called.
func (g *Gate) Closing() bool { return g.closing.Load() }

// Locked reports whether another process holds the vault's lock, and whether
// that process is known to be stopped.
func (g *Gate) Locked() (locked, stopped bool) {
	if !g.writers.Taken() {
		return false, false
	}
	return true, g.writers.Holder().Stopped
}

// share keeps stored names from changing in this process. It is for `defer g.share()()`.
func (g *Gate) share() (unlock func()) {
	g.namespace.RLock()
	return g.namespace.RUnlock
}

// lockToChange excludes every other use of stored names in this process, and
// every change to them by another process of this machine. Readers go on while
// it waits for such a process.
func (g *Gate) lockToChange() (unlock func(), err error) {
	if !g.closing.Load() { // then the old folder is better than none
		if err := g.folder.Check(); err != nil {
			return nil, g.explainLoss(err)
		}
	}
	if !g.writers.Lock() {
		return nil, ErrLocked
	}
	g.namespace.Lock()
	return g.unlock, nil
}

func (g *Gate) unlock() {
	g.namespace.Unlock()
	g.writers.Unlock()
}

// lockToAdd is lockToChange for a change that only adds a name. That destroys
// nothing, so when it is the last chance to store a file it does without the
// lock against other processes.
func (g *Gate) lockToAdd() (unlock func(), err error) {
	if unlock, err = g.lockToChange(); !errors.Is(err, ErrLocked) || !g.closing.Load() {
		return unlock, err
	}
	g.namespace.Lock()
	return g.namespace.Unlock, nil
}
