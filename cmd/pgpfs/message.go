package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/spf13/cobra"

	"pgpfs/keys"
	"pgpfs/openpgp"
)

func init() {
	register(newEncryptCommand, newDecryptCommand, newSignCommand, newVerifyCommand, newInspectCommand)
}

// maxPipedInMemory is how much of a piped message is held in memory.
const maxPipedInMemory = 32 << 20

// messageInput is the FILE operand of a single-message command.
type messageInput struct {
	name  string // for errors
	data  io.Reader
	owned []*os.File
}

// openMessageInput opens the first of args. Without one, or for "-", it is
// stdin, which none of secrets may then claim as well.
func (a *app) openMessageInput(args []string, secrets ...*passphraseFlags) (*messageInput, error) {
	if len(args) > 0 && args[0] != "-" {
		f, err := os.Open(args[0])
		return &messageInput{name: args[0], data: f, owned: []*os.File{f}}, err
	}
	if len(args) == 0 && isTerminal(a.stdin) {
		return nil, usagef("missing FILE\nto type or paste the data, give -")
	}
	for _, s := range secrets {
		if s.file == "-" {
			return nil, usagef("stdin cannot carry both the data and --%s-file", s.prefix)
		}
	}
	return &messageInput{name: "stdin", data: a.stdin}, nil
}

func (in *messageInput) close() {
	for _, f := range in.owned {
		_ = f.Close() // only read, or unlinked
	}
}

// regularFile returns the file behind stream, if it is a regular one.
func regularFile(stream any) (*os.File, os.FileInfo, bool) {
	f, ok := stream.(*os.File)
	if !ok {
		return nil, nil, false
	}
	info, err := f.Stat()
	return f, info, err == nil && info.Mode().IsRegular()
}

// explain puts the input's name before err.
func (in *messageInput) explain(err error) error {
	if _, named := errors.AsType[*os.PathError](err); named || err == nil {
		return err
	}
	return fmt.Errorf("%s: %w", in.name, err)
}

// seekable returns the input for reading more than once. A long pipe is copied to
// an unlinked file, but only if it is encrypted: plaintext stays off the disk.
func (in *messageInput) seekable(ctx context.Context) (*io.SectionReader, error) {
	if f, info, ok := regularFile(in.data); ok && info.Size() > 0 {
		start, err := f.Seek(0, io.SeekCurrent)
		return io.NewSectionReader(f, start, info.Size()-start), err
	}
	head, err := io.ReadAll(io.LimitReader(in.data, maxPipedInMemory))
	start := io.NewSectionReader(bytes.NewReader(head), 0, int64(len(head)))
	if err != nil || len(head) < maxPipedInMemory {
		return start, err
	}
	if _, err := openpgp.Measure(ctx, start, start.Size(), openpgp.Options{}); !errors.Is(err, openpgp.ErrNoKey) {
		return nil, err
	}
	temp, err := os.CreateTemp("", "pgpfs-")
	if err != nil {
		return nil, err
	}
	in.owned = append(in.owned, temp)
	if err := os.Remove(temp.Name()); err != nil {
		return nil, err
	}
	size, err := io.Copy(temp, io.MultiReader(start, in.data))
	return io.NewSectionReader(temp, 0, size), err
}

// keyringFlags are the flags that say which keys a command may read with.
type keyringFlags struct {
	keyFiles, certFiles []string
	pass                *passphraseFlags // nil if the command opens nothing
	strict              bool             // refuse signatures by revoked or expired keys
}

func (k *keyringFlags) addCertFlag(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&k.certFiles, "cert", nil, "also accept signatures by the certificates in `FILE` (may be repeated)")
}

func (a *app) keyringFlags(cmd *cobra.Command) *keyringFlags {
	k := &keyringFlags{pass: a.passphraseFlags(cmd)}
	cmd.Flags().StringArrayVar(&k.keyFiles, "key", nil, "use the secret keys in `FILE` (may be repeated)")
	k.addCertFlag(cmd)
	return k
}

func (k *keyringFlags) open(ctx context.Context) (*messageKeyring, error) {
	home, err := keys.OpenHome()
	if err != nil {
		return nil, err
	}
	o := keys.KeyringOptions{KeyFiles: k.keyFiles, CertFiles: k.certFiles, Strict: k.strict}
	if k.pass != nil {
		o.Passphrase = k.pass.source()
	}
	ring, err := home.Keyring(ctx, o)
	return &messageKeyring{Keyring: ring}, err
}

// readingMessage adapts to cobra a command that opens its FILE with these keys.
func (a *app) readingMessage(k *keyringFlags, read func(*cobra.Command, *messageInput, *messageKeyring) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		in, err := a.openMessageInput(args, k.pass)
		if err != nil {
			return err
		}
		defer in.close()
		ring, err := k.open(cmd.Context())
		if err != nil {
			return err
		}
		return read(cmd, in, ring)
	}
}

// messageKeyring is the user's keyring, with names for the keys in it.
type messageKeyring struct{ *keys.Keyring }

// describe names the owner of a key as well as it can.
func (k *messageKeyring) describe(keyID uint64) string {
	if owner, ok := k.Owner(keyID); ok {
		return fmt.Sprintf("%s (%s)", owner.UserID, owner.Fingerprint)
	}
	return fmt.Sprintf("%016X", keyID)
}

func (a *app) noteSigner(ring *messageKeyring, signer *packet.PublicKey) {
	a.notef("Good signature by %s", ring.describe(signer.KeyId))
}

// hintMissingCert adds the fix to an error about an unknown signer.
func hintMissingCert(err error) error {
	if errors.Is(err, openpgp.ErrUnknownSigner) {
		return fmt.Errorf("%w\ngive the signer's certificate with --cert FILE, or add it with: pgpfs key import FILE", err)
	}
	return err
}
