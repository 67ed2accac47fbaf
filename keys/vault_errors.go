package keys

import (
	"errors"
	"fmt"
	"strings"
)

// Errors about vaults. They arrive wrapped, with the cause and the way out.
var (
	// ErrNotVault means that a directory holds no vault.
	ErrNotVault = errors.New("not a vault")
	// ErrVaultExists means that a directory already holds a vault.
	ErrVaultExists = errors.New("already a vault")
	// ErrFormat means that a vault is in a format this version cannot read.
	ErrFormat = errors.New("unknown vault format")
	// ErrNotMember means that none of the user's keys belongs to a member.
	ErrNotMember = errors.New("not a member")
	// ErrTampered means that a member list is not what its members wrote, or
	// not what this machine has seen before.
	ErrTampered = errors.New("the member list cannot be trusted")
	// ErrNoRecipients means that there is nobody to encrypt to.
	ErrNoRecipients = errors.New("nobody to encrypt to")
)

// explained is a sentinel error in words that suit one case.
type explained struct {
	kind error
	text string
}

func (e *explained) Error() string { return e.text }
func (e *explained) Unwrap() error { return e.kind }

func explain(kind error, format string, args ...any) error {
	return &explained{kind, fmt.Sprintf(format, args...)}
}

// shellWord quotes s for a command that the user may paste.
func shellWord(s string) string {
	const safe = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-+@:,"
	if s != "" && strings.Trim(s, safe) == "" {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

// firstLineOf returns an error without its hints.
func firstLineOf(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}
