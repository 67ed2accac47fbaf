package gnupg

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// relistAfter is how soon a key that was missing is looked for again.
const relistAfter = 10 * time.Second

// A Key is one entry of GnuPG's keyring.
type Key struct {
	Fingerprint string
	UserIDs     []string // those not revoked
	KeyIDs      []uint64 // of the primary key and all subkeys
	SecretIDs   []uint64 // those that the agent or a card holds; set by ListSecret
	CardIDs     []uint64 // those that a card holds; set by ListSecret
	Usable      bool     // GnuPG would encrypt to it
}

// List returns the keys that match any of patterns as gpg reads them, or all.
func (g *Client) List(ctx context.Context, patterns ...string) ([]Key, error) {
	return g.list(ctx, "--list-keys", patterns)
}

// ListSecret is [Client.List] for keys with a secret. It uses none of them.
func (g *Client) ListSecret(ctx context.Context, patterns ...string) ([]Key, error) {
	return g.list(ctx, "--list-secret-keys", patterns)
}

func (g *Client) list(ctx context.Context, command string, patterns []string) (keys []Key, err error) {
	err = g.listing.do(ctx, func() error {
		keys, err = g.listNow(ctx, command, patterns)
		return err
	})
	return keys, err
}

func (g *Client) listNow(ctx context.Context, command string, patterns []string) ([]Key, error) {
	args := append([]string{"--with-colons", "--fixed-list-mode", "--with-fingerprint", command, "--"}, patterns...)
	out, err := g.run(ctx, invocation{args: args, timeout: max(g.o.Timeout, DefaultTimeout)})
	if errors.Is(err, ErrNoKey) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	keys := parseColons(string(out.stdout))
	// gpg also fails when a pattern matches nothing, and says so in a status line.
	if out.failed && len(keys) == 0 && !slices.ContainsFunc(out.lines("ERROR"), isNoMatch) {
		return nil, fmt.Errorf("cannot list GnuPG's keys: %s", out.complaint())
	}
	return keys, nil
}

func isNoMatch(args []string) bool { return len(args) > 0 && args[0] == "keylist.getkey" }

// parseColons reads the --with-colons format.
func parseColons(listing string) []Key {
	const validity, keyID, value, capabilities, token = 1, 4, 9, 11, 14
	var keys []Key
	for line := range strings.Lines(listing) {
		var f [token + 1]string
		copy(f[:], strings.Split(strings.TrimRight(line, "\r\n"), ":"))
		if f[0] == "pub" || f[0] == "sec" {
			keys = append(keys, Key{Usable: strings.Contains(f[capabilities], "E") && !strings.Contains(f[capabilities], "D")})
		}
		if len(keys) == 0 {
			continue
		}
		k := &keys[len(keys)-1]
		switch f[0] {
		case "pub", "sub", "sec", "ssb":
			id, err := strconv.ParseUint(f[keyID], 16, 64)
			if err != nil {
				continue
			}
			k.KeyIDs = append(k.KeyIDs, id)
			// The token is "#" for no secret, "+" for one on disk, else a card's number.
			if (f[0] == "sec" || f[0] == "ssb") && f[token] != "#" {
				k.SecretIDs = append(k.SecretIDs, id)
				if f[token] != "+" && f[token] != "" {
					k.CardIDs = append(k.CardIDs, id)
				}
			}
		case "fpr":
			if k.Fingerprint == "" {
				k.Fingerprint = f[value]
			}
		case "uid":
			if f[validity] != "r" {
				k.UserIDs = append(k.UserIDs, unescape(f[value]))
			}
		}
	}
	return keys
}

// unescape undoes the C-style escapes of a field.
func unescape(field string) string {
	var out strings.Builder
	for field != "" {
		if field[0] == '\\' {
			if r, wide, rest, err := strconv.UnquoteChar(field, 0); err == nil && !wide {
				out.WriteByte(byte(r))
				field = rest
				continue
			}
		}
		out.WriteByte(field[0])
		field = field[1:]
	}
	return out.String()
}

// Export returns one certificate in binary.
func (g *Client) Export(ctx context.Context, fingerprint string) (certificate []byte, err error) {
	err = g.listing.do(ctx, func() error {
		out, err := g.run(ctx, invocation{args: []string{"--export", "--", fingerprint}, timeout: max(g.o.Timeout, DefaultTimeout)})
		if err != nil {
			return err
		}
		if certificate = out.stdout; out.failed || len(certificate) == 0 {
			return fmt.Errorf("cannot export %s from GnuPG: %s", fingerprint, out.complaint())
		}
		return nil
	})
	return certificate, err
}

// secretKeys returns all secret keys, from memory if that list is recent or
// already satisfies enough.
func (g *Client) secretKeys(ctx context.Context, enough func(Key) bool) (keys []Key, err error) {
	remembered := func() bool {
		g.mu.Lock()
		defer g.mu.Unlock()
		keys = g.secret
		return slices.ContainsFunc(keys, enough) || time.Since(g.listed) < relistAfter
	}
	if remembered() {
		return keys, nil
	}
	err = g.listing.do(ctx, func() error {
		if remembered() {
			return nil
		}
		if keys, err = g.listNow(ctx, "--list-secret-keys", nil); err != nil {
			return err
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		g.secret, g.listed = keys, time.Now()
		return nil
	})
	return keys, err
}

// Import adds a public certificate to GnuPG's keyring.
func (g *Client) Import(ctx context.Context, certificate []byte) error {
	return g.listing.do(ctx, func() error {
		out, err := g.run(ctx, invocation{args: []string{"--import"}, stdin: certificate, timeout: max(g.o.Timeout, DefaultTimeout)})
		if err == nil && len(out.lines("IMPORT_OK")) == 0 {
			return fmt.Errorf("cannot add a certificate to GnuPG: %s", out.complaint())
		}
		return err
	})
}

// Groups returns the groups of gpg.conf, each with its values. The names are in
// lower case, because gpg disregards case when it looks for a group.
func (g *Client) Groups(ctx context.Context) (groups map[string][]string, err error) {
	err = g.listing.do(ctx, func() error {
		out, err := g.run(ctx, invocation{args: []string{"--with-colons", "--list-config", "group"}, timeout: max(g.o.Timeout, DefaultTimeout)})
		switch {
		case errors.Is(err, ErrNoKey):
			return nil
		case err != nil:
			return err
		case out.failed:
			return fmt.Errorf("cannot list GnuPG's groups: %s", out.complaint())
		}
		groups = parseGroups(string(out.stdout))
		return nil
	})
	return groups, err
}

// parseGroups reads lines of the form cfg:group:NAME:VALUE;VALUE.
func parseGroups(listing string) map[string][]string {
	groups := map[string][]string{}
	for line := range strings.Lines(listing) {
		group, ok := strings.CutPrefix(strings.TrimRight(line, "\r\n"), "cfg:group:")
		name, values, _ := strings.Cut(group, ":")
		if !ok {
			continue
		}
		name = strings.ToLower(unescape(name))
		for value := range strings.FieldsFuncSeq(values, func(r rune) bool { return r == ';' }) {
			groups[name] = append(groups[name], unescape(value))
		}
	}
	return groups
}
