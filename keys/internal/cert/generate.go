package cert

import (
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	gocrypto "github.com/ProtonMail/go-crypto/openpgp/v2"
)

// A Profile selects the version and algorithms of a new key.
type Profile int

// The profiles. Each has a primary key that signs and a subkey that encrypts.
const (
	GnuPG   Profile = iota // version 4, Ed25519 and Curve25519
	RFC9580                // version 6, Ed25519 and X25519
	PQC                    // version 6, Ed25519 and ML-KEM-768 with X25519
)

// Hash algorithm IDs (RFC 9580, 9.5).
const (
	hashSHA256 = 8
	hashSHA512 = 10
)

// Generate makes a key, which never expires if expires is zero.
func Generate(name string, profile Profile, now, expires time.Time) (*Unlocked, error) {
	now = now.Truncate(time.Second)
	lifetime, err := lifetime(now, expires)
	if err != nil {
		return nil, err
	}
	primary, subkey, err := keyPair(profile, now)
	if err != nil {
		return nil, err
	}
	u := &Unlocked{&Cert{subkeys: make([]key, 1)}, map[string]*packet.PrivateKey{}}
	for i, priv := range []*packet.PrivateKey{primary, subkey} {
		body, err := bodyOf(&priv.PublicKey)
		if err != nil {
			return nil, err
		}
		*u.keys()[i] = key{public: &priv.PublicKey, body: body}
		u.private[string(body)] = priv
	}
	c, err := u.Protect(nil)
	if err != nil {
		return nil, err
	}

	certification := newSignature(c.Primary(), packet.SigTypePositiveCert, now)
	certification.IsPrimaryId = new(true)
	properties := certification
	if profile != GnuPG {
		properties = newSignature(c.Primary(), packet.SigTypeDirectSignature, now)
	}
	setProperties(properties, lifetime)
	if profile != GnuPG {
		if err := c.selfSign(primary, properties, subject{}); err != nil {
			return nil, err
		}
	}
	if err := c.selfSign(primary, certification, subject{userID: c.addUserID(userID{name: name})}); err != nil {
		return nil, err
	}
	// The subkey has no expiry of its own, so extending the primary key is enough.
	binding := newSignature(c.Primary(), packet.SigTypeSubkeyBinding, now)
	binding.FlagsValid, binding.FlagEncryptStorage, binding.FlagEncryptCommunications = true, true, true
	if err := c.selfSign(primary, binding, subject{subkey: &c.subkeys[0]}); err != nil {
		return nil, err
	}
	return &Unlocked{c, u.private}, nil
}

// keyPair has go-crypto generate an entity, and takes only its keys. The entity's
// self-signatures cannot hold every user ID, nor our preferences.
func keyPair(profile Profile, now time.Time) (primary, subkey *packet.PrivateKey, err error) {
	config := &packet.Config{Time: func() time.Time { return now }}
	switch profile {
	case GnuPG:
		config.Algorithm, config.Curve = packet.PubKeyAlgoEdDSA, packet.Curve25519
	case RFC9580, PQC:
		config.Algorithm, config.V6Keys = packet.PubKeyAlgoEd25519, true
	default:
		return nil, nil, fmt.Errorf("unknown key profile %d", profile)
	}
	entity, err := gocrypto.NewEntity("unused", "", "", config)
	if err != nil {
		return nil, nil, err
	}
	if profile == PQC {
		config.Algorithm = packet.PubKeyAlgoMlkem768X25519
		if err := entity.AddEncryptionSubkey(config); err != nil {
			return nil, nil, err
		}
	}
	return entity.PrivateKey, entity.Subkeys[len(entity.Subkeys)-1].PrivateKey, nil
}

func setProperties(sig *packet.Signature, lifetime *uint32) {
	const aes256, aes128 = uint8(packet.CipherAES256), uint8(packet.CipherAES128)
	const gcm, ocb = uint8(packet.AEADModeGCM), uint8(packet.AEADModeOCB)
	sig.KeyLifetimeSecs = lifetime
	sig.FlagsValid, sig.FlagCertify, sig.FlagSign = true, true, true
	sig.PreferredSymmetric = []uint8{aes256, aes128}
	sig.PreferredHash = []uint8{hashSHA256, hashSHA512}
	sig.PreferredCompression = []uint8{uint8(packet.CompressionNone), uint8(packet.CompressionZLIB), uint8(packet.CompressionZIP)}
	sig.SEIPDv1 = true
	if sig.Version == 6 {
		sig.SEIPDv2 = true
		sig.PreferredCipherSuites = [][2]uint8{{aes256, gcm}, {aes256, ocb}, {aes128, ocb}}
	}
}

// Native reports whether the key is unlikely to be held by GnuPG: it is of a
// version that GnuPG lacks, or has exactly the preferences that [Generate] writes.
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
