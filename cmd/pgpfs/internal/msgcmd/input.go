// Package msgcmd implements the commands for a single OpenPGP message: encrypt,
// decrypt, sign, verify and inspect.
//
// Each reads a file or stdin (input.go), takes keys from the user's keyring and
// from its flags (keyring.go), and has package openpgp write the result to stdout.
// None of them opens a vault.
package msgcmd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/cmd/pgpfs/internal/exit"
	"pgpfs/openpgp"
)

// maxPipedInMemory is how much of a piped message is held in memory.
const maxPipedInMemory = 32 << 20

// messageInput is the FILE operand of a single-message command.
type messageInput struct {
	name  string // for errors
	data  io.Reader
	owned []*os.File // to be closed
}

// openMessageInput opens the first of args. Without one, or for "-", the input
// is stdin, and it is an error if one of secrets is to be read from there too.
func openMessageInput(con *cli.Console, args []string, secrets ...*cli.SecretFlags) (*messageInput, error) {
	if len(args) > 0 && args[0] != "-" {
		f, err := os.Open(args[0])
		return &messageInput{name: args[0], data: f, owned: []*os.File{f}}, err
	}
	if len(args) == 0 && cli.IsTerminal(con.Stdin()) {
		return nil, exit.Usagef("missing FILE\nto type or paste the data, give -")
	}
	for _, s := range secrets {
		if s.FromStdin() {
			return nil, exit.Usagef("stdin cannot carry both the data and %s", s.FileFlag())
		}
	}
	return &messageInput{name: "stdin", data: con.Stdin()}, nil
}

func (in *messageInput) close() {
	for _, f := range in.owned {
		_ = f.Close() // nothing can be lost: it was only read, or is unlinked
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

// withName puts the input's name before err.
func (in *messageInput) withName(err error) error {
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
