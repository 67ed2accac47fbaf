package ledger

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
)

// Person is a member, or somebody who was or claims to be one.
type Person struct {
	Cert *cert.Cert // every version that counts, merged
	// Admission is the record that added a member. It is nil for
	// somebody who is no member.
	Admission *Entry
	Role      Role // none for somebody who is no member
	// Grant is the record that made a member an admin. It is nil for anybody else.
	Grant *Entry
	// Removal is the latest removal of a former member. It is nil for a member,
	// and for somebody who was only ever added by a void record.
	Removal   *Entry
	Delegates []*Delegate // oldest first, void ones included

	admitted *cert.Cert  // the certificate in Admission
	grants   []*Entry    // the effective records that add them or give them a role
	signers  []*Delegate // those whose signatures count
}

// Delegate is a software key that stands in for a member's own.
type Delegate struct {
	Delegation
	Cert  *cert.Cert
	Entry *Entry
	// Signs says that the member's own key bound this delegate, so that it may sign
	// for them. One that another member made is known to its maker and only decrypts.
	Signs bool
}

// Decrypts reports whether files can be encrypted to the delegate. One that was
// made only to vouch for files has no subkey for that.
func (d *Delegate) Decrypts() bool { return len(d.Cert.Keys()) > 1 }

// DelegateUserID returns the user ID with which a delegate names its owner.
// Without that, a member could claim somebody else's key as their delegate.
func DelegateUserID(owner string) string { return "pgpfs delegate of " + owner }

// Fingerprint returns a key's fingerprint in the form that records use.
func Fingerprint(key *packet.PublicKey) string { return fmt.Sprintf("%X", key.Fingerprint) }

func (d *Delegate) issued(sig *packet.Signature) *packet.PublicKey {
	key, err := d.Cert.VerificationKey(sig)
	if err != nil {
		return nil
	}
	return key
}

// mergeCertificates merges in the versions of p's certificate that e holds.
func (p *Person) mergeCertificates(fingerprint string, e *Entry) {
	for _, c := range []*cert.Cert{e.admits(fingerprint), e.updated} {
		if c == nil || c == p.Cert {
			continue
		}
		if merged, err := p.Cert.Merge(c); err == nil { // else it is somebody else's
			p.Cert = merged
		}
	}
}

// SigningKey returns the member's key or delegate that sig claims as its issuer,
// or [cert.ErrNotIssuer].
//
// A key that is revoked during a membership still counts. The date on a signature
// proves nothing, so the only alternative is to refuse all that the key ever signed.
// For the same reason a key still counts after it has lost its signing flag.
// A key that was revoked before the membership began never counts.
func (p *Person) SigningKey(sig *packet.Signature) (*packet.PublicKey, error) {
	key, err := p.Cert.VerificationKey(sig)
	if errors.Is(err, cert.ErrNotIssuer) {
		for _, d := range p.signers {
			if key := d.issued(sig); key != nil {
				return key, nil
			}
		}
	}
	if key == nil {
		return nil, err
	}
	if p.revokedBeforeAdmission(sig) {
		return nil, cert.ErrRevoked
	}
	return key, nil
}

// MaySign reports whether d's signatures on files count as the member's.
func (p *Person) MaySign(d *Delegate) bool { return slices.Contains(p.signers, d) }

// MaySignRecords reports whether d can sign records for the member. One from an
// earlier membership cannot.
func (p *Person) MaySignRecords(d *Delegate) bool {
	return d.Signs && d.Entry.authorAdmission() == p.Admission
}

func (p *Person) revokedBeforeAdmission(sig *packet.Signature) bool {
	_, err := p.admitted.VerificationKey(sig)
	return errors.Is(err, cert.ErrRevoked)
}

// Issued reports whether sig claims one of p's keys or delegates as its issuer.
func (p *Person) Issued(sig *packet.Signature) bool {
	if _, err := p.Cert.VerificationKey(sig); !errors.Is(err, cert.ErrNotIssuer) {
		return true
	}
	for _, d := range p.Delegates {
		if d.Signs && d.issued(sig) != nil {
			return true
		}
	}
	return false
}
