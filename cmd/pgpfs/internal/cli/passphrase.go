package cli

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

	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/keys"
)

// maxPassphraseFile stops a mistaken --passphrase-file /dev/zero.
const maxPassphraseFile = 1 << 20

// SecretFlags is a pair of flags that say where a secret comes from: a file
// or a command.
type SecretFlags struct {
	con           *Console
	prefix        string
	file, command string
}

// AddPassphraseFlags adds --passphrase-file and --passphrase-cmd to cmd.
func (c *Console) AddPassphraseFlags(cmd *cobra.Command) *SecretFlags {
	return c.AddSecretFlags(cmd, "passphrase", "the passphrase")
}

// AddSecretFlags adds --PREFIX-file and --PREFIX-cmd, for the secret called what.
func (c *Console) AddSecretFlags(cmd *cobra.Command, prefix, what string) *SecretFlags {
	p := &SecretFlags{con: c, prefix: prefix}
	cmd.Flags().StringVar(&p.file, prefix+"-file", "", "read "+what+" from `FILE` (- is stdin)")
	cmd.Flags().StringVar(&p.command, prefix+"-cmd", "", "run the shell command `CMD`, which prints "+what)
	cmd.MarkFlagsMutuallyExclusive(prefix+"-file", prefix+"-cmd")
	return p
}

// Given reports whether either flag was used.
func (p *SecretFlags) Given() bool { return p.file != "" || p.command != "" }

// Source returns the passphrase that the flags name. Without them it prompts on
// the terminal, and without a terminal the Get of the result is nil.
// Nothing is read or run until a passphrase is needed, and then only once.
func (p *SecretFlags) Source() keys.Passphrase {
	if p.Given() {
		read := sync.OnceValues(p.read)
		return keys.Passphrase{Get: func(string, int) ([]byte, error) {
			secret, err := read()
			return bytes.Clone(secret), err
		}}
	}
	if !p.con.HasTerminal() {
		return keys.Passphrase{}
	}
	var oneAtATime sync.Mutex
	return keys.Passphrase{Interactive: true, Get: func(prompt string, _ int) ([]byte, error) {
		oneAtATime.Lock()
		defer oneAtATime.Unlock()
		return p.con.askSecret(prompt)
	}}
}

func (p *SecretFlags) read() ([]byte, error) {
	flag, read := "-file", p.readFile
	if p.command != "" {
		flag, read = "-cmd", p.runCommand
	}
	secret, err := read()
	if err != nil {
		return nil, exit.Errorf(exit.NeedPassphrase, "--%s%s: %w", p.prefix, flag, err)
	}
	return secret, nil
}

func (p *SecretFlags) readFile() ([]byte, error) {
	in := p.con.stdin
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

func (p *SecretFlags) runCommand() ([]byte, error) {
	cmd := exec.Command("/bin/sh", "-c", p.command)
	cmd.Stderr = p.con.stderr
	if IsTerminal(p.con.stdin) {
		cmd.Stdin = p.con.stdin // otherwise stdin may carry the command's data
	}
	// An agent that the command starts may keep its stdout open forever.
	cmd.WaitDelay = time.Second
	secret, err := cmd.Output()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	return secret, err
}

// SourceIfGiven is like Source, but never prompts.
func (p *SecretFlags) SourceIfGiven() keys.Passphrase {
	if p.Given() {
		return p.Source()
	}
	return keys.Passphrase{}
}

// FromStdin reports whether the secret is to be read from stdin.
func (p *SecretFlags) FromStdin() bool { return p.file == "-" }

// FileFlag returns the name of the flag that takes a file, for error messages.
func (p *SecretFlags) FileFlag() string { return "--" + p.prefix + "-file" }
