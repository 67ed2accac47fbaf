package keypacket

import (
	"bytes"
	"crypto"
	"crypto/rsa"
	"encoding/binary"
	"hash"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/librepgp"
)

// Signature subpacket types (RFC 9580, 5.2.3.7).
const (
	subpacketCreated    = 2
	subpacketExportable = 4
	subpacketRevocable  = 7
	subpacketRevoker    = 12
	subpacketAEADModes  = 34 // LibrePGP's
	subpacketCritical   = 0x80
)

const hashSHA256 = 8

// ParseUnusualSignature parses the body of a signature packet that go-crypto refuses
// although GnuPG and RNP accept it: one of version 3, with RIPEMD-160, or with a
// critical subpacket about revokers. A revocation may also use MD5. The result
// is nil for anything else, and serves for [Verify] but cannot be serialised.
func ParseUnusualSignature(body []byte) *packet.Signature {
	// go-crypto is given a version 4 signature without those features. The true
	// hash and hashed fields are put back afterwards.
	const version3Header, version4Header = 19, 6
	var kind, keyAlgorithm, hashID byte
	var subpackets, rest, suffix []byte
	switch {
	case len(body) > version3Header && (body[0] == 2 || body[0] == 3) && body[1] == 5: // RFC 9580, 5.2.2
		kind, keyAlgorithm, hashID, suffix = body[2], body[15], body[16], body[2:7]
		subpackets = slices.Concat([]byte{5, subpacketCreated}, body[3:7])
		rest = slices.Concat([]byte{0, 10, 9, 16}, body[7:15], body[17:]) // the key ID becomes an unhashed subpacket
	case len(body) > version4Header && body[0] == 4:
		end := version4Header + int(binary.BigEndian.Uint16(body[4:]))
		if end > len(body) {
			return nil
		}
		kind, keyAlgorithm, hashID, rest = body[1], body[2], body[3], body[end:]
		suffix = binary.BigEndian.AppendUint32(slices.Concat(body[:end], []byte{4, 0xff}), uint32(end))
		subpackets = usualSubpackets(body[version4Header:end], isRevocation(packet.SignatureType(kind)))
	default:
		return nil
	}
	hash, ok := algorithm.Hash(hashID)
	// A forged revocation does far less harm than one that is ignored.
	if !ok || hash == crypto.MD5 && !isRevocation(packet.SignatureType(kind)) {
		return nil
	}
	header := binary.BigEndian.AppendUint16([]byte{4, kind, keyAlgorithm, hashSHA256}, uint16(len(subpackets)))
	sig, err := decode[*packet.Signature](tagSignature, slices.Concat(header, subpackets, rest))
	if err != nil {
		return nil
	}
	sig.Version, sig.Hash, sig.HashSuffix = max(int(body[0]), 3), hash, suffix
	return sig
}

// usualSubpackets leaves out the subpackets that we understand and go-crypto may
// refuse. It returns nil if area is malformed.
func usualSubpackets(area []byte, revocation bool) []byte {
	subpackets, err := packet.OpaqueSubpackets(area)
	if err != nil {
		return nil
	}
	var out bytes.Buffer // writing to it cannot fail
	for _, s := range subpackets {
		kind := s.SubType &^ subpacketCritical
		if kind != subpacketRevocable && kind != subpacketRevoker && kind != subpacketAEADModes && (kind != subpacketExportable || !revocation) {
			_ = s.Serialize(&out)
		}
	}
	return out.Bytes()
}

func isRevocation(kind packet.SignatureType) bool {
	return kind == packet.SigTypeKeyRevocation || kind == packet.SigTypeSubkeyRevocation || kind == packet.SigTypeCertificationRevocation
}

// ripemd160Prefix precedes a RIPEMD-160 digest in an RSA signature (RFC 9580,
// 5.2.2). The standard library uses another object identifier for that hash.
const ripemd160Prefix = "\x30\x21\x30\x09\x06\x05\x2b\x24\x03\x02\x01\x05\x00\x04\x14"

// Verify reports whether signer made sig over data. It accepts weak hashes.
func Verify(signer *packet.PublicKey, sig *packet.Signature, data []byte) bool {
	h, err := sig.PrepareVerify()
	if err != nil {
		return false
	}
	h.Write(data)
	if public, ok := signer.PublicKey.(*rsa.PublicKey); ok && sig.Hash == crypto.RIPEMD160 && sig.RSASignature != nil {
		h.Write(sig.HashSuffix)
		value := sig.RSASignature.Bytes()
		value = append(make([]byte, max(0, public.Size()-len(value))), value...)
		return rsa.VerifyPKCS1v15(public, 0, h.Sum([]byte(ripemd160Prefix)), value) == nil
	}
	return signer.VerifySignature(h, sig) == nil
}

// Sign is [packet.Signature.Sign] for any key from this package.
func Sign(sig *packet.Signature, h hash.Hash, signer *packet.PrivateKey, config *packet.Config) error {
	err := sig.Sign(h, signer, config)
	librepgp.FinishSignature(sig, &signer.PublicKey)
	return err
}
