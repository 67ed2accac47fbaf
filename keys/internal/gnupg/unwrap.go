package gnupg

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp"
)

const (
	// quietWait bounds a quiet call, queueing included.
	quietWait = 10 * time.Second
	// quietRest is how long quiet calls leave a key alone after it did not
	// serve one, so that a listing does not run gpg once per file in vain.
	quietRest = 30 * time.Second
	// maxSessions bounds the session keys in memory.
	maxSessions = 1 << 14
)

// noData is a version 1 SEIPD packet too short to hold anything (RFC 9580,
// 5.13.1). gpg reports the session key before it notices.
const noData = "\xd2\x0b\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"

// Unwrap has the agent open one of wrapped. gpg sees no part of the message's
// body. Results are cached in memory, and the agent is not asked about keys that
// it does not have. A quiet call never raises pinentry.
func (g *Client) Unwrap(ctx context.Context, wrapped []openpgp.WrappedKey, quiet bool) (openpgp.SessionKey, error) {
	if quiet {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, quietWait, ErrTimeout)
		defer cancel()
	}
	op, err := g.unwrapping(ctx, wrapped)
	if err != nil {
		return openpgp.SessionKey{}, err
	}
	id := sha256.Sum256(op.stdin)
	key, ok := g.sessions.get(id)
	if ok {
		return key, nil
	}
	if quiet && op.key.resting() {
		return key, ErrNeedPassphrase
	}
	err = op.key.do(ctx, func() error {
		if key, ok = g.sessions.get(id); ok { // a call before ours was for the same file
			return nil
		}
		out, err := g.askAgent(ctx, op, quiet)
		if err == nil {
			key, _ = sessionKey(out)
			g.sessions.put(id, key)
		}
		return err
	})
	return key, err
}

// askAgent needs one agent operation, unless another key's prompt is open. Then
// it first tries without pinentry, since this key may not have to wait.
func (g *Client) askAgent(ctx context.Context, op operation, quiet bool) (out *outcome, err error) {
	locked := func() bool { return errors.Is(err, ErrNeedPassphrase) || op.hidden && errors.Is(err, ErrNoKey) }
	switch {
	case g.o.Passphrases != nil:
		out, err = g.loopback(ctx, op)
	case !quiet && g.prompting.idle():
		out, err = g.prompt(ctx, op)
	default:
		if out, err = g.attempt(ctx, op, "error", nil); locked() && !quiet {
			op.key.rest(g.o.Timeout)
			out, err = g.prompt(ctx, op)
		}
	}
	untouched := op.onCard && ctx.Err() != nil
	if locked() || untouched || errors.Is(err, ErrPassphrase) || errors.Is(err, ErrTimeout) {
		op.key.rest(quietRest)
	}
	return out, err
}

// unwrapping builds a message of those wrapped keys that may be GnuPG's.
func (g *Client) unwrapping(ctx context.Context, wrapped []openpgp.WrappedKey) (operation, error) {
	var keyIDs []uint64
	for _, w := range wrapped {
		keyIDs = append(keyIDs, w.KeyID)
	}
	op, ours, err := g.operationFor(ctx, keyIDs)
	if err != nil {
		return op, err
	}
	for _, w := range wrapped {
		if slices.Contains(ours, w.KeyID) {
			op.stdin = append(op.stdin, w.Raw...)
		}
	}
	op.stdin = append(op.stdin, noData...)
	op.args = []string{"--skip-verify", "--show-session-key", "--decrypt"}
	op.succeeded = func(out *outcome) bool {
		_, ok := sessionKey(out)
		return ok
	}
	return op, nil
}

// sessionKey reads the status line "SESSION_KEY cipher:hex".
func sessionKey(out *outcome) (openpgp.SessionKey, bool) {
	lines := out.lines("SESSION_KEY")
	if len(lines) == 0 || len(lines[0]) == 0 {
		return openpgp.SessionKey{}, false
	}
	algorithm, digits, _ := strings.Cut(lines[0][0], ":")
	algorithm, _, _ = strings.Cut(algorithm, ".") // an AEAD mode may follow
	cipher, cipherErr := strconv.ParseUint(algorithm, 10, 8)
	key, keyErr := hex.DecodeString(digits)
	return openpgp.SessionKey{Cipher: packet.CipherFunction(cipher), Key: key}, cipherErr == nil && keyErr == nil && len(key) > 0
}

// A sessionCache holds up to maxSessions keys, by the digest of their wrapping.
// The zero value is empty.
type sessionCache struct {
	mu   sync.Mutex
	keys map[[sha256.Size]byte]openpgp.SessionKey
}

func (c *sessionCache) get(id [sha256.Size]byte) (openpgp.SessionKey, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	key, ok := c.keys[id]
	key.Key = bytes.Clone(key.Key)
	return key, ok
}

func (c *sessionCache) put(id [sha256.Size]byte, key openpgp.SessionKey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.keys == nil {
		c.keys = map[[sha256.Size]byte]openpgp.SessionKey{}
	}
	// Dropping one at random suits a scan of more files than fit.
	for victim := range c.keys {
		if len(c.keys) < maxSessions {
			break
		}
		delete(c.keys, victim)
	}
	key.Key = bytes.Clone(key.Key)
	c.keys[id] = key
}
