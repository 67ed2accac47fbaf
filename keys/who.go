package keys

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
)

// hexName is a key ID or a fingerprint. Short key IDs are left out, because
// anybody can make a key that has a given one.
var hexName = regexp.MustCompile(`^(?:0X)?([0-9A-F]{16}|[0-9A-F]{40}|[0-9A-F]{64})$`)

// hexOf returns who as upper-case hex, or "" if it is not a key's number.
func hexOf(who string) string {
	if m := hexName.FindStringSubmatch(strings.ToUpper(strings.Join(strings.Fields(who), ""))); m != nil {
		return m[1]
	}
	return ""
}

// splitUserID splits "Name <mail>". Anything else counts as both parts.
func splitUserID(userID string) (name, mail string) {
	if i := strings.LastIndex(userID, "<"); i >= 0 && strings.HasSuffix(userID, ">") {
		return strings.TrimSpace(userID[:i]), userID[i+1 : len(userID)-1]
	}
	return userID, userID
}

// namesUserID never matches a part of a name or address. An address in the name
// part does not count, since a reader's eye goes to the one in brackets.
func namesUserID(who, userID string) bool {
	who = strings.TrimSpace(who)
	name, mail := splitUserID(userID)
	return who != "" && (strings.EqualFold(who, userID) || strings.EqualFold(who, mail) || strings.EqualFold(who, "<"+mail+">") ||
		strings.EqualFold(who, name) && !strings.Contains(who, "@"))
}

// matchKeys returns the certificates that who names.
func matchKeys(certs []*cert.Cert, who string) []*cert.Cert {
	filter := func(match func(*cert.Cert) bool) []*cert.Cert {
		return slices.DeleteFunc(slices.Clone(certs), func(c *cert.Cert) bool { return !match(c) })
	}
	digits := hexOf(who)
	if digits == "" {
		return filter(func(c *cert.Cert) bool {
			return slices.ContainsFunc(c.UserIDs(), func(id string) bool { return namesUserID(who, id) })
		})
	}
	numbered := func(k *packet.PublicKey) bool {
		return digits == k.KeyIdString() || digits == fmt.Sprintf("%X", k.Fingerprint)
	}
	if primaries := filter(func(c *cert.Cert) bool { return numbered(c.Primary()) }); len(primaries) > 0 {
		return primaries
	}
	return filter(func(c *cert.Cert) bool { return slices.ContainsFunc(c.Keys(), numbered) })
}

// onlyKey picks from one or more matches. Revoked keys make nothing ambiguous.
func onlyKey(matches []*cert.Cert, problem, fix string) (*cert.Cert, error) {
	if live := slices.DeleteFunc(slices.Clone(matches), (*cert.Cert).Revoked); len(live) > 0 {
		matches = live
	}
	if len(matches) == 1 {
		return matches[0], nil
	}
	var list strings.Builder
	for _, c := range matches {
		fmt.Fprintf(&list, "\n%s", c)
	}
	return nil, explain(ErrAmbiguous, "%s is ambiguous; %s:%s", problem, fix, &list)
}

func onlyMatch(matches []*cert.Cert, who string) (*cert.Cert, error) {
	return onlyKey(matches, fmt.Sprintf("%q", who), "use one of these fingerprints")
}

func isKeyFile(who string) bool {
	info, err := os.Stat(who)
	return err == nil && !info.IsDir()
}

// resolve returns the public certificate that who names.
func (h *Home) resolve(ctx context.Context, who string) (*cert.Cert, error) {
	known, err := h.certificates()
	if err != nil {
		return nil, err
	}
	var c *cert.Cert
	if matches := matchKeys(known, who); len(matches) > 0 {
		c, err = onlyMatch(matches, who)
	} else if isKeyFile(who) {
		c, err = keyInFile(who)
	} else {
		c, err = searchGnuPG(ctx, who, (*gnupg.Client).List)
	}
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, explain(ErrNoKey, "%q is not a file and matches no key in the pgpfs or GnuPG keyring\n"+
			"give a certificate file, or a whole fingerprint or mail address from 'pgpfs key list' or 'gpg -k'", who)
	}
	return withKnown(c, known).Public(), nil
}

// resolveGnuPG returns the certificate of a key whose secret is GnuPG's.
func (h *Home) resolveGnuPG(ctx context.Context, who string) (*cert.Cert, error) {
	known, err := h.certificates()
	if err != nil {
		return nil, err
	}
	c, err := searchGnuPG(ctx, who, (*gnupg.Client).ListSecret)
	if c == nil && err == nil && isKeyFile(who) {
		if c, err = keyInFile(who); err == nil {
			c, err = searchGnuPG(ctx, c.Fingerprint(), (*gnupg.Client).ListSecret)
		}
	}
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, explain(ErrNoKey, "GnuPG has no secret key for %q\ngive a whole fingerprint or mail address from 'gpg -K'", who)
	}
	return withKnown(c, known).Public(), nil
}

// withKnown merges into c the copies of it in known, so that an old file cannot
// hide a revocation.
func withKnown(c *cert.Cert, known []*cert.Cert) *cert.Cert {
	for _, other := range known {
		if merged, err := c.Merge(other); err == nil {
			c = merged
		}
	}
	return c
}

func keyInFile(path string) (*cert.Cert, error) {
	certs, err := readKeyFile(path)
	if err != nil {
		return nil, err
	}
	return onlyKey(certs, path, "import it, then use one of these fingerprints")
}

type gnupgListing func(*gnupg.Client, context.Context, ...string) ([]gnupg.Key, error)

// searchGnuPG returns nil if nothing matches.
func searchGnuPG(ctx context.Context, who string, list gnupgListing) (*cert.Cert, error) {
	matches, err := gnupgMatches(ctx, newLazyGnuPG(Passphrase{}), who, list)
	if len(matches) == 0 || err != nil {
		return nil, err
	}
	return onlyMatch(matches, who)
}

// gnupgMatches lets gpg narrow the search, but applies our own rules to the
// result: gpg takes any part of a user ID for a match.
func gnupgMatches(ctx context.Context, g *gnupg.Client, who string, list gnupgListing) ([]*cert.Cert, error) {
	digits := hexOf(who)
	pattern := "0x" + digits
	if digits == "" {
		pattern = "*" + strings.Trim(strings.TrimSpace(who), "<>")
	}
	if pattern == "*" || strings.ContainsRune(pattern, 0) {
		return nil, nil
	}
	listed, err := list(g, ctx, pattern)
	if err != nil {
		return nil, gnupgError(err)
	}
	var certs []*cert.Cert
	for _, k := range listed {
		if digits == "" && !slices.ContainsFunc(k.UserIDs, func(id string) bool { return namesUserID(who, id) }) {
			continue
		}
		data, err := g.Export(ctx, k.Fingerprint)
		if err != nil {
			return nil, gnupgError(err)
		}
		c, err := cert.ParseOne(data)
		if err != nil {
			return nil, explain(ErrUnusableKey, "GnuPG's key %s: %v", k.Fingerprint, err)
		}
		certs = append(certs, c)
	}
	return matchKeys(certs, who), nil
}

// ownKey returns the key with a secret that who names, or the only one.
func (h *Home) ownKey(who string) (*cert.Cert, error) {
	own, err := h.ownKeys()
	switch {
	case err != nil:
		return nil, err
	case len(own) == 0:
		return nil, explain(ErrNoKey, "the pgpfs keyring has no secret key\nmake one with \"pgpfs key generate 'Name <mail>'\", or add one with 'pgpfs key import FILE'")
	case who == "":
		return onlyKey(own, "which key you mean", "name one of these")
	}
	matches := matchKeys(own, who)
	if len(matches) == 0 && isKeyFile(who) {
		c, err := keyInFile(who)
		if err != nil {
			return nil, err
		}
		matches = matchKeys(own, c.Fingerprint())
	}
	if len(matches) == 0 {
		return nil, explain(ErrNoKey, "the pgpfs keyring has no secret key for %q\n'pgpfs key list' shows what it has", who)
	}
	return onlyMatch(matches, who)
}
