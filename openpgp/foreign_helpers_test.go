package openpgp

import (
	"bytes"
	"context"
	"io"
	"slices"
	"sync"
	"testing"

	gocrypto "github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/symmetric"
)

func foreignEntity(config *packet.Config) func() *gocrypto.Entity {
	return sync.OnceValue(func() *gocrypto.Entity {
		e, err := gocrypto.NewEntity("A", "", "a@example.org", config)
		if err != nil {
			panic(err)
		}
		return e
	})
}

var (
	foreignV4    = foreignEntity(&packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	foreignOther = foreignEntity(&packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	foreignRSA   = foreignEntity(&packet.Config{Algorithm: packet.PubKeyAlgoRSA, RSABits: 2048})
	foreignV6    = foreignEntity(&packet.Config{Algorithm: packet.PubKeyAlgoEd448, V6Keys: true, AEADConfig: &packet.AEADConfig{}})
)

// foreignRing holds the secret keys of entities and trusts their signatures.
type foreignRing struct {
	entities  []*gocrypto.Entity
	passwords [][]byte
	refusal   error // from Verifier, for keys that it lacks
}

func foreignOptions(entities ...*gocrypto.Entity) Options {
	return Options{Keyring: &foreignRing{entities: entities}}
}

func (r *foreignRing) PrivateKeys(_ context.Context, keyID uint64) (keys []*packet.PrivateKey, _ error) {
	for _, e := range r.entities {
		if key := e.Subkeys[0].PrivateKey; keyID == 0 || keyID == key.KeyId {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

func (*foreignRing) Unwrap(context.Context, []WrappedKey) (SessionKey, error) {
	return SessionKey{}, ErrNoKey
}

func (r *foreignRing) Passwords(context.Context) ([][]byte, error) { return r.passwords, nil }

func (r *foreignRing) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	for _, e := range r.entities {
		if sig.CheckKeyIdOrFingerprint(e.PrimaryKey) {
			return e.PrimaryKey, nil
		}
	}
	if r.refusal != nil {
		return nil, r.refusal
	}
	return nil, ErrUnknownSigner
}

func foreignMust(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func foreignRecipient(e *gocrypto.Entity) Recipient {
	return Recipient{Key: e.Subkeys[0].PublicKey, SEIPDv2: e.PrimaryKey.Version == 6}
}

func foreignEncrypt(t testing.TB, o EncryptOptions, plain []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w, err := Encrypt(&out, o)
	foreignMust(t, err)
	_, err = w.Write(plain)
	foreignMust(t, err)
	foreignMust(t, w.Close())
	return out.Bytes()
}

func foreignRead(ctx context.Context, message []byte, o Options) ([]byte, *packet.PublicKey, error) {
	content, n, signer, err := openForeign(ctx, bytes.NewReader(message), int64(len(message)), o)
	if err != nil {
		return nil, nil, err
	}
	defer content.Close()
	plain, err := io.ReadAll(io.NewSectionReader(content, 0, n))
	return plain, signer, err
}

// The rest builds messages packet by packet, under one session key.
var foreignKey = bytes.Repeat([]byte{0x5a}, 32)

func foreignWrap(t testing.TB, to *gocrypto.Entity, cipher packet.CipherFunction, key []byte, hidden bool) []byte {
	t.Helper()
	var out bytes.Buffer
	foreignMust(t, packet.SerializeEncryptedKeyAEADwithHiddenOption(&out, to.Subkeys[0].PublicKey, cipher, false, key, hidden, nil))
	return out.Bytes()
}

func foreignData(t testing.TB, inner ...[]byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w, err := symmetric.NewMDCWriter(&out, foreignKey)
	foreignMust(t, err)
	_, err = w.Write(slices.Concat(inner...))
	foreignMust(t, err)
	foreignMust(t, w.Close())
	return out.Bytes()
}

func foreignLiteral(text string) []byte {
	return packets.Frame(packets.Literal, []byte("b\x00\x00\x00\x00\x00"+text))
}

func foreignSignature(t testing.TB, by *gocrypto.Entity, text string) []byte {
	t.Helper()
	var out bytes.Buffer
	foreignMust(t, gocrypto.DetachSign(&out, by, bytes.NewReader([]byte(text)), nil))
	return out.Bytes()
}
