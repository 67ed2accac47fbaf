package cert

import (
	"fmt"
	"slices"
	"time"
)

// ParseLogged is [ParseOne] for a certificate in a vault's membership log.
//
// Every release must draw the same members from a log, at any time of day. So
// whether this call fails, and what [Cert.VerificationKey] and [Cert.UserID] say
// of its result, follow fixed rules. They are part of the vault's format:
//
//   - A version 5 key or signature is one of an unknown version.
//   - A signature counts only if it has the primary key's version, go-crypto
//     parses it, and it follows the user ID or subkey that it is about.
//   - A designated revoker counts for nothing.
//   - The newest self-signature is in force, even if it has expired.
//
// The result keeps the other revocations of keys as well. They never take away a
// member's authority, but they do stop the encryption to that key.
func ParseLogged(data []byte) (*Cert, error) { return onlyCert(parseCerts(data, true)) }

// Logged returns c as a membership log would keep it, with c's secret keys.
func (c *Cert) Logged() (*Cert, error) {
	if c.primary.public.Version == librePGPVersion {
		return nil, fmt.Errorf("key %s %w in a vault: it is of version 5, which would make the vault unreadable for earlier releases of pgpfs\n"+
			"use a key from 'pgpfs key generate', or an ed25519 or RSA key from GnuPG", c, ErrUnusable)
	}
	return c.underLogRules(), nil
}

func (c *Cert) underLogRules() *Cert {
	if c.logged {
		return c
	}
	accepted := func(sigs []signature) []signature {
		return slices.DeleteFunc(slices.Clone(sigs), func(s signature) bool { return s.beyondLog })
	}
	logged := c.clone()
	logged.logged, logged.unsupported = true, nil
	logged.subkeys = slices.DeleteFunc(logged.subkeys, func(k key) bool { return k.public.Version == librePGPVersion })
	for _, k := range logged.keys() {
		k.bindings = accepted(k.bindings)
	}
	for i := range logged.userIDs {
		u := &logged.userIDs[i]
		u.bindings, u.revocations = accepted(u.bindings), accepted(u.revocations)
	}
	logged.userIDs = slices.DeleteFunc(logged.userIDs, func(u userID) bool { return u.unsigned() })
	return logged
}

// clock returns the time at which self-signatures are judged when the caller
// gives none. For a logged certificate that is before any of them expires.
func (c *Cert) clock() time.Time {
	if c.logged {
		return time.Time{}
	}
	return time.Now()
}
