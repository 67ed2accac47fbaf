package gnupg

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gpgtest"
	"pgpfs/openpgp"
)

// A testHome is a GnuPG home with an agent of its own.
type testHome struct {
	*gpgtest.Home
	t *testing.T
}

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

func newHome(t *testing.T) *testHome {
	t.Parallel()
	return &testHome{gpgtest.NewHome(t), t}
}

// passphrases counts those that the agent took by loopback.
func (h *testHome) passphrases() int { return h.Count("log", "INQUIRE_MAXLEN 255") }

func (h *testHome) prompts() int { return h.Count("asked", "\n") }

func (h *testHome) awaitPrompt() {
	for deadline := time.Now().Add(time.Minute); h.prompts() == 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			h.t.Fatal("pinentry was never asked")
		}
	}
}

// newKey makes a key that the agent does not yet know the passphrase of.
func (h *testHome) newKey(name, passphrase string) *cert.Cert {
	h.GPG("", "--pinentry-mode", "loopback", "--passphrase", passphrase, "--quick-generate-key", name, "future-default")
	wantError(h.t, exec.Command("gpgconf", "--homedir", h.Dir, "--reload", "gpg-agent").Run(), nil)
	return must(cert.ParseOne(h.GPG("", "--export", "="+name)))
}

func (h *testHome) client(o Options) *Client {
	o.Home = h.Dir
	return New(o)
}

func given(readings ...string) func() ([][]byte, error) {
	return func() (all [][]byte, _ error) {
		for _, reading := range readings {
			all = append(all, []byte(reading))
		}
		return all, nil
	}
}

// A file is a session key and its wrapping.
type file struct {
	key     []byte
	wrapped []openpgp.WrappedKey
}

func newFile(seed int, hidden bool, to ...*cert.Cert) file {
	f := file{key: bytes.Repeat([]byte{byte(seed)}, 32)}
	for _, c := range to {
		key := must(c.EncryptionKey(time.Now()))
		var raw bytes.Buffer
		must(0, packet.SerializeEncryptedKeyAEADwithHiddenOption(&raw, key, packet.CipherAES256, false, f.key, hidden, nil))
		w := openpgp.WrappedKey{Raw: raw.Bytes()}
		if !hidden {
			w.KeyID = key.KeyId
		}
		f.wrapped = append(f.wrapped, w)
	}
	return f
}

func (f file) open(ctx context.Context, g *Client, quiet bool) error {
	got, err := g.Unwrap(ctx, f.wrapped, quiet)
	if err == nil && (got.Cipher != packet.CipherAES256 || !bytes.Equal(got.Key, f.key)) {
		return fmt.Errorf("unwrapped %v", got)
	}
	clear(got.Key) // must not reach the cache
	return err
}

// verified panics unless signature is c's binary one over data.
func verified(c *cert.Cert, data string, signature []byte) *packet.Signature {
	sig := must(packet.Read(bytes.NewReader(signature))).(*packet.Signature)
	h := must(sig.PrepareVerify())
	h.Write([]byte(data))
	return must(sig, must(c.VerificationKey(sig)).VerifySignature(h, sig))
}
