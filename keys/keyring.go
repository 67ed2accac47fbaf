package keys

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/keyring"
)

// A Key describes a certificate. Its user IDs are other people's bytes: escape
// them before printing.
type Key struct {
	Fingerprint string   // upper-case hex
	UserID      string   // the primary one
	UserIDs     []string // all that are not revoked
	Algorithm   string   // for signing and for encryption, as in "ed25519+cv25519"
	Created     time.Time
	Expires     time.Time // zero for never
	Revoked     bool
	Secret      bool // the keyring has secret keys for it
	Protected   bool // they all have a passphrase
	SEIPDv2     bool // it asks for the encryption of RFC 9580, which GnuPG cannot read
	// Warnings names a revocation that cannot be checked, and subkeys that are not used.
	Warnings []string
}

// WithWarnings returns a context under which calls report the [Key.Warnings] of
// each key that they look up by name, and a signer's revocation that cannot be checked.
func WithWarnings(ctx context.Context, warn func(warning string)) context.Context {
	return keyring.WithWarnings(ctx, warn)
}

func describeKey(c *cert.Cert) Key {
	k := Key{
		Fingerprint: c.Fingerprint(), UserID: c.UserID(), UserIDs: c.UserIDs(),
		Algorithm: algorithmName(c.Primary()), Created: c.Primary().CreationTime, Expires: c.Expires(),
		Revoked: c.Revoked(), Secret: c.HasSecret(), Protected: c.Protected() && !c.Exposed(), SEIPDv2: c.SEIPDv2(),
		Warnings: c.Warnings(),
	}
	if subkey, _ := c.EncryptionKey(time.Now()); subkey != nil && subkey.IsSubkey {
		k.Algorithm += "+" + algorithmName(subkey)
	}
	return k
}

func algorithmName(k *packet.PublicKey) string {
	bits, _ := k.BitLength()
	curve, _ := k.Curve()
	switch k.PubKeyAlgo {
	case packet.PubKeyAlgoRSA, packet.PubKeyAlgoRSAEncryptOnly, packet.PubKeyAlgoRSASignOnly:
		return fmt.Sprint("rsa", bits)
	case packet.PubKeyAlgoDSA:
		return fmt.Sprint("dsa", bits)
	case packet.PubKeyAlgoElGamal:
		return fmt.Sprint("elg", bits)
	case packet.PubKeyAlgoEdDSA, packet.PubKeyAlgoEd25519, packet.PubKeyAlgoEd448:
		return strings.Replace(string(curve), "Curve", "ed", 1)
	case packet.PubKeyAlgoX25519, packet.PubKeyAlgoX448:
		return strings.Replace(string(curve), "Curve", "x", 1)
	case packet.PubKeyAlgoECDH, packet.PubKeyAlgoECDSA:
		return strings.ToLower(strings.Replace(string(curve), "Curve", "cv", 1))
	case packet.PubKeyAlgoMlkem768X25519:
		return "mlkem768-x25519"
	case packet.PubKeyAlgoMlkem1024X448:
		return "mlkem1024-x448"
	case packet.PubKeyAlgoMldsa65Ed25519:
		return "mldsa65-ed25519"
	case packet.PubKeyAlgoMldsa87Ed448:
		return "mldsa87-ed448"
	case packet.PubKeyAlgoSlhdsaShake128s, packet.PubKeyAlgoSlhdsaShake128f, packet.PubKeyAlgoSlhdsaShake256s:
		return "slhdsa"
	}
	return fmt.Sprint("algorithm", k.PubKeyAlgo)
}

// List returns the keyring: the user's own keys first, each group oldest first.
func (h *Home) List() ([]Key, error) {
	certs, err := h.keyring.All()
	if err != nil {
		return nil, err
	}
	var own, others []Key
	for _, c := range certs {
		if c.HasSecret() {
			own = append(own, describeKey(c))
		} else {
			others = append(others, describeKey(c))
		}
	}
	return append(own, others...), nil
}
