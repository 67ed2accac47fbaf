package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"pgpfs/keys"
)

// maxPassphraseFile stops a mistaken --passphrase-file /dev/zero.
const maxPassphraseFile = 1 << 20

// passphraseFlags is where a command gets a passphrase from.
type passphraseFlags struct {
	app           *app
	prefix        string
	file, command string
}

// passphraseFlags adds --passphrase-file and --passphrase-cmd to cmd.
func (a *app) passphraseFlags(cmd *cobra.Command) *passphraseFlags {
	return a.secretFlags(cmd, "passphrase", "the passphrase")
}

// secretFlags adds --PREFIX-file and --PREFIX-cmd, for the secret called what.
func (a *app) secretFlags(cmd *cobra.Command, prefix, what string) *passphraseFlags {
	p := &passphraseFlags{app: a, prefix: prefix}
	cmd.Flags().StringVar(&p.file, prefix+"-file", "", "read "+what+" from `FILE` (- is stdin)")
	cmd.Flags().StringVar(&p.command, prefix+"-cmd", "", "run the shell command `CMD`, which prints "+what)
	cmd.MarkFlagsMutuallyExclusive(prefix+"-file", prefix+"-cmd")
	return p
}

// given reports whether either flag was used.
func (p *passphraseFlags) given() bool { return p.file != "" || p.command != "" }

// source returns the passphrase of the flags, or else a prompt, or else none.
// Nothing is read or run until a passphrase is needed, and then only once.
func (p *passphraseFlags) source() keys.Passphrase {
	if p.given() {
		read := sync.OnceValues(p.read)
		return keys.Passphrase{Get: func(string, int) ([]byte, error) {
			secret, err := read()
			return bytes.Clone(secret), err
		}}
	}
	if !p.app.hasTerminal() {
		return keys.Passphrase{}
	}
	var oneAtATime sync.Mutex
	return keys.Passphrase{Interactive: true, Get: func(prompt string, _ int) ([]byte, error) {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		return p.app.askSecret(prompt)
	}}
}

func (p *passphraseFlags) read() ([]byte, error) {
	flag, read := "-file", p.readFile
	if p.command != "" {
		flag, read = "-cmd", p.runCommand
	}
	secret, err := read()
	if err != nil {
		return nil, failf(exitNeedPassphrase, "--%s%s: %w", p.prefix, flag, err)
	}
	return secret, nil
}

func (p *passphraseFlags) readFile() ([]byte, error) {
	in := p.app.stdin
	if p.file != "-" {
		f, err := os.Open(p.file)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		in = f
	}
	secret, err := io.ReadAll(io.LimitReader(in, maxPassphraseFile+1))
	if len(secret) > maxPassphraseFile {
		return nil, fmt.Errorf("%s is too large to be a passphrase", p.file)
	}
	return secret, err
}

func (p *passphraseFlags) runCommand() ([]byte, error) {
	cmd := exec.Command("/bin/sh", "-c", p.command)
	cmd.Stderr = p.app.stderr
	if isTerminal(p.app.stdin) {
		cmd.Stdin = p.app.stdin // otherwise stdin may carry the command's data
	}
	// An agent that the command starts may keep its stdout open for good.
	cmd.WaitDelay = time.Second
	secret, err := cmd.Output()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	return secret, err
}
