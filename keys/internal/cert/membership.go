package cert

import (
	"bytes"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func (c *Cert) component(public *packet.PublicKey) *key {
	for _, k := range c.keys() {
		if bytes.Equal(k.public.Fingerprint, public.Fingerprint) {
			return k
		}
	}
	return nil
}

// Secret returns the unlocked secret of public, valid or not, or nil.
func (u *Unlocked) Secret(public *packet.PublicKey) *packet.PrivateKey {
	if k := u.component(public); k != nil {
		return u.private[string(k.body)]
	}
	return nil
}

// KeyRevoked reports whether the certificate revokes public itself.
func (c *Cert) KeyRevoked(public *packet.PublicKey) bool {
	k := c.component(public)
	return k != nil && len(k.revocations) > 0
}

// Native reports whether the key is unlikely to be held by GnuPG: it is of a
// version that GnuPG lacks, or has the very preferences that [Generate] writes.
func (c *Cert) Native() bool {
	if c.Primary().Version == 6 {
		return true
	}
	var ours packet.Signature
	setProperties(&ours, nil)
	its := c.Preferences()
	return its != nil && slices.Equal(its.PreferredSymmetric, ours.PreferredSymmetric) &&
		slices.Equal(its.PreferredHash, ours.PreferredHash) && slices.Equal(its.PreferredCompression, ours.PreferredCompression)
}
