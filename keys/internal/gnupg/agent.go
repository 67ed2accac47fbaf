package gnupg

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// An operation is one use of a secret key.
type operation struct {
	key    *keyState
	hidden bool // gpg tries every key, and calls any failure a missing key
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
	out, err := g.run(ctx, invocation{args, op.stdin, passphrase, g.o.Timeout, func() { op.key.rest(g.o.Timeout) }})
	if err != nil {
		return nil, err
	}
	if !op.succeeded(out) {
		return nil, out.failure()
	}
	op.key.rest(0)
	return out, nil
}

// loopback runs op with the passphrase that we were given. A candidate that was
// rejected is not offered again. A few wrong PINs block a card, so it gets one
// candidate, and none where gpg would not tell us that it was wrong.
func (g *Client) loopback(ctx context.Context, op operation) (*outcome, error) {
	candidates, err := g.o.Passphrases()
	if err != nil {
		return nil, err
	}
	candidates = slices.DeleteFunc(slices.Clone(candidates), func(r []byte) bool {
		return len(r) == 0 || bytes.ContainsAny(r, "\n\x00") // gpg would stop there
	})
	if op.onCard && op.hidden {
		candidates = nil
	} else if op.onCard {
		candidates = candidates[:min(1, len(candidates))]
	}
	for _, candidate := range candidates[min(op.key.rejected, len(candidates)):] {
		out, err := g.attempt(ctx, op, "loopback", candidate)
		if errors.Is(err, ErrPassphrase) {
			op.key.rejected++
		} else if !op.hidden || !errors.Is(err, ErrNoKey) {
			return out, err
		}
	}
	// The agent may have learnt the passphrase from somebody else.
	out, err := g.attempt(ctx, op, "error", nil)
	if errors.Is(err, ErrNeedPassphrase) {
		err = ErrPassphrase
	}
	return out, err
}

// prompt runs op with pinentry.
func (g *Client) prompt(ctx context.Context, op operation) (out *outcome, err error) {
	err = g.prompting.do(ctx, func() error {
		out, err = g.attempt(ctx, op, "ask", nil)
		return err
	})
	return out, err
}

// operationFor starts an operation for those of keyIDs whose secret GnuPG has,
// and returns them. Only if there are none does zero, a hidden recipient, count.
func (g *Client) operationFor(ctx context.Context, keyIDs []uint64) (op operation, ours []uint64, err error) {
	named := func(ids []uint64) []uint64 {
		return slices.DeleteFunc(slices.Clone(ids), func(id uint64) bool { return !slices.Contains(keyIDs, id) })
	}
	keys, err := g.secretKeys(ctx, func(k Key) bool { return len(named(k.SecretIDs)) > 0 })
	if err != nil {
		return op, nil, err
	}
	var secrets, cards []uint64
	for _, k := range keys {
		secrets, cards = append(secrets, k.SecretIDs...), append(cards, k.CardIDs...)
	}
	switch ours = named(secrets); {
	case len(named(cards)) > 0:
		return operation{key: g.state(anyCard), onCard: true}, ours, nil
	case len(ours) > 0:
		return operation{key: g.state(ours[0])}, ours, nil
	case len(secrets) > 0 && slices.Contains(keyIDs, anyKey):
		return operation{key: g.state(anyKey), hidden: true, onCard: len(cards) > 0}, []uint64{anyKey}, nil
	}
	return op, nil, ErrNoKey
}

// Sign returns a detached binary signature over data, made in one agent
// operation by the signing key that GnuPG picks for fingerprint. Each notation
// is "name=value" and is marked critical.
func (g *Client) Sign(ctx context.Context, fingerprint string, data []byte, notations ...string) ([]byte, error) {
	return g.SignAs(ctx, fingerprint, fingerprint, data, notations...)
}

// SignAs is [Client.Sign] with the argument of --local-user given. That must name a
// key of the certificate with this fingerprint.
func (g *Client) SignAs(ctx context.Context, fingerprint, localUser string, data []byte, notations ...string) ([]byte, error) {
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
	op.args = []string{"--local-user", localUser, "--digest-algo", "SHA512", "--default-sig-expire", "0"}
	for _, notation := range notations {
		op.args = append(op.args, "--sig-notation", "!"+strings.ReplaceAll(notation, "%", "%%"))
	}
	op.args, op.stdin = append(op.args, "--detach-sign"), data
	op.succeeded = func(out *outcome) bool { return !out.failed && len(out.lines("SIG_CREATED")) > 0 }
	run := g.prompt
	if g.o.Passphrases != nil {
		run = g.loopback
	}
	var out *outcome
	err = op.key.do(ctx, func() error {
		out, err = run(ctx, op)
		return err
	})
	if err != nil {
		return nil, err
	}
	if n := len(out.lines("SIG_CREATED")); n > 1 {
		return nil, fmt.Errorf("gpg made %d signatures: replace local-user in gpg.conf with default-key", n)
	}
	return out.stdout, nil
}
