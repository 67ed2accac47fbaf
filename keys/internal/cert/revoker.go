package cert

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/keypacket"
)

// A key can name other keys that may revoke it (RFC 9580, 5.2.3.23). Checking
// such a revocation takes the revoker's key, which is not in the certificate. So
// parsing keeps the revocation as unverified, and WithRevokers decides it.

// revokersOf returns the fingerprints of the designated revokers that sig names
// as its issuer. As in GnuPG, a later self-signature withdraws no designation.
func (c *Cert) revokersOf(sig *signature) (fingerprints [][]byte) {
	const classValid, fingerprintAt = 0x80, 2
	for _, binding := range c.primaryBindings() {
		for _, s := range binding.subpackets(subpacketRevoker) {
			if len(s) < fingerprintAt+20 || s[0]&classValid == 0 {
				continue
			}
			fingerprint := s[fingerprintAt:]
			named := sig.IssuerKeyId == nil || sig.CheckKeyIdOrFingerprintExplicit(fingerprint, keyID(fingerprint))
			if named && !slices.ContainsFunc(fingerprints, func(f []byte) bool { return bytes.Equal(f, fingerprint) }) {
				fingerprints = append(fingerprints, fingerprint)
			}
		}
	}
	return fingerprints
}

// keyID takes the end of a version 4 fingerprint, and the start of a later one.
func keyID(fingerprint []byte) uint64 {
	if len(fingerprint) == 20 {
		return binary.BigEndian.Uint64(fingerprint[12:])
	}
	return binary.BigEndian.Uint64(fingerprint)
}

// MissingRevokers returns the fingerprints, in upper-case hex, of the designated
// revokers whose keys it takes to verify revocations in the certificate.
func (c *Cert) MissingRevokers() (fingerprints []string) {
	for _, k := range c.keys() {
		for _, sig := range k.unverified {
			for _, fingerprint := range c.revokersOf(&sig) {
				fingerprints = append(fingerprints, fmt.Sprintf("%X", fingerprint))
			}
		}
	}
	slices.Sort(fingerprints)
	return slices.Compact(fingerprints)
}

// WithRevokers checks the revocations by designated revokers whose keys are in
// known. A true one takes effect, even if the revoker has since expired or been
// revoked, and a false one is dropped. If there are none it returns c.
func (c *Cert) WithRevokers(known []*Cert) *Cert {
	if !slices.ContainsFunc(c.keys(), func(k *key) bool { return len(k.unverified) > 0 }) {
		return c
	}
	checked := c.clone()
	for _, k := range checked.keys() {
		var result signatures
		for _, sig := range k.unverified {
			_, data := checked.signedData(&sig, subject{subkey: k})
			verified, undecided := false, false
			for _, fingerprint := range c.revokersOf(&sig) {
				revoker := findKey(known, fingerprint)
				undecided = undecided || revoker == nil
				verified = verified || revoker != nil && sig.mayBeBy(revoker) && keypacket.Verify(revoker, sig.Signature, data)
			}
			if verified {
				result.revocations = append(result.revocations, sig)
			} else if undecided {
				result.unverified = append(result.unverified, sig)
			}
		}
		k.unverified = nil
		k.add(result)
	}
	return checked
}

func findKey(certs []*Cert, fingerprint []byte) *packet.PublicKey {
	for _, c := range certs {
		if k := c.keyWithFingerprint(fingerprint); k != nil {
			return k.public
		}
	}
	return nil
}

// RevokerWarning says that a revocation cannot be checked, and how to check it.
// It returns "" if there is no such revocation, or the key is revoked anyway.
func (c *Cert) RevokerWarning() string {
	missing := c.MissingRevokers()
	if len(missing) == 0 || c.Revoked() {
		return ""
	}
	return fmt.Sprintf("key %s may be revoked: it has a revocation by its designated revoker %s, whose certificate is missing; "+
		"add that with 'pgpfs key import' to have it checked", c, missing[0])
}
