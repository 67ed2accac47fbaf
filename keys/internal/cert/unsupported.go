package cert

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/keypacket"
)

// Offsets in the body of a key packet (RFC 9580, 5.5.2).
const (
	keyAlgorithmAt = 5
	keyLengthAt    = 6  // from version 5 on
	keyFieldsAt    = 10 // likewise
)

// addUnsupported keeps a subkey that cannot be used, so that exporting the key
// does not lose it. group is the subkey and the packets that follow it. It
// returns nil if the subkey's signatures cannot be checked.
func (a *assembler) addUnsupported(group []*packet.OpaquePacket) *key {
	head := group[0]
	k := key{body: head.Contents}
	if head.Tag == tagSecretSubkey {
		k = key{body: publicPart(head.Contents), secret: &secret{tag: head.Tag, body: head.Contents}}
	}
	if len(k.body) > keyAlgorithmAt && !a.logged {
		return addKey(&a.unsupported, k)
	}
	if head.Tag == tagSecretSubkey {
		var raw []byte
		for _, p := range group {
			raw = appendPacket(raw, p.Tag, p.Contents)
		}
		a.opaque = append(a.opaque, raw)
	}
	return nil
}

// publicPart returns the public key at the start of a secret one, or nil if the
// packet does not say how long that is.
func publicPart(body []byte) []byte {
	if len(body) < keyFieldsAt || body[0] != 5 && body[0] != 6 {
		return nil
	}
	if end := keyFieldsAt + int64(binary.BigEndian.Uint32(body[keyLengthAt:])); end <= int64(len(body)) {
		return body[:end]
	}
	return nil
}

// unreadableKeyError explains go-crypto's error for a key packet.
func unreadableKeyError(body []byte, err error) error {
	if len(body) <= keyAlgorithmAt || !errors.As(err, new(pgperrors.UnsupportedError)) {
		return fmt.Errorf("cannot read the key: %w", err)
	}
	program := "the program that made it"
	if body[0] < 4 {
		program = "GnuPG 1.4"
	}
	return fmt.Errorf("cannot read the key: it uses %s, which pgpfs lacks\n"+
		"decrypt its messages with %s, and make a new key with 'pgpfs key generate'", keypacket.MissingFeature(body), program)
}

// Warnings returns a line for each thing that somebody who encrypts to the
// certificate should know: a revocation that cannot be checked, and subkeys that
// their holder may expect to be used and that are not.
func (c *Cert) Warnings() (lines []string) {
	if c.Revoked() {
		return nil
	}
	if warning := c.RevokerWarning(); warning != "" {
		lines = append(lines, warning)
	}
	return append(lines, c.unusedSubkeys()...)
}

func (c *Cert) unusedSubkeys() (lines []string) {
	current := func(k key) bool { return len(k.bindings) > 0 && len(k.revocations) == 0 }
	for _, k := range c.unsupported {
		if current(k) {
			lines = append(lines, fmt.Sprintf("subkey %016X of %s is not used: it needs %s, which pgpfs lacks",
				keyID(fingerprintOf(k.body)), c, keypacket.MissingFeature(k.body)))
		}
	}
	for _, k := range c.subkeys {
		if current(k) && !c.view(&k).encrypts() && slices.ContainsFunc(k.newest().subpackets(subpacketKeyFlags), flagsADSK) {
			lines = append(lines, fmt.Sprintf("subkey %016X of %s is not used: it is an additional decryption subkey (ADSK); "+
				"name its own certificate too if its holder must be able to read", k.public.KeyId, c))
		}
	}
	return lines
}

// flagsADSK reports whether key flags ask senders to encrypt to this subkey in
// addition to the usual one. LibrePGP calls that restricted encryption.
func flagsADSK(flags []byte) bool { return len(flags) > 1 && flags[1]&0x04 != 0 }

func fingerprintOf(body []byte) []byte {
	if body[0] > 4 {
		sum := sha256.Sum256(keyForHash(body))
		return sum[:]
	}
	sum := sha1.Sum(keyForHash(body))
	return sum[:]
}
