package openpgp

import (
	"bytes"
	"crypto"
	"hash/crc32"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/e2e/testenv"
)

// storedPeers runs gpg, sq and rnp with one user's key.
type storedPeers struct {
	dir  string
	user *storedUser
}

func newStoredPeers(t *testing.T, u *storedUser) storedPeers {
	testenv.Need(t, "gpg", "sq", "rnp")
	dir, err := os.MkdirTemp("", "peers") // short, for the agent's socket
	storedMust(t, err)
	p := storedPeers{dir, u}
	t.Cleanup(func() {
		p.run(t, io.Discard, "gpgconf", "--kill", "all")
		storedMust(t, os.RemoveAll(dir))
	})
	storedMust(t, os.WriteFile(filepath.Join(dir, "gpg.conf"), []byte("disable-dirmngr\n"), 0o600))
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

// read stores size bytes and has every peer decrypt and verify them.
func (p storedPeers) read(t *testing.T, size int, label Label, generation int) {
	t.Helper()
	f, err := os.Create(filepath.Join(p.dir, "message"))
	storedMust(t, err)
	defer f.Close()
	w, want, piece := p.user.writer(t, f, label, generation), crc32.NewIEEE(), storedContent(min(size, 100_003))
	for left := size; left > 0; left -= len(piece) {
		_, err := io.MultiWriter(w, want).Write(piece[:min(left, len(piece))])
		storedMust(t, err)
	}
	storedMust(t, w.Close())
	for _, args := range [][]string{
		{"gpg", "--batch", "--decrypt", "message"},
		{"sq", "decrypt", "--recipient-key", "key", "--signer-cert", "cert", "message"},
		{"rnp", "--keyfile", "key", "--decrypt", "message", "--output", "-"},
	} {
		got := crc32.NewIEEE()
		log := p.run(t, got, args...)
		if got.Sum32() != want.Sum32() || !bytes.Contains(log, []byte("Good signature")) || storedComplaint.Match(log) {
			t.Fatalf("%s on %d bytes of kind %d, generation %d:\n%s", args[0], size, label.Kind, generation, log)
		}
	}
}

func TestStoredPeersReadEveryHint(t *testing.T) {
	t.Parallel()
	u := storedV4()
	peers := newStoredPeers(t, u)
	for generation := range 16 {
		label := Label{Kind: Kind(generation % int(Secret+1)), Attrs: storedContent(generation / 9 * MaxAttrs)}
		peers.read(t, generation, label, generation)
	}
	for _, size := range append(storedBoundaries(storedHeader(t, u.store(t, nil, Label{}, 0)).Geometry), storedMiB, storedMiB+1) {
		peers.read(t, size, Label{}, 0)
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
			newStoredPeers(t, newStoredUser(config)).read(t, storedMiB+1, Label{Attrs: storedContent(MaxAttrs)}, 1)
		})
	}
}

// The longest list of checkpoints, with the most attributes, is the largest signature.
func TestStoredPeersReadLargestSignature(t *testing.T) {
	t.Parallel()
	newStoredPeers(t, storedV4()).read(t, 255*storedMiB+1, Label{Attrs: storedContent(MaxAttrs), Author: storedContent(32)}, 15)
}
