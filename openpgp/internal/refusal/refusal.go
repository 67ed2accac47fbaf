// Package refusal is how the parsers say why they will not read a message.
// Package openpgp turns each [Error] into one of its exported errors; any other
// error comes from the caller's reader, writer or context.
package refusal

import "fmt"

// Kind classifies an [Error].
type Kind int

// The kinds of refusal.
const (
	Corrupt Kind = iota
	Unsupported
	Limit
	Unsigned
)

// Error is a refusal. Its reason never quotes plaintext.
type Error struct {
	Kind   Kind
	Reason string
}

func (e *Error) Error() string { return e.Reason }

// Corruptf reports malformed or unauthentic data.
func Corruptf(format string, args ...any) error {
	return &Error{Corrupt, fmt.Sprintf(format, args...)}
}

// Unsupportedf names an algorithm or feature that is not implemented.
func Unsupportedf(format string, args ...any) error {
	return &Error{Unsupported, fmt.Sprintf(format, args...)}
}

// Limitf names a limit that the data goes beyond.
func Limitf(format string, args ...any) error {
	return &Error{Limit, fmt.Sprintf(format, args...)}
}
