package openpgp

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// storedPeers runs gpg, sq and rnp with one user's key.
type storedPeers struct{ dir string }

func newStoredPeers(t *testing.T, u *storedUser) storedPeers {
	dir, err := os.MkdirTemp("", "peers") // short, for the agent's socket
	storedMust(t, err)
	p := storedPeers{dir}
	t.Cleanup(func() {
		p.run(t, io.Discard, "gpgconf", "--kill", "all")
		storedMust(t, os.RemoveAll(dir))
	})
	var secret, public bytes.Buffer
	storedMust(t, u.entity.SerializePrivateWithoutSigning(&secret, nil))
	storedMust(t, u.entity.Serialize(&public))
	storedMust(t, os.WriteFile(filepath.Join(dir, "key"), secret.Bytes(), 0o600))
	storedMust(t, os.WriteFile(filepath.Join(dir, "cert"), public.Bytes(), 0o600))
	p.run(t, io.Discard, "gpg", "--batch", "--trusted-key", u.entity.PrimaryKey.KeyIdString(), "--import", "key")
	p.run(t, io.Discard, "gpg", "--batch", "--trusted-key", u.entity.PrimaryKey.KeyIdString(), "--check-trustdb")
	return p
}

func (p storedPeers) run(t *testing.T, stdout io.Writer, args ...string) (stderr []byte) {
	t.Helper()
	var log bytes.Buffer
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.dir, stdout, &log
	cmd.Env = append(os.Environ(), "GNUPGHOME="+p.dir, "HOME="+p.dir, "LC_ALL=C")
	if err := cmd.Run(); err != nil {
		t.Fatalf("%v: %v\n%s", args, err, &log)
	}
	return log.Bytes()
}

var storedComplaint = regexp.MustCompile(`(?i)warn|error|unknown|invalid|unexpected|ignor|\bbad\b|too long|fail`)

// read has every peer decrypt and verify message.
func (p storedPeers) read(t *testing.T, message, content []byte) {
	t.Helper()
	storedMust(t, os.WriteFile(filepath.Join(p.dir, "message"), message, 0o600))
	want := sha256.Sum256(content)
	for _, args := range [][]string{
		{"gpg", "--batch", "--decrypt", "message"},
		{"sq", "decrypt", "--recipient-key", "key", "--signer-cert", "cert", "message"},
		{"rnp", "--keyfile", "key", "--decrypt", "message", "--output", "-"},
	} {
		got := sha256.New()
		log := p.run(t, got, args...)
		if !bytes.Equal(got.Sum(nil), want[:]) || !bytes.Contains(log, []byte("Good signature")) || storedComplaint.Match(log) {
			t.Fatalf("%s on %d bytes, with header %+v:\n%s", args[0], len(content), storedHeader(t, message).Hint, log)
		}
	}
}

func TestStoredPeersReadEveryHint(t *testing.T) {
	t.Parallel()
	u := storedV4()
	peers := newStoredPeers(t, u)
	content := storedContent(storedMiB + 1)
	for generation := range 16 {
		label := Label{Kind: Kind(generation % int(Secret+1)), Attrs: storedContent(generation / 9 * MaxAttrs)}
		peers.read(t, u.store(t, content[:generation], label, generation), content[:generation])
	}
	for _, size := range append(storedBoundaries(storedHeader(t, u.store(t, nil, Label{}, 0)).Geometry), storedMiB, storedMiB+1) {
		peers.read(t, u.store(t, content[:size], Label{}, 0), content[:size])
	}
}

func TestStoredPeersReadEverySigner(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]packet.Config{
		"rsa":  {Algorithm: packet.PubKeyAlgoRSA, RSABits: 2048},
		"p256": {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP256},
		"p384": {Algorithm: packet.PubKeyAlgoECDSA, Curve: packet.CurveNistP384, DefaultHash: crypto.SHA512},
	} {
		t.Run(name, func(t *testing.T) {
			u, content := newStoredUser(config), storedContent(storedMiB+1)
			newStoredPeers(t, u).read(t, u.store(t, content, Label{Attrs: storedContent(MaxAttrs)}, 1), content)
		})
	}
}

// The longest list of checkpoints, with the most attributes, is the largest signature.
func TestStoredPeersReadLargestSignature(t *testing.T) {
	t.Parallel()
	u, content := storedV4(), make([]byte, 256*storedMiB)
	message := u.store(t, content, Label{Attrs: storedContent(MaxAttrs), Author: storedContent(32)}, 15)
	if table := u.open(t, message).stored.trailer.table; table.Len() != 256 {
		t.Fatalf("%d checkpoints", table.Len())
	}
	newStoredPeers(t, u).read(t, message, content)
}
