package membership

// Encrypting needs no secret key, so a user could write files that they cannot read
// afterwards. The checks in this file prevent that, or warn of it.

import (
	"context"
	"fmt"
	"slices"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/roster"
)

// opens reports whether an unlocked key opens what is encrypted to k.
func (id *identity) opens(k roster.MemberKeys) bool {
	return k.Key != nil && len(id.secrets.PrivateKeys(k.Key.KeyId)) > 0
}

// reads reports whether the keys in use open what is encrypted to snap's members,
// or the user is not meant to read anyway.
func (id *identity) reads(snap *Snapshot) bool {
	return snap.lacks(ledger.MayRead) || id.inAgent && snap.ownKeys().Key != nil || slices.ContainsFunc(snap.readerKeys(), id.opens)
}

// readerKeys returns the keys of the members whom files are encrypted to.
func (snap *Snapshot) readerKeys() []roster.MemberKeys {
	return slices.DeleteFunc(slices.Clone(snap.keys), func(k roster.MemberKeys) bool { return !snap.roleOf(k.Cert.Fingerprint()).Has(ledger.MayRead) })
}

// hasOtherKey reports whether a key of the user's that is not in use, such as
// the one being added, would open what is encrypted to snap's members.
func (id *identity) hasOtherKey(ctx context.Context, snap *Snapshot, known []*cert.Cert) bool {
	inAgent, _ := id.secrets.Agent().ListSecret(ctx) // without GnuPG there are none
	return slices.ContainsFunc(snap.readerKeys(), func(k roster.MemberKeys) bool {
		if k.Key == nil || id.secrets.Find(k.Cert) != nil {
			return false
		}
		return keyring.Merged(k.Cert, known).Decrypts(k.Key.KeyId) ||
			slices.ContainsFunc(inAgent, func(held gnupg.Key) bool { return slices.Contains(held.SecretIDs, k.Key.KeyId) })
	})
}

// whyUnreadable says why the user cannot open what is encrypted to their keys k, and what to do.
func (id *identity) whyUnreadable(k roster.MemberKeys, known []*cert.Cert) (cause, fix string) {
	if k.Key == nil {
		return fmt.Sprintf("your key %s or its encryption subkey is revoked", k.Cert),
			"add a new key of yours first, or leave this to another member"
	}
	subkey := fmt.Sprintf("the encryption subkey %s of your key %s", k.Key.KeyIdString(), k.Cert)
	switch u := id.secrets.Find(k.Cert); {
	case u != nil && u.Decrypts(k.Key.KeyId):
		return subkey + " has another passphrase", "give that as the old passphrase, and your usual one as the new, to: pgpfs key passwd " + k.Cert.Fingerprint()
	case keyring.Merged(k.Cert, known).Decrypts(k.Key.KeyId):
		return subkey + " was imported after the vault was opened", "mount again"
	}
	return "the keyring has no secret for " + subkey, "add it with: pgpfs key import FILE"
}

// lockout is the error for work that would leave files closed to the user, whose keys are k.
func (id *identity) lockout(k roster.MemberKeys, known []*cert.Cert) error {
	cause, fix := id.whyUnreadable(k, known)
	return fault.Explain(fault.ErrUnusableKey, "you could not read the vault's files afterwards: %s\n%s", cause, fix)
}

// checkReadable refuses to have files encrypted to snap's members unless a key of
// the user's is among them.
func (v *Vault) checkReadable(ctx context.Context, snap *Snapshot) error {
	if v.self.reads(snap) {
		return nil
	}
	known, err := v.keyring.All()
	if err != nil || v.self.hasOtherKey(ctx, snap, known) {
		return err
	}
	return v.self.lockout(snap.ownKeys(), known)
}

// lockoutWarning returns "" unless a member's saves would be closed to them.
func (id *identity) lockoutWarning(snap *Snapshot, known []*cert.Cert) string {
	k := snap.ownKeys()
	if k.Cert == nil || len(snap.recipients) == 0 || id.reads(snap) {
		return ""
	}
	cause, fix := id.whyUnreadable(k, known)
	return fmt.Sprintf("you cannot read what is saved from now on: %s; %s", cause, fix)
}
