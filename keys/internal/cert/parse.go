package cert

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// MaxFileSize bounds a file of keys.
const MaxFileSize = 32 << 20

// maxMisplaced bounds the revocations that are tried on every key in a file.
const maxMisplaced = 100

var errDamaged = errors.New("the key is damaged or cut short: export or copy it again")

// A File is everything found in one file of keys.
type File struct {
	Certs []*Cert
	// Revocations are the bodies of revocation signatures that came without
	// their key. See [Cert.WithRevocation].
	Revocations [][]byte
	// Skipped says why other certificates in the file could not be read.
	Skipped []error

	logged bool
	// misplaced holds revocations that follow a key which they are not for, as when
	// files are joined. They may be for another key in the file.
	misplaced [][]byte
}

// Parse returns the certificates in data, of which there is at least one.
func Parse(data []byte) ([]*Cert, error) { return parseCerts(data, false) }

func parseCerts(data []byte, logged bool) ([]*Cert, error) {
	f, err := parseFile(data, logged)
	if err != nil {
		return nil, err
	}
	if len(f.Certs) == 0 {
		return nil, errors.New("this is a revocation certificate, not a key: give it to 'pgpfs key import'")
	}
	return f.Certs, nil
}

// ParseOne is [Parse] for data that must hold exactly one certificate.
func ParseOne(data []byte) (*Cert, error) { return onlyCert(Parse(data)) }

func onlyCert(certs []*Cert, err error) (*Cert, error) {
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
func ParseFile(data []byte) (*File, error) { return parseFile(data, false) }

func parseFile(data []byte, logged bool) (*File, error) {
	if len(data) > MaxFileSize {
		return nil, fmt.Errorf("a file of keys may have at most %d MiB", MaxFileSize>>20)
	}
	blocks, err := splitBlocks(data)
	if err != nil {
		return nil, err
	}
	f := &File{logged: logged}
	for _, packets := range blocks {
		if err := f.addBlock(packets); err != nil {
			return nil, err
		}
	}
	f.Revocations = slices.DeleteFunc(f.Revocations, f.revoke)
	if !logged && len(f.Certs) > 1 {
		for _, revocation := range f.misplaced[:min(len(f.misplaced), maxMisplaced)] {
			f.revoke(revocation)
		}
	}
	for i, c := range f.Certs {
		f.Certs[i] = c.WithRevokers(f.Certs)
	}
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
			p.Contents = bytes.Clone(p.Contents) // the reader's buffer is larger than the packet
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

// cutBefore splits packets where the second group starts.
func cutBefore(packets []*packet.OpaquePacket, starts func(*packet.OpaquePacket) bool) (group, rest []*packet.OpaquePacket) {
	if i := slices.IndexFunc(packets[1:], starts); i >= 0 {
		return packets[:i+1], packets[i+1:]
	}
	return packets, nil
}

func (f *File) addBlock(packets []*packet.OpaquePacket) error {
	for len(packets) > 0 {
		var group []*packet.OpaquePacket
		group, packets = cutBefore(packets, isPrimary)
		if !isPrimary(group[0]) {
			if slices.ContainsFunc(group, isComponent) {
				return errDamaged
			}
			f.addRevocations(group)
			continue
		}
		c, otherRevocations, err := assemble(group, f.logged)
		if err != nil {
			f.Skipped = append(f.Skipped, err)
			continue
		}
		f.misplaced = append(f.misplaced, otherRevocations...)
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
		if sig, ok := parseSignature(p.Contents); ok && revokesKey(sig.SigType) {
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
