package cert

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/keypacket"
)

// Signature subpacket types (RFC 9580, 5.2.3.7).
const (
	subpacketRevoker  = 12
	subpacketKeyFlags = 27
	subpacketCritical = 0x80
)

// A signature is a signature over a key, a subkey or a user ID.
type signature struct {
	*packet.Signature
	body []byte
	// crossSigned says that a subkey has accepted this binding (RFC 9580, 5.2.1.9).
	crossSigned bool
	// beyondLog says that the fixed rules of a membership log do not accept this
	// signature. See [ParseLogged].
	beyondLog bool
}

// parseSignature parses the body of a signature packet. It reports false if the
// signature is malformed, or has a critical subpacket or notation that is unknown.
func parseSignature(body []byte) (signature, bool) {
	sig, err := decode[*packet.Signature](tagSignature, body)
	unusual := err != nil
	if unusual {
		sig = keypacket.ParseUnusualSignature(body)
	}
	if sig == nil || slices.ContainsFunc(sig.Notations, func(n *packet.Notation) bool { return n.IsCritical }) {
		return signature{}, false
	}
	back := sig.EmbeddedSignature
	version5 := sig.Version == librePGPVersion || back != nil && back.Version == librePGPVersion
	return signature{Signature: sig, body: body, beyondLog: unusual || version5}, true
}

// subpackets returns the contents of the hashed subpackets of one type.
func (s *signature) subpackets(kind uint8) (contents [][]byte) {
	var area []byte
	switch s.Version {
	case 4, 5:
		area = s.body[6:][:binary.BigEndian.Uint16(s.body[4:])]
	case 6:
		area = s.body[8:][:binary.BigEndian.Uint32(s.body[4:])]
	}
	all, _ := packet.OpaqueSubpackets(area) // the area has been parsed before
	for _, subpacket := range all {
		if subpacket.SubType&^subpacketCritical == kind {
			contents = append(contents, subpacket.Contents)
		}
	}
	return contents
}

func isRevocation(kind packet.SignatureType) bool {
	return revokesKey(kind) || kind == packet.SigTypeCertificationRevocation
}

// revokesKey is true for a revocation of the primary key or of a subkey.
func revokesKey(kind packet.SignatureType) bool {
	return kind == packet.SigTypeKeyRevocation || kind == packet.SigTypeSubkeyRevocation
}

// mayBeBy reports whether s names signer as its issuer, or names none, and has a
// version that such a key can make. Only version 6 keys are tied to their own.
func (s *signature) mayBeBy(signer *packet.PublicKey) bool {
	versionFits := s.Version == signer.Version || s.Version < signer.Version && signer.Version < 6
	return versionFits && (s.IssuerKeyId == nil || s.CheckKeyIdOrFingerprint(signer))
}

// A subject is the part of a certificate that a signature is about. With neither
// field set it is the primary key.
type subject struct {
	userID *userID
	subkey *key
}

// signedData returns the signature lists that sig belongs in, and the data that
// it covers (RFC 9580, 5.2.4). It returns nil if sig's type does not suit the
// subject. A signature on the primary key suits any subject, since people revoke
// a key by appending the revocation certificate to its file.
func (c *Cert) signedData(sig *signature, about subject) (*signatures, []byte) {
	data := keyForHash(c.primary.body)
	switch sig.SigType {
	case packet.SigTypeDirectSignature, packet.SigTypeKeyRevocation:
		return &c.primary.signatures, data
	case packet.SigTypeGenericCert, packet.SigTypePersonaCert, packet.SigTypeCasualCert, packet.SigTypePositiveCert,
		packet.SigTypeCertificationRevocation:
		if u := about.userID; u != nil {
			if sig.Version > 3 {
				data = binary.BigEndian.AppendUint32(append(data, 0xb4), uint32(len(u.name)))
			}
			return &u.signatures, append(data, u.name...)
		}
	case packet.SigTypeSubkeyBinding, packet.SigTypeSubkeyRevocation:
		if k := about.subkey; k != nil {
			return &k.signatures, append(data, keyForHash(k.body)...)
		}
	}
	return nil, nil
}

// keyForHash frames the body of a public key packet as signatures and
// fingerprints hash it.
func keyForHash(body []byte) []byte {
	if version := body[0]; version > 4 {
		return append(binary.BigEndian.AppendUint32([]byte{0x95 + version}, uint32(len(body))), body...)
	}
	return append(binary.BigEndian.AppendUint16([]byte{0x99}, uint16(len(body))), body...)
}

// attach adds sig to the certificate if the primary key made it about the subject.
func (c *Cert) attach(sig signature, about subject) bool {
	lists, data := c.signedData(&sig, about)
	if lists == nil || !keypacket.Verify(c.primary.public, sig.Signature, data) {
		return false
	}
	if sig.SigType == packet.SigTypeSubkeyBinding && about.subkey.public != nil {
		sig.crossSigned = sig.EmbeddedSignature != nil && keypacket.Verify(about.subkey.public, sig.EmbeddedSignature, data)
		if sig.FlagSign && !sig.crossSigned {
			return false
		}
	}
	if isRevocation(sig.SigType) {
		lists.revocations = union(lists.revocations, []signature{sig})
	} else {
		lists.bindings = union(lists.bindings, []signature{sig})
	}
	return true
}

// mayCover reports whether the digest over data starts with the two octets that
// the signature carries. That is much cheaper than verifying it.
func (s *signature) mayCover(data []byte) bool {
	h := s.Hash.New()
	h.Write(s.Salt())
	h.Write(data)
	h.Write(s.HashSuffix)
	return bytes.HasPrefix(h.Sum(nil), s.HashTag[:])
}
