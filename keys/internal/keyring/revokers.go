package keyring

import (
	"context"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
)

// CheckRevokers checks c's revocations by designated revokers against the stored
// keys. If the keyring cannot be read they stay unchecked, and are warned of.
func (s Store) CheckRevokers(c *cert.Cert) *cert.Cert {
	if len(c.MissingRevokers()) == 0 {
		return c
	}
	known, _ := s.All()
	return c.WithRevokers(known)
}

// checkRevokersInGnuPG is like [Store.CheckRevokers], for GnuPG's keyring.
func checkRevokersInGnuPG(ctx context.Context, g *gnupg.Client, c *cert.Cert) *cert.Cert {
	for _, fingerprint := range c.MissingRevokers() {
		// Listing first does not run gpg if it has no home.
		if listed, _ := g.List(ctx, "0x"+fingerprint); len(listed) > 0 {
			data, _ := g.Export(ctx, listed[0].Fingerprint)
			revokers, _ := cert.Parse(data)
			c = c.WithRevokers(revokers)
		}
	}
	return c
}

type warnKey struct{}

// WithWarnings returns a context under which [Warn] calls warn.
func WithWarnings(ctx context.Context, warn func(string)) context.Context {
	return context.WithValue(ctx, warnKey{}, warn)
}

// Warn passes on the warnings that are not empty, if ctx asks for them.
func Warn(ctx context.Context, warnings ...string) {
	warn, _ := ctx.Value(warnKey{}).(func(string))
	for _, warning := range warnings {
		if warn != nil && warning != "" {
			warn(warning)
		}
	}
}
