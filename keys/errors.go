package keys

import "pgpfs/keys/internal/fault"

// Errors about keys. They arrive wrapped, with the cause and what to do.
var (
	// ErrNoKey means that no key matches a name or opens a message.
	ErrNoKey = fault.ErrNoKey
	// ErrAmbiguous means that several keys match a name.
	ErrAmbiguous = fault.ErrAmbiguous
	// ErrUnusableKey means that a key is expired, revoked or not made for the job.
	ErrUnusableKey = fault.ErrUnusableKey
	// ErrPassphrase means that a passphrase is wrong or unfit.
	ErrPassphrase = fault.ErrPassphrase
	// ErrNeedPassphrase means that a passphrase is needed and none can be had.
	ErrNeedPassphrase = fault.ErrNeedPassphrase
)

// Errors about vaults. They arrive wrapped, with the cause and what to do.
var (
	// ErrNotVault means that a directory holds no vault.
	ErrNotVault = fault.ErrNotVault
	// ErrVaultExists means that a directory already holds a vault.
	ErrVaultExists = fault.ErrVaultExists
	// ErrFormat means that a vault is in a format this version cannot read.
	ErrFormat = fault.ErrFormat
	// ErrNotMember means that none of the user's keys belongs to a member.
	ErrNotMember = fault.ErrNotMember
	// ErrRole means that the user is a member, but their [Role] does not allow something.
	ErrRole = fault.ErrRole
	// ErrTampered means that a member list is not what its members wrote, or
	// not what this machine has seen before.
	ErrTampered = fault.ErrTampered
	// ErrNoRecipients means that there is nobody to encrypt to.
	ErrNoRecipients = fault.ErrNoRecipients
)
