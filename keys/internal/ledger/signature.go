package ledger

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// Every record's signature carries this critical notation (RFC 9580, section
// 5.2.3.24). A prefix in the text would not be enough, since a member can be
// talked into signing any text. Because the notation is critical, a record's
// signature is also never accepted as a file's.
const (
	NotationName  = "membership@pgpfs.invalid"
	NotationValue = "1"
)

// Sign sets the record's signature.
func (r *Record) Sign(key *packet.PrivateKey, now time.Time) error {
	sig := &packet.Signature{
		Version:           key.Version,
		SigType:           packet.SigTypeBinary,
		PubKeyAlgo:        key.PubKeyAlgo,
		Hash:              crypto.SHA512, // long enough for every key algorithm
		CreationTime:      now,
		IssuerKeyId:       &key.KeyId,
		IssuerFingerprint: key.Fingerprint,
		Notations: []*packet.Notation{
			{Name: NotationName, Value: []byte(NotationValue), IsCritical: true, IsHumanReadable: true},
		},
	}
	h, err := sig.PrepareSign(nil)
	if err != nil {
		return err
	}
	h.Write(r.SignedText())
	if err := sig.Sign(h, key, nil); err != nil {
		return err
	}
	var out bytes.Buffer
	if err := sig.Serialize(&out); err != nil {
		return err
	}
	r.Signature = out.Bytes()
	return nil
}

func parseSignature(data []byte) (*packet.Signature, error) {
	// Only a signature packet's tag may reach the parser, in either header format.
	if len(data) == 0 || data[0] != 0xc2 && data[0]&0xfc != 0x88 {
		return nil, errors.New("its signature is malformed")
	}
	in := bytes.NewReader(data)
	p, err := packet.Read(in)
	sig, ok := p.(*packet.Signature)
	if err != nil || !ok || in.Len() != 0 || sig.SigType != packet.SigTypeBinary || usesVersion5(sig) {
		return nil, errors.New("its signature is malformed")
	}
	switch sig.Hash {
	case crypto.SHA256, crypto.SHA384, crypto.SHA512, crypto.SHA3_256, crypto.SHA3_512:
	default:
		return nil, fmt.Errorf("its signature uses the weak hash %v", sig.Hash)
	}
	marked := false
	for _, n := range sig.Notations { // go-crypto lists only those in the hashed area
		if n.Name == NotationName && string(n.Value) == NotationValue && n.IsCritical {
			marked = true
		} else if n.IsCritical {
			return nil, fmt.Errorf("its signature has the unknown critical notation %q", n.Name)
		}
	}
	if !marked {
		return nil, errors.New("its signature was not made for a membership record")
	}
	return sig, nil
}

// usesVersion5 reports whether sig is or holds a signature that not every release
// can parse. See [cert.ParseLogged].
func usesVersion5(sig *packet.Signature) bool {
	return sig != nil && (sig.Version == 5 || usesVersion5(sig.EmbeddedSignature))
}

func verify(key *packet.PublicKey, sig *packet.Signature, text []byte) error {
	h, err := sig.PrepareVerify()
	if err == nil {
		h.Write(text)
		err = key.VerifySignature(h, sig)
	}
	if err != nil || sig.Version != key.Version {
		return errors.New("its signature is false")
	}
	return nil
}
