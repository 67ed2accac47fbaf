// Package gnupg uses keys that stay in gpg-agent or on a smartcard, by running
// gpg and reading its status interface (doc/DETAILS in GnuPG's source).
//
// It never lets gpg reach the network or create a GnuPG home. With no gpg or no
// home there simply are no keys.
package gnupg

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"pgpfs/keys/internal/safefile"
)

// Why GnuPG did not do what was asked.
var (
	ErrNoKey          = errors.New("GnuPG has no secret key for this")
	ErrPassphrase     = errors.New("GnuPG rejected the passphrase")
	ErrNeedPassphrase = errors.New("the GnuPG key needs its passphrase")
	ErrTimeout        = errors.New("GnuPG did not answer in time")
)

// DefaultTimeout leaves a person time to type a passphrase or touch a card.
const DefaultTimeout = time.Minute

// Options configures a [Client].
type Options struct {
	// Home is GnuPG's directory; by default $GNUPGHOME or ~/.gnupg.
	Home string
	// Passphrases, if set, replaces pinentry. It returns the forms that one
	// passphrase may have, the likeliest first, and is called at most once.
	Passphrases func() ([][]byte, error)
	// Attended says that somebody can see a prompt. If not, only a pinentry that
	// answers by itself is waited for.
	Attended bool
	// Terminal is the device on which pinentry may ask.
	Terminal string
	// Timeout bounds each run of gpg; by default [DefaultTimeout].
	Timeout time.Duration
}

// A Client runs gpg. It is safe for concurrent use.
type Client struct {
	o Options
	// An agent runs out of secure memory when it gets many requests at once, so
	// they queue: per key, which keeps a prompt that nobody answers from holding
	// up other keys, and once more for the one pinentry.
	listing, prompting queue

	sessions sessionCache

	mu     sync.Mutex
	secret []Key     // all secret keys
	listed time.Time // when secret was read
	states map[uint64]*keyState
}

// A keyState is what is known about one secret key, about all keys on cards, or
// about hidden recipients.
type keyState struct {
	queue
	rejected  int          // how many candidates were wrong; guarded by the queue
	restUntil atomic.Int64 // Unix time until which quiet calls give up at once
}

func (s *keyState) rest(d time.Duration) { s.restUntil.Store(time.Now().Add(d).Unix()) }

func (s *keyState) resting() bool { return time.Now().Unix() < s.restUntil.Load() }

// Stand-ins for a key ID in Client.states.
const (
	anyKey  = 0
	anyCard = 1 // a card's keys share one PIN, and its count of wrong tries
)

func (g *Client) state(keyID uint64) *keyState {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.states[keyID] == nil {
		g.states[keyID] = &keyState{queue: newQueue()}
	}
	return g.states[keyID]
}

// New returns a client. It runs nothing yet.
func New(o Options) *Client {
	if o.Timeout <= 0 {
		o.Timeout = DefaultTimeout
	}
	if o.Passphrases != nil {
		o.Passphrases = sync.OnceValues(o.Passphrases)
	}
	if o.Home == "" {
		o.Home = os.Getenv("GNUPGHOME")
	}
	if home, err := os.UserHomeDir(); o.Home == "" && err == nil {
		o.Home = filepath.Join(home, ".gnupg")
	}
	if abs, err := filepath.Abs(o.Home); o.Home != "" && err == nil {
		o.Home = abs
	}
	return &Client{o: o, listing: newQueue(), prompting: newQueue(), states: map[uint64]*keyState{}}
}

// program returns the path of gpg, or ErrNoKey if there is nothing to ask.
func (g *Client) program() (string, error) {
	// gpg would create a missing home and fill an empty one.
	if entries, err := os.ReadDir(g.o.Home); safefile.Transient(err) {
		return "", fmt.Errorf("cannot read GnuPG's directory: %w", err)
	} else if len(entries) == 0 {
		return "", fmt.Errorf("%w: there is no keyring in %s", ErrNoKey, g.o.Home)
	}
	for _, name := range []string{"gpg", "gpg2"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%w: gpg is not installed", ErrNoKey)
}
