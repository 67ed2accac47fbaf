package algorithm

import (
	"crypto"
	_ "crypto/md5" // only to read old passwords and revocations
	_ "crypto/sha1"
	_ "crypto/sha256"
	_ "crypto/sha3"
	_ "crypto/sha512"

	_ "golang.org/x/crypto/ripemd160" //nolint:staticcheck // only to read old passwords and revocations
)

var hashes = map[byte]crypto.Hash{
	1: crypto.MD5, 2: crypto.SHA1, 3: crypto.RIPEMD160, 8: crypto.SHA256, 9: crypto.SHA384,
	10: crypto.SHA512, 11: crypto.SHA224, 12: crypto.SHA3_256, 14: crypto.SHA3_512,
}

// Hash returns the hash function with the given ID (RFC 9580, section 9.5),
// however weak.
func Hash(id byte) (crypto.Hash, bool) {
	h, ok := hashes[id]
	return h, ok
}

// IterationCount decodes how many octets an iterated S2K hashes (section 3.7.1.3).
func IterationCount(coded byte) int { return (16 + int(coded&15)) << (coded>>4 + 6) }
