package gnupg

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// maxPlaintext bounds what [Client.Decrypt] returns.
const maxPlaintext = 1 << 20

// An operation is one use of a secret key.
type operation struct {
	keyID  uint64 // what its passphrase is remembered under
	onCard bool
	args   []string
	stdin  []byte
	// succeeded tells success from failure; gpg's exit code does not.
	succeeded func(*outcome) bool
}

// attempt runs op once, in one of gpg's pinentry modes.
func (g *Client) attempt(ctx context.Context, op operation, mode string, passphrase []byte) (*outcome, error) {
	var args []string
	if passphrase != nil {
		args = []string{"--passphrase-fd", "4"}
	}
	args = slices.Concat(args, []string{"--pinentry-mode", mode}, op.args)
	out, err := g.run(ctx, invocation{args, op.stdin, passphrase, g.o.Timeout})
	if err != nil {
		return nil, err
	}
	if !op.succeeded(out) {
		return nil, out.failure()
	}
	return out, nil
}

// loopback runs op with the passphrase that we were given. No reading is offered
// twice, and a card gets one in all, because a few wrong PINs block it.
func (g *Client) loopback(ctx context.Context, op operation) (*outcome, error) {
	readings, err := g.o.Passphrases()
	if err != nil {
		return nil, err
	}
	readings = slices.DeleteFunc(slices.Clone(readings), func(r []byte) bool {
		return len(r) == 0 || bytes.ContainsAny(r, "\n\x00") // gpg would stop there
	})
	if op.onCard && len(readings) > 0 {
		readings = readings[:1]
	}
	g.mu.Lock()
	next := g.rejected[op.keyID]
	g.mu.Unlock()
	for ; next < len(readings); next++ {
		out, err := g.attempt(ctx, op, "loopback", readings[next])
		if !errors.Is(err, ErrPassphrase) {
			return out, err
		}
		g.mu.Lock()
		g.rejected[op.keyID] = next + 1
		g.mu.Unlock()
	}
	// The agent may have learnt the passphrase from somebody else.
	out, err := g.attempt(ctx, op, "error", nil)
	if errors.Is(err, ErrNeedPassphrase) {
		err = ErrPassphrase
	}
	return out, err
}

// perform runs op with the given passphrase, or else with pinentry.
func (g *Client) perform(ctx context.Context, op operation) (out *outcome, err error) {
	if g.o.Passphrases != nil {
		err = g.silent.do(ctx, func() error {
			out, err = g.loopback(ctx, op)
			return err
		})
		return out, err
	}
	err = g.prompting.do(ctx, func() error {
		out, err = g.attempt(ctx, op, "ask", nil)
		return err
	})
	return out, err
}

// operationFor starts an operation for the first of keyIDs whose secret GnuPG
// has, zero standing for any. It also returns all such IDs.
func (g *Client) operationFor(ctx context.Context, keyIDs []uint64) (op operation, ours []uint64, err error) {
	names := func(ids []uint64, id uint64) bool { return slices.Contains(ids, id) || id == 0 && len(ids) > 0 }
	keys, err := g.secretKeys(ctx, func(k Key) bool {
		return slices.ContainsFunc(keyIDs, func(id uint64) bool { return names(k.SecretIDs, id) })
	})
	if err != nil {
		return op, nil, err
	}
	for _, id := range keyIDs {
		for _, k := range keys {
			if names(k.SecretIDs, id) {
				ours = append(ours, id)
			}
			op.onCard = op.onCard || names(k.CardIDs, id)
		}
	}
	if len(ours) == 0 {
		return op, nil, ErrNoKey
	}
	if !op.onCard { // a card's keys share one PIN, and its count of wrong tries
		op.keyID = ours[0]
	}
	return op, ours, nil
}

// Decrypt opens a small binary message in one agent operation. It checks the
// message's integrity but not who wrote it.
func (g *Client) Decrypt(ctx context.Context, message []byte) ([]byte, error) {
	op, _, err := g.operationFor(ctx, recipients(message))
	if err != nil {
		return nil, err
	}
	op.args, op.stdin = []string{"--skip-verify", "--max-output", strconv.Itoa(maxPlaintext), "--decrypt"}, message
	op.succeeded = func(out *outcome) bool {
		return len(out.lines("DECRYPTION_OKAY")) == 1 && len(out.lines("GOODMDC")) == 1 && len(out.stdout) < maxPlaintext
	}
	out, err := g.perform(ctx, op)
	if err != nil {
		return nil, err
	}
	return out.stdout, nil
}

// recipients returns the key IDs at the start of a message.
func recipients(message []byte) []uint64 {
	var ids []uint64
	for packets := packet.NewReader(bytes.NewReader(message)); ; {
		p, _ := packets.Next()
		wrapped, ok := p.(*packet.EncryptedKey)
		if !ok {
			return ids
		}
		ids = append(ids, wrapped.KeyId)
	}
}

// Sign returns a detached binary signature over data, made in one agent
// operation by the signing key that GnuPG picks for fingerprint. Each notation
// is "name=value" and is marked critical.
func (g *Client) Sign(ctx context.Context, fingerprint string, data []byte, notations ...string) ([]byte, error) {
	named := func(k Key) bool { return strings.EqualFold(k.Fingerprint, fingerprint) }
	keys, err := g.secretKeys(ctx, named)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(keys, named)
	if i < 0 {
		return nil, ErrNoKey
	}
	op, _, err := g.operationFor(ctx, keys[i].SecretIDs)
	if err != nil {
		return nil, err
	}
	op.args = []string{"--local-user", fingerprint, "--digest-algo", "SHA512", "--default-sig-expire", "0"}
	for _, notation := range notations {
		op.args = append(op.args, "--sig-notation", "!"+strings.ReplaceAll(notation, "%", "%%"))
	}
	op.args, op.stdin = append(op.args, "--detach-sign"), data
	op.succeeded = func(out *outcome) bool { return !out.failed && len(out.lines("SIG_CREATED")) > 0 }
	out, err := g.perform(ctx, op)
	if err != nil {
		return nil, err
	}
	if n := len(out.lines("SIG_CREATED")); n > 1 {
		return nil, fmt.Errorf("gpg made %d signatures: replace local-user in gpg.conf with default-key", n)
	}
	return out.stdout, nil
}
