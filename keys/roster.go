package keys

import (
	"time"

	"pgpfs/keys/internal/roster"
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
	// Format is the vault format that the signed records need, or 0 without a log.
	Format int

	view roster.View
}

func newRoster(view roster.View) *Roster {
	s := view.Summary()
	return &Roster{
		VaultID: s.VaultID, HideNames: s.HideNames, AllowUnsigned: s.AllowUnsigned, Plain: s.Plain,
		Members: membersOf(s.Members), Former: membersOf(s.Former), Format: s.Format, view: view,
	}
}

// A Member is somebody who has, or had, a role in a vault.
type Member struct {
	Fingerprint string
	UserID      string    // other people's bytes: escape them before printing
	Expires     time.Time // zero for never
	Revoked     bool
	Self        bool // the user acts under this key
	Role        Role
}

func memberOf(m roster.Member) Member {
	return Member{Fingerprint: m.Fingerprint, UserID: m.UserID, Expires: m.Expires, Revoked: m.Revoked, Self: m.Self, Role: Role(m.Role)}
}

func membersOf(from []roster.Member) (to []Member) {
	for _, m := range from {
		to = append(to, memberOf(m))
	}
	return to
}

// String names the member in a message.
func (m Member) String() string {
	return roster.Member{Fingerprint: m.Fingerprint, UserID: m.UserID}.String()
}

// A Finding is something wrong or out of date in a vault's membership.
type Finding struct {
	Detail string
	Fix    string // the command that mends it, if there is one
	// Damage is false for what only calls for attention.
	Damage bool
}

// Recipients returns the keys to encrypt a file in dir to; dir is a stored,
// slash-separated path and matters only in a plain folder. An expired member is
// included, and a revoked one or a drop member is not; see [Roster.Warnings]. A member whose key is
// in GnuPG has two. With [ErrNoRecipients] the directory is read-only.
func (r *Roster) Recipients(dir string) ([]openpgp.Recipient, error) { return r.view.Recipients(dir) }

// Owner returns the member or former member whom a key, subkey or delegate belongs to.
func (r *Roster) Owner(keyID uint64) (Member, bool) {
	m, ok := r.view.Owner(keyID)
	return memberOf(m), ok
}

// NameKeys returns the 64-byte AES-SIV keys that hide names, starting with the
// one for new names. It returns nil if names are visible.
func (r *Roster) NameKeys() [][]byte { return r.view.NameKeys() }

// Warnings returns one line for each thing that users should hear about: a
// member's key that is expiring, expired or revoked, a dispute, records that are
// still on their way. Each line says what to do.
func (r *Roster) Warnings(now time.Time) []string {
	var lines []string
	for _, f := range r.view.Findings(now) {
		if f.Fix != "" {
			f.Detail += ": " + f.Fix
		}
		lines = append(lines, f.Detail)
	}
	return lines
}
