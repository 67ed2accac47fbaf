package membership

import (
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/quote"
	"pgpfs/openpgp"
)

// A Snapshot is a vault's membership at one moment, as one user sees it. It is
// immutable, and implements [roster.View].
type Snapshot struct {
	roster.Owners

	dir           string // as the user named it
	self          string // the fingerprint that this user acts under
	state         *ledger.State
	withSetAside  *ledger.State // see setaside.go; usually nil
	allowUnsigned bool
	members       []roster.Member
	former        []roster.Member     // includes people whom a member added while being removed
	keys          []roster.MemberKeys // in the order of members
	authors       []*ledger.Person    // those whose signatures count
	recipients    []openpgp.Recipient // of files; name keys go to all of keys
	// partyToDispute says that a dispute has left no admin, and that the user goes on
	// reading the files of their own side.
	partyToDispute bool
	format         int
	formatBehind   bool // the format file names an earlier format
	nameKeys       [][]byte
	waiting        int      // records that have not arrived in full
	warnings       []string // what went wrong on this machine while reading the log
}

// Summary implements [roster.View].
func (snap *Snapshot) Summary() roster.Summary {
	return roster.Summary{
		VaultID: snap.state.VaultID(), HideNames: snap.state.First.HideNames, AllowUnsigned: snap.allowUnsigned,
		Members: snap.members, Former: snap.former, Format: snap.format,
	}
}

// HasUser reports whether one of the user's keys is a member.
func (snap *Snapshot) HasUser() bool { return snap.self != "" }

func newSnapshot(dir string, state *ledger.State, self string, known []*cert.Cert) *Snapshot {
	snap := &Snapshot{
		Owners: roster.Owners{}, dir: dir, self: self, state: state, format: state.Format(), allowUnsigned: state.First.AllowUnsigned,
	}
	possibleRevokers := certsOf(state.Members)
	for _, p := range state.Members {
		k := roster.ChooseKeys(p.Cert.WithRevokers(possibleRevokers), known)
		if k.Key != nil {
			if d := state.Recipient(p, ledger.Fingerprint(k.Key)); d != nil {
				k.Delegate = d.Cert
			}
		}
		snap.keys = append(snap.keys, k)
		m := roster.Describe(k.Cert, self)
		m.Role = p.Role.String()
		snap.members = append(snap.members, m)
		if p.Role.Has(ledger.MayRead) {
			snap.recipients = roster.AddRecipients(snap.recipients, k.Recipients()...)
		}
	}
	for _, p := range state.Former {
		snap.former = append(snap.former, roster.Describe(p.Cert, self))
	}
	snap.indexOwners()
	side := state.OwnSide(self)
	snap.partyToDispute = side != nil
	snap.authors = slices.DeleteFunc(slices.Concat(state.Members, side), func(p *ledger.Person) bool { return !p.Role.Has(ledger.MayWrite) })
	snap.recipients = slices.Clip(snap.recipients)
	return snap
}

// indexOwners decides whom each key belongs to. Anybody can bind another person's
// key to their own certificate for encryption, but a signing key must sign the
// binding back, so signing keys are assigned first. Within each round, members
// come before former members.
func (snap *Snapshot) indexOwners() {
	for _, signing := range []bool{true, false} {
		for _, m := range slices.Concat(snap.members, snap.former) {
			p := snap.state.Person(m.Fingerprint)
			snap.Add(m, p.Cert, signing)
			for _, d := range p.Delegates {
				if d.Signs || !signing {
					snap.Add(m, d.Cert, signing)
				}
			}
		}
	}
	for i, k := range snap.keys { // the keyring may know more subkeys than the log
		snap.Add(snap.members[i], k.Cert, false)
	}
}

// Recipients implements [roster.View]. They are the same in every directory.
func (snap *Snapshot) Recipients(string) ([]openpgp.Recipient, error) {
	switch {
	case len(snap.members) == 0:
		return nil, fault.Explain(fault.ErrNoRecipients, "%s has no members left, because they removed each other", snap.dir)
	case len(snap.recipients) == 0:
		return nil, fault.Explain(fault.ErrNoRecipients, "the key of every member of %s is revoked\n"+
			"add a new one with: pgpfs member add %s WHO", snap.dir, quote.Shell(snap.dir))
	}
	return snap.recipients, nil
}

// NameKeys implements [roster.View].
func (snap *Snapshot) NameKeys() [][]byte { return snap.nameKeys }

// member describes whoever has this fingerprint.
func (snap *Snapshot) member(fingerprint string) roster.Member {
	for _, m := range slices.Concat(snap.members, snap.former) {
		if m.Fingerprint == fingerprint {
			return m
		}
	}
	return roster.Member{Fingerprint: fingerprint}
}

// Verifier returns the key of the member who claims to have made sig.
func (snap *Snapshot) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	for _, p := range snap.authors {
		if key, err := p.SigningKey(sig); err == nil {
			return key, nil
		}
	}
	for _, p := range slices.Concat(snap.state.Members, snap.state.Former) {
		switch {
		case !p.Issued(sig):
		case p.Admission != nil && !p.Role.Has(ledger.MayWrite):
			return nil, fault.Explain(fault.ErrNotMember, "signed by %s, who is %s and may not write", p.Cert, withArticle(p.Role))
		case p.Admission != nil:
			return nil, fault.Explain(fault.ErrNotMember, "signed by a revoked or unfit key of %s", p.Cert)
		case p.Removal != nil:
			return nil, fault.Explain(fault.ErrNotMember, "signed by %s, who has been removed from the vault", p.Cert)
		default:
			return nil, fault.Explain(fault.ErrNotMember, "signed by %s, who was added by a member who was being removed or was no admin", p.Cert)
		}
	}
	return nil, openpgp.ErrUnknownSigner
}

// outdated reports whether an expiry has changed the choice of a member's subkey.
func (snap *Snapshot) outdated(now time.Time) bool {
	return slices.ContainsFunc(snap.keys, func(k roster.MemberKeys) bool {
		key, _ := k.Cert.EncryptionKey(now)
		return key != k.Key
	})
}

// equal reports whether two snapshots of one vault say the same.
func (snap *Snapshot) equal(other *Snapshot) bool {
	return snap.waiting == other.waiting && snap.formatBehind == other.formatBehind && snap.state.Log.Skipped() == other.state.Log.Skipped() &&
		len(snap.authors) == len(other.authors) && slices.Equal(snap.warnings, other.warnings) && slices.Equal(snap.members, other.members) &&
		slices.EqualFunc(snap.state.Entries, other.state.Entries, func(a, b *ledger.Entry) bool { return a.ID == b.ID }) &&
		slices.EqualFunc(snap.recipients, other.recipients, func(a, b openpgp.Recipient) bool { return a.Key.KeyId == b.Key.KeyId }) &&
		slices.EqualFunc(snap.nameKeys, other.nameKeys, slices.Equal)
}

// removed reports whether somebody whom the log knows is not a member.
func (snap *Snapshot) removed(fingerprint string) bool { return snap.state.Member(fingerprint) == nil }

// ownKeys returns the user's keys, or the zero value if they are not a member.
func (snap *Snapshot) ownKeys() roster.MemberKeys {
	if i := slices.IndexFunc(snap.members, func(m roster.Member) bool { return m.Self }); i >= 0 {
		return snap.keys[i]
	}
	return roster.MemberKeys{}
}
