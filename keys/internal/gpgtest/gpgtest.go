// Package gpgtest gives a test a GnuPG home with an agent of its own, which logs
// each use of a secret key. gpg never reaches the network from it.
package gpgtest

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"pgpfs/e2e/testenv"
)

// A Home is a GnuPG home that is removed when its test ends.
type Home struct {
	Dir string
	t   *testing.T
}

// NewHome skips the test if GnuPG is missing, or in CI fails it. The home's
// pinentry is [testenv.Pinentry].
func NewHome(t *testing.T) *Home {
	t.Helper()
	testenv.Need(t, "gpg", "gpg-agent", "gpgconf")
	dir, err := os.MkdirTemp("", "gpg") // t.TempDir is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	h := &Home{dir, t}
	t.Cleanup(func() {
		h.StopAgent()
		_ = os.RemoveAll(dir)
	})
	h.Configure()
	h.Write("pinentry", testenv.Pinentry)
	h.Write("gpg-agent.conf", "pinentry-program "+dir+"/pinentry\nlog-file "+dir+"/log\ndebug ipc\ns2k-count 65536\ndisable-scdaemon\n")
	return h
}

// Write writes a file in the home.
func (h *Home) Write(name, content string) {
	h.t.Helper()
	if err := os.WriteFile(filepath.Join(h.Dir, name), []byte(content), 0o700); err != nil {
		h.t.Fatal(err)
	}
}

// Configure replaces gpg.conf.
func (h *Home) Configure(lines ...string) {
	h.Write("gpg.conf", "disable-dirmngr\n"+strings.Join(lines, "\n")+"\n")
}

// Count returns how often a file in the home contains text.
func (h *Home) Count(name, text string) int {
	content, _ := os.ReadFile(filepath.Join(h.Dir, name))
	return strings.Count(string(content), text)
}

// Operations counts the uses of a secret key so far.
func (h *Home) Operations() int { return h.Count("log", "<- PKDECRYPT") + h.Count("log", "<- PKSIGN") }

// StopAgent stops the home's agent, if it runs.
func (h *Home) StopAgent() { _ = exec.Command("gpgconf", "--homedir", h.Dir, "--kill", "all").Run() }

// GPG runs gpg, which must succeed, and returns its output.
func (h *Home) GPG(stdin string, args ...string) []byte {
	h.t.Helper()
	cmd := exec.Command("gpg", append([]string{"--homedir", h.Dir, "--batch", "--disable-dirmngr"}, args...)...)
	var stderr bytes.Buffer
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		h.t.Fatalf("gpg %q: %v\n%s", args, err, &stderr)
	}
	return out
}
