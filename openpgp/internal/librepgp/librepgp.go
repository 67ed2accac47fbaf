// Package librepgp makes go-crypto work with the version 5 keys of GnuPG 2.3 and
// later, which the LibrePGP draft specifies.
//
// go-crypto knows the packet formats, but leaves them switched off; importing
// this package switches them on for the process. It then still differs from
// GnuPG in two ways. It expects a prefix octet on Ed448 and X448 values, where
// GnuPG writes them bare (see [ParsePublicKey]). And it derives ECDH keys from
// different parts of the fingerprint when it encrypts and when it decrypts (see
// [KDFFingerprint]).
package librepgp

import (
	"io"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// KeyVersion is the version of LibrePGP's keys and signatures.
const KeyVersion = 5

func init() { packet.V5Disabled = false }

// KDFFingerprint returns the part of key's fingerprint that goes into ECDH's key
// derivation. For version 5 that is the first 20 octets.
func KDFFingerprint(key *packet.PublicKey) []byte {
	if key.Version == KeyVersion {
		return key.Fingerprint[:20]
	}
	return key.Fingerprint
}

// WrapSessionKey is [packet.SerializeEncryptedKeyAEAD] for a key of any version.
// v2 says that the data is in version 2 of its packet.
func WrapSessionKey(dst io.Writer, to *packet.PublicKey, cipher packet.CipherFunction, v2 bool, sessionKey []byte) error {
	if to.Version == KeyVersion {
		shortened := *to
		shortened.Fingerprint = KDFFingerprint(to)
		to = &shortened
	}
	return packet.SerializeEncryptedKeyAEAD(dst, to, cipher, v2, sessionKey, nil)
}
