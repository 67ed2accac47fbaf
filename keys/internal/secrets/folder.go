package secrets

import (
	"cmp"
	"context"
	"io"
	"os"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/keys/internal/safefile"
)

const (
	// sampledFiles is how many files are looked at to learn which of the user's
	// keys are worth asking a passphrase for.
	sampledFiles = 200
	// maxHeader bounds the bytes that are searched for a message's recipients.
	maxHeader = 64 << 10
)

// UnlockFor adds the user's own keys, for a folder without a membership log to
// say which of them it needs. A key is needed if listed says so, or if a file in
// dir is encrypted to it. A person is asked only for needed keys, and it is an
// error if one of those stays locked and GnuPG does not have it either.
func (s *Set) UnlockFor(ctx context.Context, dir string, own []*cert.Cert, listed func(*cert.Cert) bool, p passphrase.Source) error {
	s.AddUnprotected(own...)
	own = slices.DeleteFunc(slices.Clone(own), func(c *cert.Cert) bool { return !c.Protected() })
	if len(own) == 0 {
		return nil
	}
	var recipients []uint64
	err := safefile.WalkMessages(dir, sampledFiles, func(f *os.File, _ int64) error {
		recipients = append(recipients, recipientsOf(f)...)
		return nil
	})
	if err != nil {
		return err
	}
	unlocker := p.Unlocker()
	var failure error
	for _, c := range own {
		needed := listed != nil && listed(c) || slices.ContainsFunc(recipients, c.HasKeyID)
		if !needed && p.Interactive {
			continue
		}
		u, err := unlocker.Unlock(c)
		switch {
		case err == nil:
			s.Add(u)
		case !needed:
		case !fault.LockedOut(err):
			return err
		default:
			if inAgent, _ := s.agent.ListSecret(ctx, "0x"+c.Fingerprint()); len(inAgent) == 0 {
				failure = cmp.Or(failure, err)
			}
		}
	}
	return failure
}

// recipientsOf returns the key IDs that a binary message starts with.
func recipientsOf(message io.Reader) (keyIDs []uint64) {
	for packets := packet.NewReader(io.LimitReader(message, maxHeader)); ; {
		p, _ := packets.Next()
		wrapped, ok := p.(*packet.EncryptedKey)
		if !ok {
			return keyIDs
		}
		keyIDs = append(keyIDs, wrapped.KeyId)
	}
}
