// Package algorithm maps OpenPGP's algorithm IDs (RFC 9580, section 9) to names
// and implementations. It covers more than go-crypto does, because old messages
// and keys must stay readable. Nothing that writes consults these tables for a
// cipher: pgpfs encrypts with AES only.
package algorithm

import "fmt"

var publicKeyNames = map[byte]string{
	1: "RSA", 2: "RSA", 3: "RSA", 16: "ElGamal", 17: "DSA", 18: "ECDH", 19: "ECDSA", 22: "EdDSA",
	25: "X25519", 26: "X448", 27: "Ed25519", 28: "Ed448", 30: "ML-DSA-65+Ed25519", 31: "ML-DSA-87+Ed448",
	32: "SLH-DSA-SHAKE-128s", 33: "SLH-DSA-SHAKE-128f", 34: "SLH-DSA-SHAKE-256s",
	35: "ML-KEM-768+X25519", 36: "ML-KEM-1024+X448",
}

var unsupportedPublicKeyNames = map[byte]string{8: "GnuPG's Kyber", 20: "ElGamal for signing", 99: "SM2"}

// PublicKeyName names a public-key algorithm and says whether it is implemented.
func PublicKeyName(id byte) (name string, supported bool) {
	if name, ok := publicKeyNames[id]; ok {
		return name, true
	}
	if name, ok := unsupportedPublicKeyNames[id]; ok {
		return fmt.Sprintf("%s (public-key algorithm %d)", name, id), false
	}
	return fmt.Sprintf("public-key algorithm %d", id), false
}
