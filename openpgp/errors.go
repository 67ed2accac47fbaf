package openpgp

import (
	"errors"

	"pgpfs/openpgp/internal/fault"
)

// Errors from this package wrap one of these, or an error from the caller's
// reader, writer, context or [Keyring]. Test for them with [errors.Is].
var (
	// ErrCorrupt means that a message is malformed, cut short or fails authentication.
	ErrCorrupt = fault.ErrCorrupt
	// ErrNoKey means that no key or password at hand opens a message.
	ErrNoKey = fault.ErrNoKey
	// ErrUnsigned means that a message has no signature that counts.
	ErrUnsigned = fault.ErrUnsigned
	// ErrUnknownSigner means that the [Keyring] has no certificate for a message's signer.
	ErrUnknownSigner = fault.ErrUnknownSigner
	// ErrUnsupported means that a message or key needs an algorithm or feature that this package lacks.
	ErrUnsupported = fault.ErrUnsupported
	// ErrLimit means that a message or label is beyond a limit on size or cost.
	ErrLimit = fault.ErrLimit
	// ErrNeedsReencrypt means that [Reader.Rewrap] cannot serve: the content must be written anew.
	ErrNeedsReencrypt = errors.New("message must be encrypted anew")
)

func corruptf(format string, args ...any) error {
	return fault.Corruptf(format, args...)
}
