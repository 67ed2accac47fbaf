package openpgp

import (
	"crypto"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/algorithm"
)

// algorithms is what [Encrypt] and its recipients agree on.
type algorithms struct {
	v2          bool
	suite       packet.CipherSuite // Mode matters only for v2
	compression packet.CompressionAlgo
}

// negotiate follows RFC 9580, section 12.2. Where the recipients share nothing
// that is fit to write, it takes what every implementation must have.
func negotiate(to []Recipient) algorithms {
	chosen := algorithms{v2: len(to) > 0 && !slices.ContainsFunc(to, func(r Recipient) bool { return !r.SEIPDv2 })}
	aes := []packet.CipherFunction{packet.CipherAES256, packet.CipherAES192, packet.CipherAES128}
	if chosen.v2 {
		var suites []packet.CipherSuite
		for _, c := range aes {
			for _, m := range []packet.AEADMode{packet.AEADModeGCM, packet.AEADModeOCB, packet.AEADModeEAX} {
				suites = append(suites, packet.CipherSuite{Cipher: c, Mode: m})
			}
		}
		chosen.suite = firstAccepted(to, suites, packet.CipherSuite{Cipher: packet.CipherAES128, Mode: packet.AEADModeOCB},
			func(p *packet.Signature, s packet.CipherSuite) bool {
				return slices.Contains(p.PreferredCipherSuites, [2]uint8{uint8(s.Cipher), uint8(s.Mode)})
			})
	} else {
		chosen.suite.Cipher = firstAccepted(to, aes, packet.CipherAES128,
			func(p *packet.Signature, c packet.CipherFunction) bool {
				return slices.Contains(p.PreferredSymmetric, uint8(c))
			})
	}
	chosen.compression = firstAccepted(to, []packet.CompressionAlgo{packet.CompressionZLIB, packet.CompressionZIP}, packet.CompressionNone,
		func(p *packet.Signature, c packet.CompressionAlgo) bool {
			// Stating no preference has always meant ZIP (RFC 4880, section 13.3.1).
			return slices.Contains(p.PreferredCompression, uint8(c)) || len(p.PreferredCompression) == 0 && c == packet.CompressionZIP
		})
	return chosen
}

// negotiateHash returns a hash that is wide enough for key (section 5.2.3) and,
// if possible, that all recipients accept.
func negotiateHash(key *packet.PublicKey, to []Recipient) crypto.Hash {
	hashes := []crypto.Hash{crypto.SHA256, crypto.SHA512, crypto.SHA384}
	switch key.PubKeyAlgo {
	case packet.PubKeyAlgoEd448, packet.PubKeyAlgoMldsa87Ed448, packet.PubKeyAlgoSlhdsaShake256s:
		hashes = hashes[1:2]
	case packet.PubKeyAlgoECDSA, packet.PubKeyAlgoEdDSA:
		switch curve, _ := key.Curve(); curve {
		case packet.CurveNistP384, packet.CurveBrainpoolP384:
			hashes = hashes[1:]
		case packet.CurveNistP521, packet.CurveBrainpoolP512, packet.Curve448:
			hashes = hashes[1:2]
		default:
		}
	default:
	}
	return firstAccepted(to, hashes, hashes[0], func(p *packet.Signature, want crypto.Hash) bool {
		return slices.ContainsFunc(p.PreferredHash, func(id uint8) bool {
			h, _ := algorithm.Hash(id)
			return h == want
		})
	})
}

// firstAccepted returns the first of ours that no recipient's preferences leave out.
func firstAccepted[T any](to []Recipient, ours []T, fallback T, accepts func(*packet.Signature, T) bool) T {
	for _, candidate := range ours {
		if !slices.ContainsFunc(to, func(r Recipient) bool {
			return r.Preferences != nil && !accepts(r.Preferences, candidate)
		}) {
			return candidate
		}
	}
	return fallback
}
