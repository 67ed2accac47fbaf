package keys

// Encrypting takes no secret, so nothing else keeps users from writing a vault
// that they cannot read.

import (
	"context"
	"fmt"
	"slices"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
)

// opens reports whether an unlocked key opens what is encrypted for s.
func (id *identity) opens(s seat) bool { return s.key != nil && len(id.privateKeys(s.key.KeyId)) > 0 }

// reads reports whether the keys in use open what is encrypted to r's members.
func (id *identity) reads(r *Roster) bool {
	return id.inAgent && r.ownSeat().key != nil || slices.ContainsFunc(r.seats, id.opens)
}

// hasOtherKey reports whether a key of the user's that is not in use, such as
// the one being added, would open what is encrypted to r's members.
func (id *identity) hasOtherKey(ctx context.Context, r *Roster, known []*cert.Cert) bool {
	inAgent, _ := id.agent.ListSecret(ctx) // without GnuPG there are none
	return slices.ContainsFunc(r.seats, func(s seat) bool {
		if s.key == nil || id.holding(s.cert) != nil {
			return false
		}
		return withKnown(s.cert, known).Decrypts(s.key.KeyId) ||
			slices.ContainsFunc(inAgent, func(k gnupg.Key) bool { return slices.Contains(k.SecretIDs, s.key.KeyId) })
	})
}

// whyUnreadable says why the user's own seat does not open, and what to do.
func (id *identity) whyUnreadable(s seat, known []*cert.Cert) (cause, fix string) {
	if s.key == nil {
		return fmt.Sprintf("your key %s or its encryption subkey is revoked", s.cert),
			"add a new key of yours first, or leave this to another member"
	}
	subkey := fmt.Sprintf("the encryption subkey %s of your key %s", s.key.KeyIdString(), s.cert)
	switch u := id.holding(s.cert); {
	case u != nil && u.Decrypts(s.key.KeyId):
		return subkey + " has another passphrase", "give that as the old passphrase, and your usual one as the new, to: pgpfs key passwd " + s.cert.Fingerprint()
	case withKnown(s.cert, known).Decrypts(s.key.KeyId):
		return subkey + " was imported after the vault was opened", "mount again"
	}
	return "the keyring has no secret for " + subkey, "add it with: pgpfs key import FILE"
}

// lockout is the error for work that would leave files closed to the user, whose seat is s.
func (id *identity) lockout(s seat, known []*cert.Cert) error {
	cause, fix := id.whyUnreadable(s, known)
	return explain(ErrUnusableKey, "you could not read the vault's files afterwards: %s\n%s", cause, fix)
}

// checkReadable refuses to have files encrypted to r's members unless a key of
// the user's is among them. a.mu is held.
func (a *Access) checkReadable(ctx context.Context, r *Roster) error {
	if a.self.reads(r) {
		return nil
	}
	known, err := a.home.certificates()
	if err != nil || a.self.hasOtherKey(ctx, r, known) {
		return err
	}
	return a.self.lockout(r.ownSeat(), known)
}

// lockoutWarning returns "" unless a member's saves would be closed to them.
func (id *identity) lockoutWarning(r *Roster, known []*cert.Cert) string {
	s := r.ownSeat()
	if s.cert == nil || len(r.recipients) == 0 || id.reads(r) {
		return ""
	}
	cause, fix := id.whyUnreadable(s, known)
	return fmt.Sprintf("you cannot read what is saved from now on: %s; %s", cause, fix)
}
