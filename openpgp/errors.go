package openpgp

import (
	"errors"
	"fmt"
)

// Errors from this package wrap one of these, or an error from the caller's
// reader, writer, context or [Keyring]. Test for them with [errors.Is].
var (
	// ErrCorrupt means that a message is malformed, cut short or fails authentication.
	ErrCorrupt = errors.New("message is damaged or forged")
	// ErrNoKey means that no key or password at hand opens a message.
	ErrNoKey = errors.New("no key opens this message")
	// ErrUnsigned means that a message has no signature that counts.
	ErrUnsigned = errors.New("message is not signed")
	// ErrUnknownSigner means that the [Keyring] has no certificate for a message's signer.
	ErrUnknownSigner = errors.New("message is signed by an unknown key")
	// ErrUnsupported means that a message or key needs an algorithm or feature that this package lacks.
	ErrUnsupported = errors.New("unsupported OpenPGP feature")
	// ErrLimit means that a message or label is beyond a limit on size or cost.
	ErrLimit = errors.New("limit exceeded")
	// ErrNeedsReencrypt means that [Reader.Rewrap] cannot serve: the content must be written anew.
	ErrNeedsReencrypt = errors.New("message must be encrypted anew")
)

func corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}
