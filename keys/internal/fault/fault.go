// Package fault holds the errors that package keys exports, so that its internal
// packages can return them.
//
// An error is usually made with [Explain], which pairs one of the sentinels with
// a message for the user. The message's first line is the cause, and any further
// lines say what to do. Package keys documents what each sentinel means.
package fault

import (
	"errors"
	"fmt"
	"strings"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/openpgp"
)

// The sentinels.
var (
	ErrNoKey          = openpgp.ErrNoKey
	ErrAmbiguous      = errors.New("several keys match")
	ErrUnusableKey    = errors.New("the key cannot be used")
	ErrPassphrase     = errors.New("wrong passphrase")
	ErrNeedPassphrase = errors.New("a passphrase is needed")
	ErrNotVault       = errors.New("not a vault")
	ErrVaultExists    = errors.New("already a vault")
	ErrFormat         = errors.New("unknown vault format")
	ErrNotMember      = errors.New("not a member")
	ErrRole           = errors.New("the user's role does not allow it")
	ErrTampered       = errors.New("the member list cannot be trusted")
	ErrNoRecipients   = errors.New("nobody to encrypt to")
)

// PassphraseHint tells the user how to supply a passphrase.
const PassphraseHint = "use a terminal, --passphrase-file F or --passphrase-cmd CMD"

type explainedError struct {
	kind error
	text string
}

func (e *explainedError) Error() string { return e.text }
func (e *explainedError) Unwrap() error { return e.kind }

// Explain returns an error that wraps kind and has only the given text.
func Explain(kind error, format string, args ...any) error {
	return &explainedError{kind, fmt.Sprintf(format, args...)}
}

// FirstLine returns an error's cause without the advice that follows it.
func FirstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}

// LockedOut reports whether err is about a missing or wrong passphrase.
func LockedOut(err error) bool {
	return errors.Is(err, ErrPassphrase) || errors.Is(err, ErrNeedPassphrase)
}

// FromGnuPG translates an error of package gnupg into one of the sentinels.
func FromGnuPG(err error) error {
	switch {
	case errors.Is(err, gnupg.ErrNoKey):
		return Explain(ErrNoKey, "%v", err)
	case errors.Is(err, gnupg.ErrPassphrase):
		return Explain(ErrPassphrase, "wrong passphrase for the GnuPG key")
	case errors.Is(err, gnupg.ErrNeedPassphrase), errors.Is(err, gnupg.ErrTimeout):
		return Explain(ErrNeedPassphrase, "%v\n%s", err, PassphraseHint)
	}
	return err
}

// FromCert translates an error of package cert into one of the sentinels.
func FromCert(err error) error {
	switch {
	case errors.Is(err, cert.ErrExpired):
		return Explain(ErrUnusableKey, "%v\nits owner can renew it with 'pgpfs key extend' or 'gpg --quick-set-expire'", err)
	case errors.Is(err, cert.ErrRevoked), errors.Is(err, cert.ErrUnusable):
		return Explain(ErrUnusableKey, "%v", err)
	}
	return err
}
