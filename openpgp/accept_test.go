package openpgp

import (
	"crypto"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

func TestAcceptSignature(t *testing.T) {
	u := storedV4()
	for name, c := range map[string]struct {
		change func(*packet.Signature)
		want   error
	}{
		"plain":      {func(*packet.Signature) {}, nil},
		"future":     {func(s *packet.Signature) { s.CreationTime = s.CreationTime.Add(48 * time.Hour) }, nil},
		"unexpired":  {func(s *packet.Signature) { s.SigLifetimeSecs = new(uint32(7200)) }, nil},
		"expired":    {func(s *packet.Signature) { s.SigLifetimeSecs = new(uint32(60)) }, ErrUnsigned},
		"sha-1":      {func(s *packet.Signature) { s.Hash = crypto.SHA1 }, ErrUnsigned},
		"critical":   {func(s *packet.Signature) { s.Notations = []*packet.Notation{{Name: "x@example.org", IsCritical: true}} }, ErrUnsupported},
		"over a key": {func(s *packet.Signature) { s.SigType = packet.SigTypeDirectSignature }, ErrCorrupt},
	} {
		sig := &packet.Signature{PubKeyAlgo: u.entity.PrimaryKey.PubKeyAlgo, Hash: crypto.SHA256, CreationTime: time.Now().Add(-time.Hour), IssuerKeyId: &u.entity.PrimaryKey.KeyId}
		c.change(sig)
		storedMust(t, sig.Sign(sig.Hash.New(), u.entity.PrivateKey, &packet.Config{NonDeterministicSignaturesViaNotation: new(false)}))
		if _, err := acceptSignature(u, sig, sig.Hash.New()); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
		other := sig.Hash.New()
		other.Write([]byte("x"))
		if _, err := acceptSignature(u, sig, other); !errors.Is(err, ErrCorrupt) {
			t.Errorf("%s, over other data: %v", name, err)
		}
		if _, err := acceptSignature(storedV6(), sig, sig.Hash.New()); c.want == nil &&
			(!errors.Is(err, ErrUnknownSigner) || !strings.Contains(err.Error(), u.entity.PrimaryKey.KeyIdString())) {
			t.Errorf("%s, by an unknown key: %v", name, err)
		}
	}
}
