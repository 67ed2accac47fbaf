package keys

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/quote"
)

// A Profile selects the version and algorithms of a new key.
type Profile int

// GnuPG can read only the files of the first profile.
const (
	ProfileGnuPG   = Profile(cert.GnuPG)   // version 4, Ed25519 and Curve25519
	ProfileRFC9580 = Profile(cert.RFC9580) // version 6, Ed25519 and X25519
	ProfilePQC     = Profile(cert.PQC)     // version 6, Ed25519 and ML-KEM-768 with X25519
)

// maxUserID is the longest user ID that GnuPG reads, in bytes.
const maxUserID = 2048

// GenerateOptions describes a new key.
type GenerateOptions struct {
	UserID       string // "Name <mail>", a name or a mail address
	Profile      Profile
	Expires      time.Time // zero for never
	Passphrase   Passphrase
	NoPassphrase bool // store the secret in the clear
}

// Generate makes a key and stores it in the keyring.
func (h *Home) Generate(o GenerateOptions) (Key, error) {
	name := strings.TrimSpace(o.UserID)
	if err := checkUserID(name); err != nil {
		return Key{}, err
	}
	u, err := cert.Generate(name, cert.Profile(o.Profile), time.Now(), o.Expires)
	if err != nil {
		return Key{}, err
	}
	var chosen []byte
	if !o.NoPassphrase {
		if o.Passphrase.Get == nil {
			return Key{}, fault.Explain(ErrNeedPassphrase, "the new key needs a passphrase\n%s, or else --no-passphrase", fault.PassphraseHint)
		}
		if chosen, err = o.Passphrase.Choose("Passphrase for the new key"); err != nil {
			return Key{}, err
		}
	}
	return h.storeEdit(u.Protect(chosen))
}

func checkUserID(name string) error {
	opens, closes := strings.Count(name, "<"), strings.Count(name, ">")
	switch {
	case name == "":
		return errors.New("the user ID is empty: give 'Name <mail>' or just a name")
	case len(name) > maxUserID:
		return fmt.Errorf("the user ID is longer than %d bytes", maxUserID)
	case !utf8.ValidString(name) || quote.Printable(name) != name:
		return fmt.Errorf("the user ID %q has control characters or is not UTF-8", name)
	case opens+closes > 0 && (opens != 1 || closes != 1 || !strings.HasSuffix(name, ">") || strings.HasSuffix(name, "<>")):
		return fmt.Errorf("the user ID %q is not of the form 'Name <mail>'", name)
	}
	return nil
}

// storeEdit stores the result of making or editing a key.
func (h *Home) storeEdit(c *cert.Cert, err error) (Key, error) {
	if err != nil {
		return Key{}, fault.FromCert(err)
	}
	if _, c, err = h.keyring.Merge(c); err != nil {
		return Key{}, err
	}
	return describeKey(c), nil
}

// Own returns the user's key that who names, or the only one if who is empty.
func (h *Home) Own(who string) (Key, error) {
	c, err := h.keyring.ResolveOwn(who)
	if err != nil {
		return Key{}, err
	}
	return describeKey(c), nil
}

func (h *Home) unlockOwn(who string, p Passphrase) (*cert.Unlocked, error) {
	c, err := h.keyring.ResolveOwn(who)
	if err != nil {
		return nil, err
	}
	return p.source().Unlock(c)
}

// Passwd changes the passphrase of one of the user's keys, or removes it if next
// is nil. It reports whether every subkey now has the new passphrase: one that
// old does not open keeps its own.
func (h *Home) Passwd(who string, old Passphrase, next *Passphrase) (complete bool, err error) {
	u, err := h.unlockOwn(who, old)
	if err != nil {
		return false, err
	}
	var chosen []byte
	if next != nil {
		if chosen, err = next.Choose("New passphrase"); err != nil {
			return false, err
		}
	}
	c, err := u.Protect(chosen)
	if err != nil {
		return false, err
	}
	_, _, err = h.keyring.Update(c.Fingerprint(), func(stored *cert.Cert) (*cert.Cert, error) { return c.Merge(cmp.Or(stored, c)) })
	return u.Complete(), err
}

// Extend sets when one of the user's keys expires, even if it already has. The
// zero time means never. With onlyLater, a primary key or subkey that lasts
// longer keeps its date.
func (h *Home) Extend(who string, expires time.Time, onlyLater bool, p Passphrase) (Key, error) {
	u, err := h.unlockOwn(who, p)
	if err != nil {
		return Key{}, err
	}
	if onlyLater {
		return h.storeEdit(u.Prolong(time.Now(), expires))
	}
	return h.storeEdit(u.Extend(time.Now(), expires))
}

// A Reason says why a key is revoked (RFC 9580, 5.2.3.31).
type Reason uint8

// The first two reasons leave earlier signatures valid.
const (
	ReasonRetired     = Reason(packet.KeyRetired)
	ReasonSuperseded  = Reason(packet.KeySuperseded)
	ReasonCompromised = Reason(packet.KeyCompromised)
)

// Revoke revokes one of the user's keys for good. Its secret stays in the
// keyring and still decrypts.
func (h *Home) Revoke(who string, reason Reason, p Passphrase) (Key, error) {
	u, err := h.unlockOwn(who, p)
	if err != nil {
		return Key{}, err
	}
	return h.storeEdit(u.Revoke(packet.ReasonForRevocation(reason), time.Now()))
}
