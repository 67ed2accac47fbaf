package keypacket

import (
	"bytes"
	"crypto"
	"crypto/cipher"
	"crypto/sha1"
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/ecdh"
	"github.com/ProtonMail/go-crypto/openpgp/eddsa"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/ProtonMail/go-crypto/openpgp/s2k"
	gocrypto "github.com/ProtonMail/go-crypto/openpgp/v2"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/librepgp"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func bodyOf(serialize func(*bytes.Buffer) error) []byte {
	var buf bytes.Buffer
	return must(packet.NewOpaqueReader(must(&buf, serialize(&buf))).Next()).Contents
}

func publicBody(k *packet.PrivateKey) []byte {
	return bodyOf(func(w *bytes.Buffer) error { return k.PublicKey.Serialize(w) })
}

func secretBody(k *packet.PrivateKey) []byte {
	return bodyOf(func(w *bytes.Buffer) error { return k.Serialize(w) })
}

func entity(curve packet.Curve) *gocrypto.Entity {
	return must(gocrypto.NewEntity("A", "", "", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA, Curve: curve}))
}

func TestOldProtections(t *testing.T) {
	key := entity(packet.Curve25519).PrivateKey
	public := publicBody(key)
	withChecksum := secretBody(key)[len(public)+1:]
	numbers := withChecksum[:len(withChecksum)-2]
	sum := sha1.Sum(numbers)
	for name, c := range map[string]struct {
		header string
		cipher algorithm.Cipher
		hash   crypto.Hash
		plain  []byte
	}{
		"Camellia":       {"\xfe\x0d\x03\x08saltsalt\x00", 13, crypto.SHA256, slices.Concat(numbers, sum[:])},
		"RIPEMD-160":     {"\xfe\x09\x03\x03saltsalt\x00", 9, crypto.RIPEMD160, slices.Concat(numbers, sum[:])},
		"short checksum": {"\xff\x04\x01\x02saltsalt", 4, crypto.SHA1, withChecksum},
		"as PGP 2 did":   {"\x01", 1, crypto.MD5, withChecksum},
	} {
		derived, iv, data := make([]byte, c.cipher.KeySize()), make([]byte, c.cipher.BlockSize()), bytes.Clone(c.plain)
		switch len(c.header) {
		case 1:
			s2k.Simple(derived, c.hash.New(), []byte("right"))
		case 12:
			s2k.Salted(derived, c.hash.New(), []byte("right"), []byte("saltsalt"))
		default:
			s2k.Iterated(derived, c.hash.New(), []byte("right"), []byte("saltsalt"), 1024)
		}
		cipher.NewCFBEncrypter(must(c.cipher.NewBlock(derived)), iv).XORKeyStream(data, data) //nolint:staticcheck // the format's mode
		secret := must(ParseSecret(&key.PublicKey, public, slices.Concat([]byte(c.header), iv, data)))
		if _, err := secret.Open([]byte("wrong")); err == nil || !secret.Protected() {
			t.Errorf("%s: it needs no passphrase", name)
		}
		if opened, err := secret.Open([]byte("right")); err != nil || !bytes.Equal(secretBody(opened), secretBody(key)) {
			t.Errorf("%s: the key did not come back: %v", name, err)
		}
	}
}

// asGnuPG returns a Curve448 key of go-crypto's in GnuPG's encoding.
func asGnuPG(k *packet.PrivateKey) *packet.PrivateKey {
	octets := func(b []byte) []byte { return append(binary.BigEndian.AppendUint16(nil, uint16(8*len(b))), b...) }
	var fields, numbers []byte
	switch secret := k.PrivateKey.(type) {
	case *eddsa.PrivateKey:
		fields, numbers = slices.Concat([]byte("\x03\x2b\x65\x71"), octets(secret.X)), octets(secret.D)
	case *ecdh.PrivateKey:
		fields, numbers = slices.Concat([]byte("\x03\x2b\x65\x6f"), octets(secret.Point), []byte{3, 1, 10, 9}), octets(secret.D)
	}
	body := slices.Concat([]byte{5, 0x60, 0, 0, 0, byte(k.PubKeyAlgo), 0, 0, 0, byte(len(fields))}, fields)
	rest := appendChecksum(slices.Concat([]byte{0, 0, 0, 0, 0, byte(len(numbers))}, numbers), numbers)
	return must(must(ParseSecret(must(ParsePublic(body, k.IsSubkey)), body, rest)).Open(nil))
}

func TestEd448SignatureKeepsItsLeadingZeros(t *testing.T) {
	key := asGnuPG(entity(packet.Curve448).PrivateKey)
	for n := int64(1); ; n++ {
		sig := &packet.Signature{PubKeyAlgo: key.PubKeyAlgo, Hash: crypto.SHA512, CreationTime: time.Unix(n, 0)}
		if err := Sign(sig, sig.Hash.New(), key, nil); err != nil {
			t.Fatal(err)
		}
		read := must(decode[*packet.Signature](tagSignature, bodyOf(func(w *bytes.Buffer) error { return sig.Serialize(w) })))
		r, s := read.EdDSASigR.Bytes(), read.EdDSASigS.Bytes()
		if len(r) != 57 || len(s) != 57 {
			t.Fatalf("the halves have %d and %d octets", len(r), len(s))
		}
		if r[0] == 0 || s[0] == 0 {
			if !Verify(&key.PublicKey, read, nil) || Verify(&key.PublicKey, read, []byte("other")) {
				t.Error("it does not verify, or fits other data")
			}
			return
		}
	}
}

func TestX448SecretWithALeadingZero(t *testing.T) {
	generated := entity(packet.Curve448).Subkeys[0].PrivateKey
	for secret := generated.PrivateKey.(*ecdh.PrivateKey); secret.D[0] != 0; {
		secret.Point, secret.D, _ = secret.GetCurve().GenerateECDH((*packet.Config)(nil).Random())
	}
	key := asGnuPG(generated)
	public := publicBody(key)
	key = must(must(ParseSecret(&key.PublicKey, public, secretBody(key)[len(public):])).Open(nil))

	sessionKey := bytes.Repeat([]byte{7}, 32)
	wrapped := must(decode[*packet.EncryptedKey](1, bodyOf(func(w *bytes.Buffer) error {
		return librepgp.WrapSessionKey(w, &key.PublicKey, packet.CipherAES256, false, sessionKey)
	})))
	if err := wrapped.Decrypt(key, nil); err != nil || !bytes.Equal(wrapped.Key, sessionKey) {
		t.Errorf("the session key did not come back: %v", err)
	}
}

func FuzzPackets(f *testing.F) {
	e := entity(packet.Curve448)
	f.Add(secretBody(asGnuPG(e.PrivateKey)))
	f.Add(secretBody(asGnuPG(e.Subkeys[0].PrivateKey)))
	f.Add(slices.Concat(publicBody(e.PrivateKey), []byte("\xfe\x0b\x01\x02saltsalt"), make([]byte, 60)))
	f.Add([]byte("\x03\x05\x20date key ID \x01\x01hh\x00\x01\x01"))
	f.Add([]byte("\x04\x20\x01\x03\x00\x09\x05\x02date\x02\x87\x00\x00\x00hh\x00\x01\x01"))
	f.Fuzz(func(t *testing.T, body []byte) {
		if sig := ParseUnusualSignature(body); sig != nil && Verify(e.PrimaryKey, sig, nil) {
			t.Fatal("a made-up signature verifies")
		}
		public, err := ParsePublic(body, false)
		if err != nil {
			return
		}
		start := publicBody(&packet.PrivateKey{PublicKey: *public})
		rest, ok := bytes.CutPrefix(body, start)
		if !ok {
			return
		}
		if secret, err := ParseSecret(public, start, rest); err == nil {
			if key, err := secret.Open([]byte("x")); err == nil && !bytes.Equal(key.Fingerprint, public.Fingerprint) {
				t.Fatal("the secret is another key's")
			}
		}
	})
}
