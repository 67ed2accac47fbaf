package content

import (
	"bytes"
	"crypto"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
)

// MaxSignatures is how many signatures one message may have.
const MaxSignatures = 32

const maxSignatureSize = 1 << 20

var errTooManySignatures = fault.Limitf("more than %d signatures", MaxSignatures)

// Signature is a signature packet together with the hash of what it covers.
type Signature struct {
	Packet *packet.Signature
	// Err says why the signature cannot be checked. Packet may then be nil.
	Err    error
	digest *digest
}

// Hashes returns the hashes of the salt and the data, of which the signature must
// match one. There are two if implementations differ on how to hash the text.
// It needs a nil Err.
func (s *Signature) Hashes() []hash.Hash {
	if s.digest.text != nil {
		return s.digest.text.hashes()
	}
	return []hash.Hash{s.digest.state}
}

// KeyID returns the signer that the packet names, or 0.
func (s *Signature) KeyID() uint64 {
	if s.Packet == nil || s.Packet.IssuerKeyId == nil {
		return 0
	}
	return *s.Packet.IssuerKeyId
}

func (s *Signature) String() string {
	if s.Packet == nil {
		return s.Err.Error()
	}
	name, _ := algorithm.PublicKeyName(byte(s.Packet.PubKeyAlgo))
	return fmt.Sprintf("version %d, %s, %v, made %s",
		s.Packet.Version, name, s.digest, s.Packet.CreationTime.UTC().Format(time.RFC3339))
}

// readSignature reads a signature packet (RFC 9580, section 5.2). One that cannot
// be parsed is no error: the message may have another (section 5.2.5).
func readSignature(r *packets.Reader) (*Signature, error) {
	body, err := r.Body(maxSignatureSize)
	if err != nil {
		return nil, err
	}
	if body == nil {
		return nil, fault.Limitf("a signature is larger than %d MiB", maxSignatureSize>>20)
	}
	p, err := packet.Read(bytes.NewReader(packets.Frame(packets.Signature, body)))
	sig, ok := p.(*packet.Signature)
	if err != nil || !ok {
		reason := fmt.Sprintf("its signature cannot be checked (%v); try gpg --verify", err)
		return &Signature{Err: fmt.Errorf("%w: %s", fault.ErrUnsigned, reason), digest: &digest{}}, nil
	}
	return &Signature{Packet: sig, digest: &digest{kind: sig.SigType, hash: sig.Hash, salt: sig.Salt()}}, nil
}

// ReadDetached reads signatures that stand alone, and hashes data for them.
func ReadDetached(signatures, data io.Reader) ([]*Signature, error) {
	var all []*Signature
	for r := packets.NewReader(signatures); ; {
		tag, err := r.Next()
		switch {
		case errors.Is(err, io.EOF):
			_, err = io.Copy(startHashing(digestsOf(all)), data)
			return all, err
		case err != nil:
			return nil, err
		case tag.Ignorable():
			continue
		case tag != packets.Signature:
			return nil, fault.Corruptf("a %v packet where a detached signature belongs", tag)
		case len(all) == MaxSignatures:
			return nil, errTooManySignatures
		}
		s, err := readSignature(r)
		if err != nil {
			return nil, err
		}
		all = append(all, s)
	}
}

// A digest is the hash of the data for one signature, with its parameters
// (section 5.2.4).
type digest struct {
	kind  packet.SignatureType
	hash  crypto.Hash // zero if unknown
	salt  []byte
	state hash.Hash
	text  *textHasher // writes to state; nil for a binary signature
}

// parseOnePass parses a one-pass signature packet (section 5.4), which says
// before the data how a signature after it is hashed.
func parseOnePass(body []byte) (d *digest, keyID uint64) {
	d = &digest{}
	switch {
	case len(body) == 13 && body[0] == 3:
		keyID = binary.BigEndian.Uint64(body[4:])
	case len(body) > 5 && body[0] == 6 && len(body) == 5+int(body[4])+32+1:
		d.salt = body[5 : 5+int(body[4])]
		keyID = binary.BigEndian.Uint64(body[5+len(d.salt):])
	default:
		return d, 0
	}
	d.kind = packet.SignatureType(body[1])
	d.hash, _ = algorithm.Hash(body[2])
	return d, keyID
}

func (d *digest) String() string {
	switch {
	case d.hash == 0:
		return "unknown version or hash"
	case d.kind == packet.SigTypeText:
		return fmt.Sprintf("%v over text", d.hash)
	default:
		return d.hash.String()
	}
}

func (d *digest) sameAs(other *digest) bool {
	return d.kind == other.kind && d.hash == other.hash && bytes.Equal(d.salt, other.salt)
}

func digestsOf(signatures []*Signature) []*digest {
	var digests []*digest
	for _, s := range signatures {
		digests = append(digests, s.digest)
	}
	return digests
}

func (d *digest) start() hash.Hash {
	h := d.hash.New()
	h.Write(d.salt)
	return h
}

// startHashing returns the writer that feeds all of digests.
func startHashing(digests []*digest) io.Writer {
	var writers []io.Writer
	for _, d := range digests {
		if d.hash == 0 {
			continue
		}
		d.state = d.start()
		if d.kind == packet.SigTypeText {
			d.text = &textHasher{kept: d.state, trimmed: d.start()}
			writers = append(writers, d.text)
		} else {
			writers = append(writers, d.state)
		}
	}
	return io.MultiWriter(writers...)
}
