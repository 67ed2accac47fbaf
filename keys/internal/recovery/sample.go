package recovery

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math"
	"os"

	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/safefile"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

// A sample counts stored files by the vault that their labels name.
type sample struct {
	byVault map[[16]byte]int
	opened  int // the sum of byVault
	closed  int // files that no unlocked key opens
}

func (s *scanner) sampleFiles(ctx context.Context) (sample, error) {
	counts := sample{byVault: map[[16]byte]int{}}
	// The agent would take an operation for each file.
	options := openpgp.Options{Keyring: s.secrets.Keyring(secrets.NoAgent, nil, s), AllowUnsigned: true}
	err := safefile.WalkMessages(s.location.Dir(), math.MaxInt, func(f *os.File, size int64) error {
		if header, err := openpgp.Peek(f, size); err != nil || !header.Stored || header.Kind == openpgp.Secret {
			return ctx.Err()
		}
		r, err := openpgp.Open(ctx, f, size, options)
		if err == nil {
			defer r.Close()
			counts.byVault[r.Claimed().Vault]++
			counts.opened++
		} else if errors.Is(err, fault.ErrNoKey) {
			counts.closed++
		}
		if counts.opened == sampledFiles {
			return fs.SkipAll
		}
		return ctx.Err()
	})
	return counts, err
}

// commonest returns the vault that most files were written for, if any opened.
func (c sample) commonest() (vaultID [16]byte, ok bool) {
	for id, n := range c.byVault {
		if best := c.byVault[vaultID]; n > best || n == best && bytes.Compare(id[:], vaultID[:]) > 0 {
			vaultID = id
		}
	}
	return vaultID, c.opened > 0
}

// scanAndSample gathers the keys in the vault and in the pins of its path, and then
// samples the files.
func (s *scanner) scanAndSample(ctx context.Context) (sample, error) {
	err := s.scanVault()
	current, earlier := s.location.Pinned()
	for _, first := range append(earlier, current) {
		err = cmp.Or(err, s.scanPin(first))
	}
	if err != nil {
		return sample{}, err
	}
	s.openSecrets(ctx)
	return s.sampleFiles(ctx)
}
