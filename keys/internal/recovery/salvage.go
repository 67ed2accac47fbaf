package recovery

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

// A Remains is a vault that is opened for reading with whatever keys could be
// found. It never changes, and is its own [roster.View].
type Remains struct {
	roster.Owners
	secrets   *secrets.Set
	passwords [][]byte
	signers   []*cert.Cert
	vaultID   [16]byte
	nameKeys  [][]byte
	warning   string
}

// Salvage opens a vault whose log cannot be used, for the reason given. It writes
// nothing, neither in the vault nor in the pins.
func Salvage(ctx context.Context, ring keyring.Store, location logstore.Location, p passphrase.Source, reason error) (*Remains, error) {
	s, locked, err := unlock(ctx, ring, location, p)
	if err != nil {
		return nil, err
	}
	files, err := s.scanAndSample(ctx)
	if err != nil {
		return nil, err
	} else if locked != nil && files.opened == 0 {
		return nil, locked
	}
	return s.remains(ctx, files, p, fault.FirstLine(reason))
}

// Supplement is [Salvage] for a vault that did open, as view with the secrets in
// set. Its log may still lack records, or be another vault's. Supplement returns
// nil if it finds nothing that view lacks.
func Supplement(ctx context.Context, location logstore.Location, view roster.View, set *secrets.Set, p passphrase.Source) (*Remains, error) {
	s := newScanner(location, set, secrets.NoAgent, nil)
	files, err := s.scanAndSample(ctx)
	if err != nil {
		return nil, err
	}
	summary := view.Summary()
	if vaultID, ok := files.commonest(); ok && vaultID != summary.VaultID {
		return s.remains(ctx, files, p, "most files were written for another vault than the one whose log is there")
	}
	if !summary.HideNames {
		return nil, nil
	}
	// The keys of other vaults that were once at this path do not count as missing.
	s = newScanner(location, set, secrets.NoAgent, nil)
	if err := s.scanVault(); err != nil {
		return nil, err
	}
	s.openSecrets(ctx)
	if !slices.ContainsFunc(s.nameKeys, func(key []byte) bool { return !containsKey(view.NameKeys(), key) }) {
		return nil, nil
	}
	s.take(slices.Concat(view.NameKeys()...))
	return s.remains(ctx, files, p, "some name keys are only in records that are damaged or do not count")
}

// unlock returns a scanner with those of the user's keys that the files need.
// locked says why one of them did not open.
func unlock(ctx context.Context, ring keyring.Store, location logstore.Location, p passphrase.Source) (s *scanner, locked, err error) {
	known, err := ring.All()
	if err != nil {
		return nil, nil, err
	}
	set := secrets.New(p)
	own := slices.DeleteFunc(slices.Clone(known), func(c *cert.Cert) bool { return !c.HasSecret() })
	if locked = set.UnlockFor(ctx, location.Dir(), own, nil, p); locked != nil && !fault.LockedOut(locked) {
		return nil, nil, locked
	}
	return newScanner(location, set, secrets.MayPrompt, known), locked, nil
}

// remains adds the pins of the vaults that the files were written for, wherever
// this machine has seen them.
func (s *scanner) remains(ctx context.Context, files sample, p passphrase.Source, reason string) (*Remains, error) {
	for vaultID := range files.byVault {
		if first, ok := s.location.Pins.VaultWithID(vaultID); ok {
			if err := s.scanPin(first); err != nil {
				return nil, err
			}
		}
	}
	s.openSecrets(ctx)
	passwords, err := p.Passwords()
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}
	r := &Remains{
		Owners: roster.Owners{}, secrets: s.secrets, passwords: passwords, signers: s.certs, nameKeys: s.nameKeys,
		warning: "salvaging without a member list, so nothing shows that members wrote these files: " + reason,
	}
	var ok bool
	if r.vaultID, ok = files.commonest(); !ok {
		pinned, _ := s.location.Pinned()
		r.vaultID = [16]byte(pinned[:16])
	}
	return r, nil
}

// Current returns r itself.
func (r *Remains) Current() (roster.View, error) { return r, nil }

// Keyring returns the keys that were found, and accepts the signatures that view does.
func (r *Remains) Keyring(view roster.View, quiet bool) openpgp.Keyring {
	return r.secrets.Keyring(secrets.QuietIf(quiet), r.passwords, view)
}

// Check reports that the log was not used.
func (r *Remains) Check() []roster.Finding {
	return []roster.Finding{{Detail: r.warning, Damage: true}}
}

// Summary implements [roster.View]. There are no members.
func (r *Remains) Summary() roster.Summary {
	return roster.Summary{VaultID: r.vaultID, HideNames: len(r.nameKeys) > 0, AllowUnsigned: true}
}

// Recipients implements [roster.View]. It always fails.
func (r *Remains) Recipients(string) ([]openpgp.Recipient, error) {
	return nil, fault.Explain(fault.ErrNoRecipients, "the vault was opened only to salvage its files")
}

// NameKeys implements [roster.View].
func (r *Remains) NameKeys() [][]byte { return r.nameKeys }

// Findings implements [roster.View].
func (r *Remains) Findings(time.Time) []roster.Finding { return r.Check() }

// Verifier accepts every certificate that was found. That proves nothing about the
// signer, but a verified signature lets the undamaged parts of a file be read.
func (r *Remains) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	return roster.VerifierAmong(r.signers, sig)
}
