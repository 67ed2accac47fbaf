// Package fault holds the errors that package openpgp exports and documents,
// so that the packages beneath it can return them.
package fault

import (
	"errors"
	"fmt"
)

// The causes of refusing a message.
var (
	ErrCorrupt       = errors.New("message is damaged or forged")
	ErrNoKey         = errors.New("no key opens this message")
	ErrUnsigned      = errors.New("message is not signed")
	ErrUnknownSigner = errors.New("message is signed by an unknown key")
	ErrUnsupported   = errors.New("unsupported OpenPGP feature")
	ErrLimit         = errors.New("limit exceeded")
)

// Corruptf returns ErrCorrupt with details.
func Corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCorrupt, fmt.Sprintf(format, args...))
}

// Unsupportedf returns ErrUnsupported, naming the algorithm or feature.
func Unsupportedf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrUnsupported, fmt.Sprintf(format, args...))
}

// Limitf returns ErrLimit, naming the limit.
func Limitf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrLimit, fmt.Sprintf(format, args...))
}
