package ledger

import (
	"errors"
	"fmt"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
)

// Person is a member, or somebody who was or claims to be one.
type Person struct {
	Cert *cert.Cert // every version that counts, merged
	// Admission is the record that a member's authority rests on. It is nil for
	// somebody who is no member.
	Admission *Entry
	// Removal is the latest removal of a former member. It is nil for a member,
	// and for somebody who was only ever added by a void record.
	Removal   *Entry
	Delegates []*Delegate // oldest first, void ones included

	admitted *cert.Cert // the certificate in Admission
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

// Fingerprint spells a key's fingerprint as records do.
func Fingerprint(key *packet.PublicKey) string { return fmt.Sprintf("%X", key.Fingerprint) }

func (d *Delegate) issued(sig *packet.Signature) *packet.PublicKey {
	key, err := d.Cert.VerificationKey(sig)
	if err != nil {
		return nil
	}
	return key
}

// learn merges in the versions of p's certificate that e holds.
func (p *Person) learn(e *Entry) {
	for _, c := range []*cert.Cert{e.admits(p.Cert.Fingerprint()), e.updated} {
		if c == nil || c == p.Cert || c.Fingerprint() != p.Cert.Fingerprint() {
			continue
		}
		if merged, err := p.Cert.Merge(c); err == nil {
			p.Cert = merged
		}
	}
}

func (p *Person) takeDelegates(e *Entry) {
	for _, d := range e.delegates {
		if d.Owner == p.Cert.Fingerprint() {
			p.Delegates = append(p.Delegates, d)
		}
	}
}

// SigningKey returns the member's key or delegate that sig claims as its issuer,
// or [cert.ErrNotIssuer].
//
// A revocation that comes during a membership does not disown signatures: their
// dates prove nothing, so it would have to disown all that the key ever signed.
// A key that was revoked before the membership began never counts.
func (p *Person) SigningKey(sig *packet.Signature) (*packet.PublicKey, error) {
	key, err := p.Cert.VerificationKey(sig)
	if errors.Is(err, cert.ErrNotIssuer) {
		for _, d := range p.Delegates {
			if key := d.issued(sig); key != nil && p.MaySign(d) {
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

// MaySign reports whether d's signatures count as the member's. One from an
// earlier membership does only if the keys behind it are still in use.
func (p *Person) MaySign(d *Delegate) bool {
	if !d.Signs || p.revokedBeforeAdmission(d.Entry.signature) {
		return false
	}
	if d.Entry == p.Admission || d.Entry.Follows(p.Admission) {
		return true
	}
	key, _ := p.admitted.EncryptionKey(endOfTime)
	return key != nil && Fingerprint(key) == d.WrappedTo
}

// endOfTime is the last OpenPGP date. It keeps the clock out of what must come
// out alike on every machine.
var endOfTime = time.Unix(1<<32-1, 0)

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
