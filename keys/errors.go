package keys

import (
	"errors"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/openpgp"
)

// Errors about keys. They arrive wrapped, with the cause and the way out.
var (
	// ErrNoKey means that no key matches a name or opens a message.
	ErrNoKey = openpgp.ErrNoKey
	// ErrAmbiguous means that several keys match a name.
	ErrAmbiguous = errors.New("several keys match")
	// ErrUnusableKey means that a key is expired, revoked or not made for the job.
	ErrUnusableKey = errors.New("the key cannot be used")
	// ErrPassphrase means that a passphrase is wrong or unfit.
	ErrPassphrase = errors.New("wrong passphrase")
	// ErrNeedPassphrase means that a passphrase is needed and none can be had.
	ErrNeedPassphrase = errors.New("a passphrase is needed")
)

const passphraseHint = "use a terminal, --passphrase-file F or --passphrase-cmd CMD"

// gnupgError puts an error of package gnupg in this package's terms.
func gnupgError(err error) error {
	switch {
	case errors.Is(err, gnupg.ErrNoKey):
		return explain(ErrNoKey, "%v", err)
	case errors.Is(err, gnupg.ErrPassphrase):
		return explain(ErrPassphrase, "wrong passphrase for the GnuPG key")
	case errors.Is(err, gnupg.ErrNeedPassphrase), errors.Is(err, gnupg.ErrTimeout):
		return explain(ErrNeedPassphrase, "%v\n%s", err, passphraseHint)
	}
	return err
}

// unusableError puts an error of package cert in this package's terms.
func unusableError(err error) error {
	switch {
	case errors.Is(err, cert.ErrExpired):
		return explain(ErrUnusableKey, "%v\nits owner can renew it with 'pgpfs key extend' or 'gpg --quick-set-expire'", err)
	case errors.Is(err, cert.ErrRevoked), errors.Is(err, cert.ErrUnusable):
		return explain(ErrUnusableKey, "%v", err)
	}
	return err
}
