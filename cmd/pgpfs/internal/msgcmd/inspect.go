package msgcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

type inspection struct {
	Stored  bool              `json:"stored"`
	Size    *int64            `json:"size,omitempty"` // from the header of a stored file; not verified
	Packets []inspectedPacket `json:"packets"`
	Signer  string            `json:"signer,omitempty"`
	Problem string            `json:"problem,omitempty"`
}

type inspectedPacket struct {
	Depth  int    `json:"depth"`
	Name   string `json:"name"`
	Detail string `json:"detail,omitempty"`
	KeyID  string `json:"key_id,omitempty"`
	Owner  string `json:"owner,omitempty"`
}

// Inspect returns the command pgpfs inspect.
func Inspect(con *cli.Console) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "inspect [FILE]",
		GroupID: cli.GroupMessages,
		Short:   "List a message's packets, recipients and signer",
		Long: `List the packets of FILE, or stdin. If a key opens the message, list those inside
too and check the signature. The plaintext is never printed.

A missing key, passphrase or signature is no failure. Damage, and anything that
pgpfs does not support, is.`,
		Example: `  pgpfs inspect ~/vault/notes.txt.gpg`,
		Args:    cli.Operands("[FILE]"),
	}
	flags := addKeyringFlags(con, cmd)
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = readingMessage(con, flags, func(cmd *cobra.Command, in *messageInput, ring *messageKeyring) error {
		src, err := in.seekable(cmd.Context())
		if err != nil {
			return in.withName(err)
		}
		ctx, stop := cli.Interruptible(cmd) // so that Ctrl-C also closes pinentry
		found, problem := inspect(ctx, src, ring)
		stop()
		if *asJSON {
			err = con.PrintJSON(found)
		} else {
			printInspection(con, found)
		}
		for _, harmless := range []error{openpgp.ErrNoKey, keys.ErrNeedPassphrase, openpgp.ErrUnsigned, openpgp.ErrUnknownSigner} {
			if errors.Is(problem, harmless) {
				con.Notef("%s: %s", in.name, strings.ReplaceAll(problem.Error(), "\n", "; "))
				return err
			}
		}
		return errors.Join(err, in.withName(problem))
	})
	return cmd
}

func inspect(ctx context.Context, src *io.SectionReader, ring *messageKeyring) (inspection, error) {
	found := inspection{Packets: []inspectedPacket{}}
	header, framing := openpgp.Peek(src, src.Size())
	if framing == nil && header.Stored {
		found.Stored, found.Size = true, &header.Size
	}
	list, signer, problem := openpgp.Inspect(ctx, src, src.Size(), openpgp.Options{Keyring: ring})
	problem = cmp.Or(framing, problem)
	for _, p := range list {
		entry := inspectedPacket{Depth: p.Depth, Name: p.Name, Detail: p.Detail}
		if p.KeyID != 0 {
			entry.KeyID = fmt.Sprintf("%016X", p.KeyID)
			if owner, ok := ring.Owner(p.KeyID); ok {
				entry.Owner = owner.UserID
			}
		}
		found.Packets = append(found.Packets, entry)
	}
	if signer != nil {
		found.Signer = ring.describe(signer.KeyId)
	}
	if problem != nil {
		found.Problem = problem.Error()
	}
	return found, problem
}

func printInspection(con *cli.Console, found inspection) {
	for _, p := range found.Packets {
		line := strings.Repeat("  ", p.Depth) + p.Name
		if p.Detail != "" {
			line += ": " + p.Detail
		}
		if p.KeyID != "" {
			line += strings.TrimRight(", key "+p.KeyID+" "+p.Owner, " ")
		}
		con.Printf("%s", line)
	}
	if found.Stored {
		con.Printf("Stored in the pgpfs layout, which gives its size as %s", cli.Count(*found.Size, "byte"))
	}
	if found.Signer != "" {
		con.Printf("Good signature by %s", found.Signer)
	}
}
