//go:build linux

package harness

import (
	"bytes"
	"fmt"
	"io"
	"strings"
)

// GPG prepares gpg with the user's GnuPG home. It never prompts and never uses
// the network. The agent is stopped when the test ends.
func (u *User) GPG(args ...string) *Command {
	u.t.Helper()
	return u.Command("gpg", "--homedir", u.GnupgHome, "--batch", "--yes", "--no-tty",
		"--disable-dirmngr", "--trust-model", "always").Args(args...)
}

// A Peer is another OpenPGP implementation that holds a user's secret key.
type Peer struct {
	Name string
	// DecryptTo writes the plaintext of a file. It fails unless the file
	// carries a good signature from the user.
	DecryptTo func(w io.Writer, file string) error
}

// Decrypt is DecryptTo into memory.
func (p Peer) Decrypt(file string) ([]byte, error) {
	var plain bytes.Buffer
	err := p.DecryptTo(&plain, file)
	return plain.Bytes(), err
}

// Peers gives the user's pgpfs key to gpg, sq and rnp.
func (u *User) Peers() []Peer {
	u.t.Helper()
	return []Peer{u.GPGPeer(), u.SQPeer(), u.RNPPeer()}
}

// GPGPeer imports the user's pgpfs key into the user's GnuPG home.
func (u *User) GPGPeer() Peer {
	u.t.Helper()
	u.GPG("--import", u.SecretKey()).Run()
	return newPeer("gpg", "[GNUPG:] VALIDSIG", func(file string) *Command {
		return u.GPG("--status-fd", "2", "--decrypt", file)
	})
}

// SQPeer gives the user's pgpfs key to Sequoia.
func (u *User) SQPeer() Peer {
	u.t.Helper()
	secret, cert := u.SecretKey(), u.Cert()
	keyFlag, certFlag := "--recipient-file", "--signer-file"
	if strings.Contains(u.Command("sq", "decrypt", "--help").Run().Stdout, "--signer-cert ") {
		keyFlag, certFlag = "--recipient-key", "--signer-cert" // before sq 0.28
	}
	// With --signatures the exit code alone says whether the signature is good.
	return newPeer("sq", "", func(file string) *Command {
		return u.Command("sq", "decrypt", keyFlag, secret, certFlag, cert, "--signatures", "1", file)
	})
}

// RNPPeer gives the user's pgpfs key to RNP.
func (u *User) RNPPeer() Peer {
	u.t.Helper()
	secret := u.SecretKey()
	return newPeer("rnp", "Good signature", func(file string) *Command {
		return u.Command("rnp", "--keyfile", secret, "--decrypt", file, "--output", "-")
	})
}

func newPeer(name, goodSignature string, decrypt func(file string) *Command) Peer {
	return Peer{Name: name, DecryptTo: func(w io.Writer, file string) error {
		c := decrypt(file)
		c.cmd.Stdout = w
		if r := c.Try(); r.Code != 0 || !strings.Contains(r.Stderr, goodSignature) {
			return fmt.Errorf("%s did not decrypt and verify %s: exit code %d\n%s", name, file, r.Code, r.Stderr)
		}
		return nil
	}}
}
