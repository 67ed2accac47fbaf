package openpgp

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	gocrypto "github.com/ProtonMail/go-crypto/openpgp/v2"
	"go.uber.org/goleak"

	"pgpfs/openpgp/internal/layout"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const storedMiB = 1 << 20

// storedUser is a key pair, and a Keyring that trusts only itself.
type storedUser struct {
	entity *gocrypto.Entity
	v2     bool
}

func newStoredUser(config packet.Config) *storedUser {
	if config.V6Keys {
		config.AEADConfig = &packet.AEADConfig{DefaultMode: packet.AEADModeGCM}
	}
	config.DefaultCipher = packet.CipherAES256
	entity, err := gocrypto.NewEntity("A", "", "a@example.org", &config)
	if err != nil {
		panic(err)
	}
	return &storedUser{entity: entity, v2: config.V6Keys}
}

var (
	storedV4Config = packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}
	storedV6Config = packet.Config{Algorithm: packet.PubKeyAlgoEd25519, V6Keys: true}

	storedV4 = sync.OnceValue(func() *storedUser { return newStoredUser(storedV4Config) })
	storedV6 = sync.OnceValue(func() *storedUser { return newStoredUser(storedV6Config) })
)

// forStoredVersions runs f for both versions of encrypted data.
func forStoredVersions(t *testing.T, f func(*testing.T, *storedUser)) {
	t.Run("v1", func(t *testing.T) { f(t, storedV4()) })
	t.Run("v2", func(t *testing.T) { f(t, storedV6()) })
}

func (u *storedUser) recipient() Recipient {
	return Recipient{Key: u.entity.Subkeys[0].PublicKey, SEIPDv2: u.v2}
}

func (u *storedUser) PrivateKeys(context.Context, uint64) ([]*packet.PrivateKey, error) {
	return []*packet.PrivateKey{u.entity.Subkeys[0].PrivateKey}, nil
}

func (u *storedUser) Unwrap(context.Context, []WrappedKey) (SessionKey, error) {
	return SessionKey{}, ErrNoKey
}

func (u *storedUser) Passwords(context.Context) ([][]byte, error) { return nil, nil }

func (u *storedUser) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	if !sig.CheckKeyIdOrFingerprint(u.entity.PrimaryKey) {
		return nil, ErrUnknownSigner
	}
	return u.entity.PrimaryKey, nil
}

// storedTrust decrypts with one user's keys and trusts another's signatures.
type storedTrust struct {
	*storedUser
	signer *storedUser
}

func (k storedTrust) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	return k.signer.Verifier(sig)
}

// writer starts a message from u to the recipients, or to u if there are none.
func (u *storedUser) writer(t testing.TB, dst io.Writer, label Label, generation int, to ...Recipient) *Writer {
	t.Helper()
	if len(to) == 0 {
		to = []Recipient{u.recipient()}
	}
	env, err := Seal(to)
	storedMust(t, err)
	w, err := NewWriter(dst, env, u.entity.PrivateKey, label, generation)
	storedMust(t, err)
	return w
}

func (u *storedUser) store(t testing.TB, content []byte, label Label, generation int, to ...Recipient) []byte {
	t.Helper()
	message := bytes.NewBuffer(make([]byte, 0, len(content)+len(content)/128+1024))
	w := u.writer(t, message, label, generation, to...)
	_, err := w.Write(content)
	storedMust(t, err)
	storedMust(t, w.Close())
	return message.Bytes()
}

func storedOpen(message []byte, o Options) (*Reader, error) {
	return Open(context.Background(), bytes.NewReader(message), int64(len(message)), o)
}

func (u *storedUser) open(t testing.TB, message []byte) *Reader {
	t.Helper()
	r, err := storedOpen(message, Options{Keyring: u})
	storedMust(t, err)
	t.Cleanup(func() { storedMust(t, r.Close()) })
	return r
}

// oracle has go-crypto decrypt and verify message.
func (u *storedUser) oracle(t testing.TB, message io.Reader, content io.Writer) {
	t.Helper()
	details, err := gocrypto.ReadMessage(message, gocrypto.EntityList{u.entity}, nil, &packet.Config{
		RejectPublicKeyAlgorithms: map[packet.PublicKeyAlgorithm]bool{}, RejectCurves: map[packet.Curve]bool{},
	})
	storedMust(t, err)
	_, err = io.Copy(content, details.UnverifiedBody)
	storedMust(t, err)
	storedMust(t, details.SignatureError)
	if !details.IsEncrypted || details.SignedBy == nil {
		t.Fatal("go-crypto finds the message unencrypted or unsigned")
	}
}

func (u *storedUser) oracleReads(t testing.TB, message, want []byte) {
	t.Helper()
	var got bytes.Buffer
	u.oracle(t, bytes.NewReader(message), &got)
	if !bytes.Equal(got.Bytes(), want) {
		t.Fatalf("go-crypto reads %d bytes that are not the %d written", got.Len(), len(want))
	}
}

func storedMust(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// storedContent returns the first n bytes of one fixed random stream.
func storedContent(n int) []byte {
	content := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	return content
}

func storedReadAll(r *Reader) ([]byte, error) {
	content := make([]byte, r.Size())
	n, err := io.ReadFull(io.NewSectionReader(r, 0, r.Size()), content)
	return content[:n], err
}

func storedReads(t testing.TB, r *Reader, want []byte) {
	t.Helper()
	got, err := storedReadAll(r)
	storedMust(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("read %d bytes that are not the %d written", len(got), len(want))
	}
}

func storedHeader(t testing.TB, message []byte) layout.Header {
	t.Helper()
	h, err := layout.ReadHeader(bytes.NewReader(message), int64(len(message)))
	storedMust(t, err)
	return h
}

// storedSource is an io.ReaderAt made of a function.
type storedSource func(p []byte, off int64) (int, error)

func (f storedSource) ReadAt(p []byte, off int64) (int, error) { return f(p, off) }

// storedSink is an io.Writer made of a function.
type storedSink func(p []byte) (int, error)

func (f storedSink) Write(p []byte) (int, error) { return f(p) }
