package keyring

import (
	"context"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/passphrase"
)

// hexName is a key ID or a fingerprint. Short key IDs are left out, because
// anybody can make a key that has a given one.
var hexName = regexp.MustCompile(`^(?:0X)?([0-9A-F]{16}|[0-9A-F]{40}|[0-9A-F]{64})$`)

// HexName returns who as upper-case hex, or "" if it is neither a key ID nor a
// fingerprint.
func HexName(who string) string {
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

// namesUserID reports whether who is the whole user ID, name or address. An address
// in the name part does not count: people take the one in brackets for the real one.
func namesUserID(who, userID string) bool {
	who = strings.TrimSpace(who)
	name, mail := splitUserID(userID)
	return who != "" && (strings.EqualFold(who, userID) || strings.EqualFold(who, mail) || strings.EqualFold(who, "<"+mail+">") ||
		strings.EqualFold(who, name) && !strings.Contains(who, "@"))
}

// Match returns the certificates that who names.
func Match(certs []*cert.Cert, who string) []*cert.Cert {
	filter := func(match func(*cert.Cert) bool) []*cert.Cert {
		return slices.DeleteFunc(slices.Clone(certs), func(c *cert.Cert) bool { return !match(c) })
	}
	digits := HexName(who)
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

// onlyKey picks from one or more matches. Revoked keys count only if all are revoked.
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
	return nil, fault.Explain(fault.ErrAmbiguous, "%s is ambiguous; %s:%s", problem, fix, &list)
}

// OnlyMatch returns the one key among the matches for who, or an error that lists them.
func OnlyMatch(matches []*cert.Cert, who string) (*cert.Cert, error) {
	return onlyKey(matches, fmt.Sprintf("%q", who), "use one of these fingerprints")
}

// IsFile reports whether who is the name of a file, which may hold keys.
func IsFile(who string) bool {
	info, err := os.Stat(who)
	return err == nil && !info.IsDir()
}

// Resolve returns the public certificate that who names.
func (s Store) Resolve(ctx context.Context, who string) (*cert.Cert, error) {
	known, err := s.All()
	if err != nil {
		return nil, err
	}
	var c *cert.Cert
	if matches := Match(known, who); len(matches) > 0 {
		c, err = OnlyMatch(matches, who)
	} else if IsFile(who) {
		c, err = OnlyKeyIn(who)
	} else {
		c, err = searchGnuPG(ctx, who, (*gnupg.Client).List)
	}
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, fault.Explain(fault.ErrNoKey, "%q is not a file and matches no key in the pgpfs or GnuPG keyring\n"+
			"give a certificate file, or a whole fingerprint or mail address from 'pgpfs key list' or 'gpg -k'", who)
	}
	return complete(ctx, c, known), nil
}

// ResolveInGnuPG returns the certificate of a key whose secret is GnuPG's.
func (s Store) ResolveInGnuPG(ctx context.Context, who string) (*cert.Cert, error) {
	known, err := s.All()
	if err != nil {
		return nil, err
	}
	c, err := searchGnuPG(ctx, who, (*gnupg.Client).ListSecret)
	if c == nil && err == nil && IsFile(who) {
		if c, err = OnlyKeyIn(who); err == nil {
			c, err = searchGnuPG(ctx, c.Fingerprint(), (*gnupg.Client).ListSecret)
		}
	}
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, fault.Explain(fault.ErrNoKey, "GnuPG has no secret key for %q\ngive a whole fingerprint or mail address from 'gpg -K'", who)
	}
	return complete(ctx, c, known), nil
}

// complete returns the public certificate with every revocation that this machine
// can check, and reports the certificate's warnings.
func complete(ctx context.Context, c *cert.Cert, known []*cert.Cert) *cert.Cert {
	c = checkRevokersInGnuPG(ctx, GnuPG(passphrase.Source{}), Merged(c, known).Public())
	Warn(ctx, c.Warnings()...)
	return c
}

// Merged merges into c the copies of it in known, so that an old file cannot
// hide a revocation, and checks revocations by designated revokers in known.
func Merged(c *cert.Cert, known []*cert.Cert) *cert.Cert {
	for _, other := range known {
		if merged, err := c.Merge(other); err == nil {
			c = merged
		}
	}
	return c.WithRevokers(known)
}

// OnlyKeyIn returns the key in a file that must not hold several.
func OnlyKeyIn(path string) (*cert.Cert, error) {
	certs, err := ReadFile(path)
	if err != nil {
		return nil, err
	}
	return onlyKey(certs, path, "import it, then use one of these fingerprints")
}

// ResolveOwn returns the key with a secret that who names, or the only one.
func (s Store) ResolveOwn(who string) (*cert.Cert, error) {
	own, err := s.Own()
	switch {
	case err != nil:
		return nil, err
	case len(own) == 0:
		return nil, fault.Explain(fault.ErrNoKey, "the pgpfs keyring has no secret key\nmake one with \"pgpfs key generate 'Name <mail>'\", or add one with 'pgpfs key import FILE'")
	case who == "":
		return onlyKey(own, "which key you mean", "name one of these")
	}
	matches := Match(own, who)
	if len(matches) == 0 && IsFile(who) {
		c, err := OnlyKeyIn(who)
		if err != nil {
			return nil, err
		}
		matches = Match(own, c.Fingerprint())
	}
	if len(matches) == 0 {
		return nil, fault.Explain(fault.ErrNoKey, "the pgpfs keyring has no secret key for %q\n'pgpfs key list' shows what it has", who)
	}
	return OnlyMatch(matches, who)
}

// ReadFile parses the keys in a file, which may be a pipe.
func ReadFile(path string) ([]*cert.Cert, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, cert.MaxFileSize+1))
	if err != nil {
		return nil, err
	}
	certs, err := cert.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return certs, nil
}

// SameAs returns a test for copies of the certificate c.
func SameAs(c *cert.Cert) func(*cert.Cert) bool {
	return func(other *cert.Cert) bool { return other.Fingerprint() == c.Fingerprint() }
}
