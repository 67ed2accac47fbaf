package keys

import (
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/text"
	"pgpfs/openpgp"
)

// A Roster is a vault's members and settings at one moment. It is shared between
// goroutines, so neither it nor a slice that it returns may be changed.
type Roster struct {
	VaultID   [16]byte
	HideNames bool
	// AllowUnsigned says that the vault, or the way it was opened, accepts files
	// that no member signed.
	AllowUnsigned bool
	// Plain says that this is a plain folder, whose members are the recipients
	// in its .gpg-id files.
	Plain bool
	// Former includes people whom a member added while being removed.
	Members, Former []Member

	dir        string        // as the user named it
	self       string        // the fingerprint that this user acts under
	state      *ledger.State // nil for a plain folder
	folder     *plainFolder  // nil for a vault
	seats      []seat        // in the order of Members
	authors    []*ledger.Person
	recipients []openpgp.Recipient
	owners     map[uint64]Member
	nameKeys   [][]byte
	waiting    int      // records that have not arrived in full
	troubles   []string // what went wrong on this machine while reading the log
}

// A Member is somebody whom a vault's files are, or were, encrypted to.
type Member struct {
	Fingerprint string
	UserID      string    // other people's bytes: escape them before printing
	Expires     time.Time // zero for never
	Revoked     bool
	Self        bool // the user acts under this key

	removed bool
}

// String names the member in a message.
func (m Member) String() string {
	if m.UserID == "" {
		return m.Fingerprint
	}
	return fmt.Sprintf("%s (%s)", text.Printable(m.UserID), m.Fingerprint)
}

func describeMember(c *cert.Cert, self string) Member {
	return Member{Fingerprint: c.Fingerprint(), UserID: c.UserID(), Expires: c.Expires(), Revoked: c.Revoked(), Self: c.Fingerprint() == self}
}

// A seat says how a member is encrypted to.
type seat struct {
	cert     *cert.Cert
	key      *packet.PublicKey // nil if it is revoked or there is none
	delegate *cert.Cert        // may be nil
	// behind says that this user's keyring has a revocation which the log lacks.
	behind bool
}

func (s seat) recipients() []openpgp.Recipient {
	if s.key == nil {
		return nil
	}
	to := []openpgp.Recipient{{Key: s.key, SEIPDv2: s.cert.SEIPDv2()}}
	if s.delegate != nil {
		if key, _ := s.delegate.EncryptionKey(time.Now()); key != nil {
			to = append(to, openpgp.Recipient{Key: key, SEIPDv2: s.cert.SEIPDv2()})
		}
	}
	return to
}

// newSeat goes by the log's copy of a certificate, so that all members choose the
// same keys, unless a copy in known revokes that choice.
func newSeat(c *cert.Cert, known []*cert.Cert) seat {
	s := seat{cert: c}
	s.key, _ = c.EncryptionKey(time.Now())
	if fuller := withKnown(c, known).Public(); s.key != nil && (fuller.Revoked() || fuller.KeyRevoked(s.key)) {
		s = newSeat(fuller, nil)
		s.behind = true
	}
	return s
}

func newRoster(dir string, state *ledger.State, self string, known []*cert.Cert) *Roster {
	r := &Roster{
		VaultID: state.VaultID(), HideNames: state.First.HideNames, AllowUnsigned: state.First.AllowUnsigned,
		dir: dir, self: self, state: state, authors: state.Members, owners: map[uint64]Member{},
	}
	for _, p := range state.Members {
		s := newSeat(p.Cert, known)
		if s.key != nil {
			if d := state.Recipient(p, ledger.Fingerprint(s.key)); d != nil {
				s.delegate = d.Cert
			}
		}
		r.seats = append(r.seats, s)
		r.Members = append(r.Members, describeMember(s.cert, self))
		r.recipients = addRecipients(r.recipients, s.recipients()...)
	}
	for _, p := range state.Former {
		m := describeMember(p.Cert, self)
		m.removed = true
		r.Former = append(r.Former, m)
	}
	r.noteOwners()
	if side := ownSide(state, self); side != nil {
		r.authors = side.Members
	}
	r.recipients = slices.Clip(r.recipients)
	return r
}

// ownSide keeps a vault readable when a dispute has left it with no members: each
// party goes on reading the files of those it had kept. It returns nil otherwise.
func ownSide(state *ledger.State, self string) *ledger.State {
	if len(state.Members) > 0 {
		return nil
	}
	for _, removal := range slices.Backward(state.Disputes()) {
		side := state.Log.Past(func(e *ledger.Entry) bool { return e == removal }).Resolve()
		if side.Member(self) != nil {
			return side
		}
	}
	return nil
}

func addRecipients(to []openpgp.Recipient, more ...openpgp.Recipient) []openpgp.Recipient {
	for _, m := range more {
		if !slices.ContainsFunc(to, func(have openpgp.Recipient) bool { return slices.Equal(have.Key.Fingerprint, m.Key.Fingerprint) }) {
			to = append(to, m)
		}
	}
	return to
}

// noteOwners settles whose each key is. Anybody can bind another person's key to
// their certificate for encryption, but a signing key has to agree, so those
// claims come first. Among equals, members come before former members.
func (r *Roster) noteOwners() {
	for _, signing := range []bool{true, false} {
		for _, m := range slices.Concat(r.Members, r.Former) {
			p := r.state.Person(m.Fingerprint)
			r.noteOwner(m, p.Cert, signing)
			for _, d := range p.Delegates {
				if d.Signs || !signing {
					r.noteOwner(m, d.Cert, signing)
				}
			}
		}
	}
	for i, s := range r.seats { // the keyring may know more subkeys than the log
		r.noteOwner(r.Members[i], s.cert, false)
	}
}

func (r *Roster) noteOwner(m Member, c *cert.Cert, onlySigning bool) {
	for _, key := range c.Keys() {
		if signs, _ := c.VerificationKey(claimBy(key)); onlySigning && signs == nil {
			continue
		}
		if _, taken := r.owners[key.KeyId]; !taken {
			r.owners[key.KeyId] = m
		}
	}
}

// claimBy returns what a signature made now by key would say about its issuer.
func claimBy(key *packet.PublicKey) *packet.Signature {
	return &packet.Signature{Version: key.Version, IssuerKeyId: &key.KeyId, IssuerFingerprint: key.Fingerprint, CreationTime: time.Now()}
}

// Recipients returns the keys to encrypt a file in dir to; dir is a stored,
// slash-separated path and matters only in a plain folder. An expired member is
// included and a revoked one is not; see [Roster.Warnings]. A member whose key is
// in GnuPG has two. With [ErrNoRecipients] the directory is read-only.
func (r *Roster) Recipients(dir string) ([]openpgp.Recipient, error) {
	switch {
	case r.Plain:
		return r.folder.recipients(dir)
	case len(r.Members) == 0:
		return nil, explain(ErrNoRecipients, "%s has no members left, because they removed each other", r.dir)
	case len(r.recipients) == 0:
		return nil, explain(ErrNoRecipients, "the key of every member of %s is revoked\n"+
			"add a new one with: pgpfs member add %s WHO", r.dir, shellWord(r.dir))
	}
	return r.recipients, nil
}

// Owner returns the member or former member whom a key, subkey or delegate belongs to.
func (r *Roster) Owner(keyID uint64) (Member, bool) {
	m, ok := r.owners[keyID]
	return m, ok
}

// NameKeys returns the 64-byte AES-SIV keys that hide names, starting with the
// one for new names. It returns nil if names are visible.
func (r *Roster) NameKeys() [][]byte { return r.nameKeys }

// member describes whoever has this fingerprint.
func (r *Roster) member(fingerprint string) Member {
	for _, m := range slices.Concat(r.Members, r.Former) {
		if m.Fingerprint == fingerprint {
			return m
		}
	}
	return Member{Fingerprint: fingerprint}
}

// verifier returns the key of the member who claims to have made sig.
func (r *Roster) verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	if r.Plain {
		for _, s := range r.seats {
			if key, err := s.cert.VerificationKey(sig); err == nil {
				return key, nil
			}
		}
		return nil, openpgp.ErrUnknownSigner
	}
	for _, p := range r.authors {
		if key, err := p.SigningKey(sig); err == nil {
			return key, nil
		}
	}
	for _, p := range slices.Concat(r.state.Members, r.state.Former) {
		switch {
		case !p.Issued(sig):
		case p.Admission != nil:
			return nil, explain(ErrNotMember, "signed by a revoked or unfit key of %s", p.Cert)
		case p.Removal != nil:
			return nil, explain(ErrNotMember, "signed by %s, who has been removed from the vault", p.Cert)
		default:
			return nil, explain(ErrNotMember, "signed by %s, who was added by a member who was being removed", p.Cert)
		}
	}
	return nil, openpgp.ErrUnknownSigner
}

// outdated reports whether an expiry has changed the choice of a member's subkey.
func (r *Roster) outdated(now time.Time) bool {
	return slices.ContainsFunc(r.seats, func(s seat) bool {
		key, _ := s.cert.EncryptionKey(now)
		return key != s.key
	})
}

// equal reports whether two rosters of one vault say the same.
func (r *Roster) equal(other *Roster) bool {
	return r.waiting == other.waiting && slices.Equal(r.troubles, other.troubles) && slices.Equal(r.Members, other.Members) &&
		slices.EqualFunc(r.state.Entries, other.state.Entries, func(a, b *ledger.Entry) bool { return a.ID == b.ID }) &&
		slices.EqualFunc(r.recipients, other.recipients, func(a, b openpgp.Recipient) bool { return a.Key.KeyId == b.Key.KeyId }) &&
		slices.EqualFunc(r.nameKeys, other.nameKeys, slices.Equal)
}
