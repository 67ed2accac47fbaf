package vaultkeys

import (
	"strings"
	"time"

	"pgpfs/cmd/pgpfs/internal/cli"
	"pgpfs/keys"
)

// MemberJSON is a member as listings show it.
type MemberJSON struct {
	Fingerprint string     `json:"fingerprint"`
	UserID      string     `json:"user_id"`
	Expires     *time.Time `json:"expires"`
	Revoked     bool       `json:"revoked"`
	Self        bool       `json:"self"`
	Role        keys.Role  `json:"role"`
}

// MembersOf lists the members of a roster.
func MembersOf(r *keys.Roster) []MemberJSON {
	list := make([]MemberJSON, len(r.Members))
	for i, m := range r.Members {
		list[i] = MemberJSON{Fingerprint: m.Fingerprint, UserID: m.UserID, Revoked: m.Revoked, Self: m.Self, Role: m.Role}
		if !m.Expires.IsZero() {
			list[i].Expires = new(m.Expires.UTC())
		}
	}
	return list
}

func (m MemberJSON) remarks() string {
	var remarks []string
	if m.Self {
		remarks = append(remarks, "you")
	}
	switch {
	case m.Revoked:
		remarks = append(remarks, "revoked")
	case m.Expires == nil:
	case m.Expires.Before(time.Now()):
		remarks = append(remarks, "expired "+m.Expires.Format(time.DateOnly))
	default:
		remarks = append(remarks, "expires "+m.Expires.Format(time.DateOnly))
	}
	return strings.Join(remarks, ", ")
}

// MemberRows returns a table row for each member: fingerprint, user ID, remarks and role.
func MemberRows(indent string, members []MemberJSON) [][]string {
	rows := make([][]string, len(members))
	for i, m := range members {
		rows[i] = []string{indent + m.Fingerprint, m.UserID, m.remarks(), string(m.Role)}
	}
	return rows
}

// NoteMembers lists the members on stderr.
func NoteMembers(con *cli.Console, r *keys.Roster) {
	con.NoteTable(MemberRows("  ", MembersOf(r)))
}

// NoteFirstUse returns the callback that shows the members of the vault in dir
// when this machine first sees it.
func NoteFirstUse(con *cli.Console, dir string) func(*keys.Roster) {
	return func(r *keys.Roster) {
		con.Notef("First use of %s on this machine. From now on it is trusted to have these members:", dir)
		NoteMembers(con, r)
	}
}

// WarnOfExpiry prints the roster's warnings, such as that a key expires soon.
func WarnOfExpiry(con *cli.Console, r *keys.Roster) {
	for _, warning := range r.Warnings(time.Now()) {
		con.Warnf("%s", warning)
	}
}
