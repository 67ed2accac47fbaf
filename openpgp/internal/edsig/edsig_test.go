package edsig

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"fmt"
	"hash"
	"math/rand/v2"
	"testing"
	"time"

	pgped25519 "github.com/ProtonMail/go-crypto/openpgp/ed25519"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	gocrypto "github.com/ProtonMail/go-crypto/openpgp/v2"
)

var deterministic = &packet.Config{NonDeterministicSignaturesViaNotation: new(false)}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newKey(t testing.TB, config packet.Config) *packet.PrivateKey {
	config.Rand = rand.NewChaCha8([32]byte{})
	entity, err := gocrypto.NewEntity("A", "", "a@example.org", &config)
	must(t, err)
	return entity.PrivateKey
}

// keys returns each form of Ed25519 key, and one that is left to go-crypto.
func keys(t testing.TB) []*packet.PrivateKey {
	return []*packet.PrivateKey{
		newKey(t, packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}),
		newKey(t, packet.Config{Algorithm: packet.PubKeyAlgoEd25519}),
		newKey(t, packet.Config{Algorithm: packet.PubKeyAlgoEd25519, V6Keys: true}),
		newKey(t, packet.Config{Algorithm: packet.PubKeyAlgoEdDSA, Curve: packet.Curve448}),
	}
}

func hashOf(data any) hash.Hash {
	h := sha256.New()
	fmt.Fprint(h, data)
	return h
}

type signFunc func(*packet.Signature, hash.Hash, *packet.PrivateKey, *packet.Config) error

func signed(t testing.TB, sign signFunc, key *packet.PrivateKey, data any) []byte {
	sig := &packet.Signature{
		Version: key.Version, PubKeyAlgo: key.PubKeyAlgo, Hash: crypto.SHA256,
		CreationTime: time.Unix(1_800_000_000, 0), IssuerKeyId: &key.KeyId,
	}
	if key.Version == 6 {
		must(t, sig.SetSalt(make([]byte, 16)))
	}
	must(t, sign(sig, hashOf(data), key, deterministic))
	var raw bytes.Buffer
	must(t, sig.Serialize(&raw))
	return raw.Bytes()
}

func parsed(raw []byte) *packet.Signature {
	p, err := packet.Read(bytes.NewReader(raw))
	if sig, ok := p.(*packet.Signature); ok && err == nil {
		return sig
	}
	return nil
}

// One signature in 128 has a value that starts with a zero, which the legacy form drops.
func TestSignaturesAreThoseOfGoCrypto(t *testing.T) {
	for _, key := range keys(t) {
		for data := range 600 {
			raw := signed(t, Sign, key, data)
			if !bytes.Equal(raw, signed(t, (*packet.Signature).Sign, key, data)) {
				t.Fatalf("algorithm %d, version %d: signature of %d differs", key.PubKeyAlgo, key.Version, data)
			}
			if !Verify(parsed(raw), hashOf(data), &key.PublicKey) || Verify(parsed(raw), hashOf(data+1), &key.PublicKey) {
				t.Fatalf("algorithm %d, version %d: signature of %d is misjudged", key.PubKeyAlgo, key.Version, data)
			}
		}
	}
}

func FuzzVerifyAgreesWithGoCrypto(f *testing.F) {
	all := keys(f)
	for _, key := range all {
		raw := signed(f, Sign, key, "data")
		f.Add(raw)
		for at := 0; at < len(raw); at += 3 {
			changed := bytes.Clone(raw)
			changed[at] ^= 1 << (at % 8)
			f.Add(changed)
		}
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		for _, key := range all {
			if parsed(raw) == nil {
				return
			}
			want := key.VerifySignature(hashOf("data"), parsed(raw)) == nil
			if got := Verify(parsed(raw), hashOf("data"), &key.PublicKey); got != want {
				t.Errorf("algorithm %d, version %d: Verify = %v", key.PubKeyAlgo, key.Version, got)
			}
		}
	})
}

func TestUnsoundKeysVerifyNothing(t *testing.T) {
	key := newKey(t, packet.Config{Algorithm: packet.PubKeyAlgoEd25519})
	neutral, offCurve := [32]byte{1}, [32]byte{2}
	sig := parsed(signed(t, Sign, key, "data"))
	sig.EdSig = append(neutral[:], make([]byte, halfSize)...) // holds for any data under the neutral element
	for _, point := range [][32]byte{neutral, offCurve} {
		public := key.PublicKey
		public.PublicKey = &pgped25519.PublicKey{Point: point[:]}
		if Verify(sig, hashOf("data"), &public) {
			t.Errorf("accepted a signature by %x", point)
		}
	}
}
