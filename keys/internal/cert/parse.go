package cert

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

const (
	// MaxFileSize bounds a file of keys.
	MaxFileSize = 32 << 20
	// maxParts bounds the user IDs, subkeys and self-signatures of one
	// certificate, and with them the time spent verifying it.
	maxParts = 2000
)

var errDamaged = errors.New("the key is damaged or cut short: export or copy it again")

// A File is everything found in one file of keys.
type File struct {
	Certs []*Cert
	// Revocations are the bodies of revocation signatures that came without
	// their key. See [Cert.WithRevocation].
	Revocations [][]byte
	// Skipped says why other certificates in the file could not be read.
	Skipped []error
}

// Parse returns the certificates in data, of which there is at least one.
func Parse(data []byte) ([]*Cert, error) {
	f, err := ParseFile(data)
	if err != nil {
		return nil, err
	}
	if len(f.Certs) == 0 {
		return nil, errors.New("this is a revocation certificate, not a key: give it to 'pgpfs key import'")
	}
	return f.Certs, nil
}

// ParseOne is [Parse] for data that must hold exactly one certificate.
func ParseOne(data []byte) (*Cert, error) {
	certs, err := Parse(data)
	if err != nil {
		return nil, err
	}
	if len(certs) > 1 {
		return nil, fmt.Errorf("found %d certificates where one belongs", len(certs))
	}
	return certs[0], nil
}

// ParseFile reads binary or armored keys, public or secret, and merges copies
// of one key. It fails if it finds neither a certificate nor a revocation.
func ParseFile(data []byte) (*File, error) {
	if len(data) > MaxFileSize {
		return nil, fmt.Errorf("a file of keys may have at most %d MiB", MaxFileSize>>20)
	}
	blocks, err := splitBlocks(data)
	if err != nil {
		return nil, err
	}
	f := new(File)
	for _, packets := range blocks {
		if err := f.addBlock(packets); err != nil {
			return nil, err
		}
	}
	f.Revocations = slices.DeleteFunc(f.Revocations, f.revoke)
	switch {
	case len(f.Certs)+len(f.Revocations) > 0:
		return f, nil
	case len(f.Skipped) > 0:
		return nil, f.Skipped[0]
	}
	return nil, errors.New("no OpenPGP key or certificate found")
}

// splitBlocks tries binary first, since a user ID may quote an armor line.
func splitBlocks(data []byte) ([][]*packet.OpaquePacket, error) {
	packets, binaryErr := splitPackets(data)
	if binaryErr == nil && len(packets) > 0 {
		return [][]*packet.OpaquePacket{packets}, nil
	}
	if len(data) > 0 && startsKeyPacket(data[0]) && !bytes.Contains(data, []byte(armorBegin)) {
		return nil, errDamaged
	}
	contents, err := dearmor(data)
	if err != nil {
		return nil, err
	}
	blocks := make([][]*packet.OpaquePacket, len(contents))
	for i, block := range contents {
		if blocks[i], err = splitPackets(block); err != nil {
			return nil, err
		}
	}
	return blocks, nil
}

// startsKeyPacket reads a packet's first octet in either format (RFC 9580, 4.2).
func startsKeyPacket(b byte) bool {
	tag := b & 0x3f
	if b&0x40 == 0 {
		tag >>= 2
	}
	return b&0x80 != 0 && (tag == tagPublicKey || tag == tagSecretKey)
}

func splitPackets(data []byte) ([]*packet.OpaquePacket, error) {
	var packets []*packet.OpaquePacket
	end := len(bytes.TrimRight(data, " \t\r\n")) // an editor may have added a line end
	for r := bytes.NewReader(data); len(data)-r.Len() < end; {
		p, err := packet.NewOpaqueReader(r).Next()
		if err != nil {
			return nil, errDamaged
		}
		switch p.Tag {
		case tagSignature, tagSecretKey, tagPublicKey, tagSecretSubkey, tagPublicSubkey, tagUserID, tagUserAttribute:
			p.Contents = bytes.Clone(p.Contents) // sheds the reader's spare capacity
			packets = append(packets, p)
		case tagMarker, tagTrust, tagPadding:
		default:
			if p.Tag < tagNonCritical {
				return nil, errDamaged
			}
		}
	}
	return packets, nil
}

func isPrimary(p *packet.OpaquePacket) bool { return p.Tag == tagPublicKey || p.Tag == tagSecretKey }

func isComponent(p *packet.OpaquePacket) bool { return p.Tag != tagSignature }

// cut splits packets before the next one, after the first, that starts a group.
func cut(packets []*packet.OpaquePacket, starts func(*packet.OpaquePacket) bool) (group, rest []*packet.OpaquePacket) {
	if i := slices.IndexFunc(packets[1:], starts); i >= 0 {
		return packets[:i+1], packets[i+1:]
	}
	return packets, nil
}

func (f *File) addBlock(packets []*packet.OpaquePacket) error {
	for len(packets) > 0 {
		var group []*packet.OpaquePacket
		group, packets = cut(packets, isPrimary)
		if !isPrimary(group[0]) {
			if slices.ContainsFunc(group, isComponent) {
				return errDamaged
			}
			f.addRevocations(group)
			continue
		}
		c, err := assemble(group)
		if err != nil {
			f.Skipped = append(f.Skipped, err)
			continue
		}
		i := slices.IndexFunc(f.Certs, func(have *Cert) bool { return bytes.Equal(have.primary.body, c.primary.body) })
		if i < 0 {
			f.Certs = append(f.Certs, c)
		} else if f.Certs[i], err = f.Certs[i].Merge(c); err != nil {
			return err
		}
	}
	return nil
}

func (f *File) addRevocations(packets []*packet.OpaquePacket) {
	for _, p := range packets {
		sig, err := decode[*packet.Signature](tagSignature, p.Contents)
		if err == nil && sig.SigType == packet.SigTypeKeyRevocation {
			f.Revocations = append(f.Revocations, p.Contents)
		}
	}
}

// revoke applies a revocation to the certificate in the file that it is for.
func (f *File) revoke(revocation []byte) (found bool) {
	for i := 0; i < len(f.Certs) && !found; i++ {
		f.Certs[i], found = f.Certs[i].WithRevocation(revocation)
	}
	return found
}

// assemble builds a certificate from its packets (RFC 9580, 10.1).
func assemble(packets []*packet.OpaquePacket) (*Cert, error) {
	primary, err := parseKey(packets[0])
	if err != nil {
		return nil, err
	}
	c := &Cert{primary: primary}
	for parts := 0; len(packets) > 0; parts++ {
		var group []*packet.OpaquePacket
		group, packets = cut(packets, isComponent)
		u, k, err := c.addComponent(group)
		if err != nil {
			return nil, err
		}
		for _, p := range group[1:] {
			if sig, ok := c.selfSignature(p.Contents); ok && parts <= maxParts {
				c.attach(sig, u, k)
				parts++
			}
		}
		if parts > maxParts {
			return nil, fmt.Errorf("key %s has more than %d user IDs, subkeys and self-signatures", c.Fingerprint(), maxParts)
		}
	}
	c.userIDs = slices.DeleteFunc(c.userIDs, func(u userID) bool { return len(u.bindings)+len(u.revocations) == 0 })
	return c, nil
}

// addComponent adds the user ID or subkey that group starts with, if any.
func (c *Cert) addComponent(group []*packet.OpaquePacket) (*userID, *key, error) {
	switch head := group[0]; head.Tag {
	case tagUserID:
		return c.addUserID(userID{name: string(head.Contents)}), nil, nil
	case tagPublicSubkey, tagSecretSubkey:
		k, err := parseKey(head)
		switch {
		case err == nil:
			return nil, c.addSubkey(k), nil
		case k.public != nil:
			return nil, nil, err // a known algorithm with an unreadable secret
		case head.Tag == tagSecretSubkey:
			var raw []byte
			for _, p := range group {
				raw = appendPacket(raw, p.Tag, p.Contents)
			}
			c.opaque = append(c.opaque, raw)
		}
	}
	return nil, nil, nil
}

// parseKey returns the public half even when it fails on the secret one.
func parseKey(p *packet.OpaquePacket) (key, error) {
	publicTag := uint8(tagPublicSubkey)
	if isPrimary(p) {
		publicTag = tagPublicKey
	}
	// A secret key packet starts with a public one (RFC 9580, 5.5.3).
	public, err := decode[*packet.PublicKey](publicTag, p.Contents)
	if err != nil {
		return key{}, fmt.Errorf("cannot read the key: %w", err)
	}
	body, err := bodyOf(public)
	if err != nil || !bytes.HasPrefix(p.Contents, body) {
		return key{}, errDamaged
	}
	k := key{public: public, body: body}
	if p.Tag != publicTag {
		if k.secret, err = parseSecret(p, k); err != nil {
			return k, fmt.Errorf("cannot read secret key %X: %w", public.Fingerprint, err)
		}
	}
	return k, nil
}

// selfSignature parses a signature that may be the primary key's own. go-crypto
// refuses unknown critical subpackets, but leaves critical notations to us.
func (c *Cert) selfSignature(body []byte) (signature, bool) {
	sig, err := decode[*packet.Signature](tagSignature, body)
	if err != nil || sig.Version != c.primary.public.Version || hasCriticalNotation(sig) {
		return signature{}, false
	}
	return signature{Signature: sig, body: body}, sig.IssuerKeyId == nil || sig.CheckKeyIdOrFingerprint(c.primary.public)
}

func hasCriticalNotation(sig *packet.Signature) bool {
	return slices.ContainsFunc(sig.Notations, func(n *packet.Notation) bool { return n.IsCritical })
}

// attach adds sig if it verifies, to the user ID or subkey that it follows or
// to the primary key. Signatures on the primary key count wherever they stand,
// since people revoke by appending a revocation certificate to a file.
func (c *Cert) attach(sig signature, u *userID, k *key) bool {
	primary := c.primary.public
	var list *[]signature
	switch sig.SigType {
	case packet.SigTypeDirectSignature:
		if primary.VerifyDirectKeySignature(sig.Signature) == nil {
			list = &c.primary.bindings
		}
	case packet.SigTypeKeyRevocation:
		if primary.VerifyRevocationSignature(sig.Signature) == nil {
			list = &c.primary.revocations
		}
	case packet.SigTypeGenericCert, packet.SigTypePersonaCert, packet.SigTypeCasualCert, packet.SigTypePositiveCert:
		if u != nil && primary.VerifyUserIdSignature(u.name, primary, sig.Signature) == nil {
			list = &u.bindings
		}
	case packet.SigTypeCertificationRevocation:
		if u != nil && primary.VerifyUserIdSignature(u.name, primary, sig.Signature) == nil {
			list = &u.revocations
		}
	case packet.SigTypeSubkeyBinding:
		if k != nil && verifyBinding(primary, k.public, &sig) {
			list = &k.bindings
		}
	case packet.SigTypeSubkeyRevocation:
		if k != nil && primary.VerifySubkeyRevocationSignature(sig.Signature, k.public) == nil {
			list = &k.revocations
		}
	}
	if list != nil {
		*list = union(*list, []signature{sig})
	}
	return list != nil
}

// verifyBinding checks a subkey binding and notes whether the subkey signed back.
func verifyBinding(primary, subkey *packet.PublicKey, sig *signature) bool {
	// go-crypto demands the back-signature exactly when FlagSign is set.
	asSigning := *sig.Signature
	asSigning.FlagSign = true
	sig.crossSigned = sig.EmbeddedSignature != nil && primary.VerifyKeySignature(subkey, &asSigning) == nil
	return sig.crossSigned || primary.VerifyKeySignature(subkey, sig.Signature) == nil
}

// WithRevocation applies one of [File.Revocations], if it is this key's.
func (c *Cert) WithRevocation(body []byte) (*Cert, bool) {
	revoked := c.clone()
	sig, ok := c.selfSignature(body)
	if !ok || !revoked.attach(sig, nil, nil) {
		return c, false
	}
	return revoked, true
}
