package ledger

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
)

// authenticate completes a linked entry from its record, and checks that it is
// authentic. All of its ancestors must be in l.
func (l *Log) authenticate(e *Entry, r *Record) error {
	e.Record = r
	// Certificates are costly to parse, so they wait for the signature, except in
	// the first record, which vouches for itself.
	steps := []func(*Entry) error{l.checkSignature, (*Entry).parseCertificates}
	switch first := e.admission == nil; {
	case first && r.Update != nil:
		return errCannotStart
	case !first && (r.HideNames || r.AllowUnsigned):
		return errors.New("it changes the vault's settings")
	case r.Remove != "" && len(r.Add) > 0:
		return errBadRemoval
	case first:
		slices.Reverse(steps)
	}
	for _, step := range append(steps, l.checkSubjects, l.parseDelegates) {
		if err := step(e); err != nil {
			return err
		}
	}
	return nil
}

func (l *Log) checkSignature(e *Entry) (err error) {
	if e.signature, err = parseSignature(e.Signature); err != nil {
		return err
	}
	key, err := l.authorKey(e)
	if err != nil {
		return errNoMember
	}
	if err := verify(key, e.signature, e.SignedText()); err != nil {
		return err
	}
	if e.grant != nil {
		if _, ok := e.grant.roleFor(e.Author); !ok {
			return errNoGrant
		}
	}
	return nil
}

// authorKey returns the key that e's signature names, if e's ancestors show it
// to be its author's.
func (l *Log) authorKey(e *Entry) (*packet.PublicKey, error) {
	admission := e.authorAdmission()
	author := &Person{Admission: admission, admitted: admission.admits(e.Author)}
	if author.admitted == nil {
		return nil, errNoMember
	}
	// Later records only add keys, so there is usually no need to look at them.
	author.Cert = author.admitted
	if key, err := author.SigningKey(e.signature); err == nil {
		return key, nil
	}
	for _, earlier := range l.entries {
		if e.Follows(earlier) {
			author.mergeCertificates(e.Author, earlier)
			for _, d := range earlier.delegates {
				if d.Owner == e.Author && author.MaySignRecords(d) {
					author.signers = append(author.signers, d)
				}
			}
		}
	}
	return author.SigningKey(e.signature)
}

func (e *Entry) parseCertificates() error {
	for _, data := range e.Add {
		c, err := parseCertificate(data)
		if err != nil {
			return err
		}
		e.added = append(e.added, addition{c.Fingerprint(), c})
	}
	if e.Update == nil {
		return nil
	}
	var err error
	if e.updated, err = parseCertificate(e.Update); err != nil {
		return err
	}
	e.needsAdmin = e.needsAdmin || e.updated.Fingerprint() != e.Author
	return nil
}

func parseCertificate(data []byte) (*cert.Cert, error) {
	c, err := cert.ParseLogged(data)
	if err != nil {
		return nil, fmt.Errorf("it holds a bad certificate: %w", err)
	}
	return c.Public(), nil
}

// checkSubjects refuses a record about somebody its author cannot have known as
// a member. Otherwise a fork from long ago could remove those who joined since.
func (l *Log) checkSubjects(e *Entry) error {
	var subjects []string
	if e.Remove != "" {
		subjects = append(subjects, e.Remove)
	}
	if e.Assign != nil {
		subjects = append(subjects, e.Assign.Member)
	}
	if e.updated != nil {
		subjects = append(subjects, e.updated.Fingerprint())
	}
	for _, d := range e.Delegates {
		subjects = append(subjects, d.Owner)
	}
	for _, who := range subjects {
		known := func(earlier *Entry) bool { return earlier.admits(who) != nil && e.Follows(earlier) }
		if e.admits(who) == nil && !slices.ContainsFunc(l.entries, known) {
			return fmt.Errorf("it is about %s, who had never been a member", who)
		}
	}
	return nil
}

func (l *Log) parseDelegates(e *Entry) error {
	if len(e.Delegates) == 0 {
		return nil
	}
	// A delegate cannot pass on the right to sign: only the member's own key grants it.
	byDelegate := slices.ContainsFunc(l.entries, func(earlier *Entry) bool {
		return e.Follows(earlier) && slices.ContainsFunc(earlier.delegates, func(d *Delegate) bool {
			return d.Signs && d.Owner == e.Author && d.issued(e.signature) != nil
		})
	})
	for _, d := range e.Delegates {
		c, err := parseCertificate(d.Certificate)
		if err != nil {
			return err
		}
		if c.UserID() != DelegateUserID(d.Owner) {
			return errors.New("it holds a delegate that does not name its owner")
		}
		e.delegates = append(e.delegates, &Delegate{Delegation: d, Cert: c, Entry: e, Signs: d.Owner == e.Author && !byDelegate})
	}
	return nil
}
