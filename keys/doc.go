// Package keys decides which OpenPGP keys are used and trusted: the user's
// keyring, the keys that stay in GnuPG, and the members of each vault.
//
// Start with [OpenHome]. A [Home] holds the user's own keys and other people's
// certificates, as standard OpenPGP files. [Home.Create] and [Home.Open] give
// [Access] to a vault; [Home.Keyring], [Home.Recipients] and [Home.Signer] serve
// single messages.
//
// Wherever a parameter is called who, it is a fingerprint, a 16-digit key ID, a
// mail address, a whole name or user ID, or a certificate file. The keyring is
// searched first, then the file system, then GnuPG. Several matches give
// [ErrAmbiguous].
//
// Files are encrypted to the [Roster] that an Access returns, and signed with
// [Access.Signer]. [Access.AddMember] and [Access.PlanRemoval] change the members.
//
// The package never prompts or prints: passphrases come through [Passphrase].
package keys
