package cert

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

const testUser = "A <a@example.org>"

var born = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)

func day(n int) time.Time { return born.AddDate(0, 0, n) }

func days(n uint32) *uint32 { return new(n * 24 * 60 * 60) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func generate(profile Profile) *Unlocked { return must(Generate(testUser, profile, born, time.Time{})) }

// A builder appends packets to a key without judging them, so that tests can
// make certificates that the package itself would not.
type builder struct {
	primary *packet.PrivateKey
	data    []byte
}

func newBuilder(primary *packet.PrivateKey) *builder {
	return &builder{primary, appendPacket(nil, tagSecretKey, must(bodyOf(primary)))}
}

// standard starts with a primary key that signs, and one user ID.
func standard(edit func(*packet.Signature)) *builder {
	return newBuilder(signingKey(born)).userID(testUser, born, func(s *packet.Signature) {
		s.FlagsValid, s.FlagCertify, s.FlagSign = true, true, true
		edit(s)
	})
}

func asIs(*packet.Signature) {}

func forEncryption(s *packet.Signature) { s.FlagsValid, s.FlagEncryptStorage = true, true }

func signingKey(at time.Time) *packet.PrivateKey {
	primary, _, err := keyPair(GnuPG, at)
	return must(primary, err)
}

func encryptionKey(at time.Time) *packet.PrivateKey {
	_, subkey, err := keyPair(GnuPG, at)
	return must(subkey, err)
}

func rsaKey() *packet.PrivateKey {
	return packet.NewRSAPrivateKey(born, must(rsa.GenerateKey(rand.Reader, 1024)))
}

func (b *builder) sign(kind packet.SignatureType, at time.Time, edit func(*packet.Signature), sign func(*packet.Signature) error) *builder {
	sig := newSignature(&b.primary.PublicKey, kind, at)
	edit(sig)
	b.data = appendPacket(b.data, tagSignature, must(bodyOf(must(sig, sign(sig)))))
	return b
}

func (b *builder) onUserID(kind packet.SignatureType, name string, at time.Time, edit func(*packet.Signature)) *builder {
	b.data = appendPacket(b.data, tagUserID, []byte(name))
	return b.sign(kind, at, edit, func(s *packet.Signature) error { return s.SignUserId(name, &b.primary.PublicKey, b.primary, nil) })
}

func (b *builder) userID(name string, at time.Time, edit func(*packet.Signature)) *builder {
	return b.onUserID(packet.SigTypePositiveCert, name, at, edit)
}

func (b *builder) onSubkey(kind packet.SignatureType, k *packet.PrivateKey, at time.Time, edit func(*packet.Signature)) *builder {
	k.IsSubkey = true
	b.data = appendPacket(b.data, tagSecretSubkey, must(bodyOf(k)))
	return b.sign(kind, at, edit, func(s *packet.Signature) error { return s.SignKey(&k.PublicKey, b.primary, nil) })
}

func (b *builder) subkey(k *packet.PrivateKey, edit func(*packet.Signature)) *builder {
	return b.onSubkey(packet.SigTypeSubkeyBinding, k, k.CreationTime, edit)
}

// signsBack returns the edit that binds k as a signing subkey.
func (b *builder) signsBack(k *packet.PrivateKey) func(*packet.Signature) {
	return func(s *packet.Signature) {
		back := newSignature(&k.PublicKey, packet.SigTypePrimaryKeyBinding, k.CreationTime)
		s.FlagsValid, s.FlagSign = true, true
		s.EmbeddedSignature = must(back, back.CrossSignKey(&k.PublicKey, &b.primary.PublicKey, k, nil))
	}
}

func (b *builder) cert() *Cert { return must(ParseOne(b.data)) }

// verify checks a detached signature the way that callers of VerificationKey do.
func (c *Cert) verify(data, signature []byte) error {
	sig := must(packet.Read(bytes.NewReader(signature))).(*packet.Signature)
	key, err := c.VerificationKey(sig)
	if err != nil {
		return err
	}
	h := must(sig.PrepareVerify())
	h.Write(data)
	return key.VerifySignature(h, sig)
}

// signDetached returns a binary signature packet over data.
func signDetached(priv *packet.PrivateKey, data []byte, now time.Time) []byte {
	sig := newSignature(&priv.PublicKey, packet.SigTypeBinary, now)
	h := must(sig.PrepareSign(nil))
	h.Write(data)
	return appendPacket(nil, tagSignature, must(bodyOf(must(sig, sig.Sign(h, priv, signingConfig())))))
}
