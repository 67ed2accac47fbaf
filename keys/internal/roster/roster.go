// Package roster describes who can read and write a folder at one moment.
//
// A vault, a plain folder and a salvaged vault each work that out in their own
// way, and each answers with a [View]. Package keys presents any view as a
// keys.Roster. This package also holds what the three share: the choice of the
// keys that a member is encrypted to ([MemberKeys]), the index from key IDs to
// members ([Owners]), and the warnings about expired and revoked keys.
package roster

import (
	"fmt"
	"strings"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/quote"
	"pgpfs/openpgp"
)

// A View is a folder's members and settings at one moment. It is safe for
// concurrent use. Its methods are documented on keys.Roster.
type View interface {
	Summary() Summary
	Recipients(dir string) ([]openpgp.Recipient, error)
	Owner(keyID uint64) (Member, bool)
	NameKeys() [][]byte
	// Findings lists what users should be warned of.
	Findings(now time.Time) []Finding
	// Verifier implements [openpgp.Keyring] for the folder's files.
	Verifier(sig *packet.Signature) (*packet.PublicKey, error)
}

// Summary holds the fields of a keys.Roster.
type Summary struct {
	VaultID                         [16]byte
	HideNames, AllowUnsigned, Plain bool
	Members, Former                 []Member
	Format                          int
}

// Member holds the fields of a keys.Member, which documents them.
type Member struct {
	Fingerprint string
	UserID      string
	Expires     time.Time
	Revoked     bool
	Self        bool
	Role        string
}

// Describe returns the member who has the certificate c. self is the fingerprint
// that the user acts under.
func Describe(c *cert.Cert, self string) Member {
	return Member{Fingerprint: c.Fingerprint(), UserID: c.UserID(), Expires: c.Expires(), Revoked: c.Revoked(), Self: c.Fingerprint() == self}
}

// String names the member in a message.
func (m Member) String() string {
	if m.UserID == "" {
		return m.Fingerprint
	}
	return fmt.Sprintf("%s (%s)", quote.Printable(m.UserID), m.Fingerprint)
}

// Finding converts to keys.Finding, which documents the fields.
type Finding struct {
	Detail string
	Fix    string
	Damage bool
}

// Command returns a pgpfs command for the folder dir that the user can paste.
func Command(verb, dir string, args ...string) string {
	return strings.Join(append([]string{"pgpfs", verb, quote.Shell(dir)}, args...), " ")
}

// Owners says which member each key ID belongs to.
type Owners map[uint64]Member

// Owner implements [View].
func (o Owners) Owner(keyID uint64) (Member, bool) {
	m, ok := o[keyID]
	return m, ok
}

// Add gives m the keys of c that have no owner yet, or only those that can sign.
func (o Owners) Add(m Member, c *cert.Cert, onlySigning bool) {
	for _, key := range c.Keys() {
		if signs, _ := c.VerificationKey(SignatureBy(key)); onlySigning && signs == nil {
			continue
		}
		if _, taken := o[key.KeyId]; !taken {
			o[key.KeyId] = m
		}
	}
}

// SignatureBy returns the issuer and date of a signature that key would make now.
// It serves to ask a certificate whether that key may sign.
func SignatureBy(key *packet.PublicKey) *packet.Signature {
	return &packet.Signature{Version: key.Version, IssuerKeyId: &key.KeyId, IssuerFingerprint: key.Fingerprint, CreationTime: time.Now()}
}

// VerifierAmong returns the key of one of certs that sig names, if it may sign.
func VerifierAmong(certs []*cert.Cert, sig *packet.Signature) (*packet.PublicKey, error) {
	for _, c := range certs {
		if key, err := c.VerificationKey(sig); err == nil {
			return key, nil
		}
	}
	return nil, openpgp.ErrUnknownSigner
}
