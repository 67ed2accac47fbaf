package keys

import (
	"context"
	"fmt"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/membership"
)

// Role says what a member of a vault may do. Besides the four below it can be
// "none", after one admin made a member a reader while another made them a drop
// member. It is empty for a former member, and in a plain folder.
type Role string

// The roles.
const (
	RoleAdmin  Role = "admin"  // reads, writes and changes the members
	RoleWriter Role = "writer" // reads and writes
	RoleReader Role = "reader" // only reads
	RoleDrop   Role = "drop"   // only adds files
)

// ParseRole returns the role of this name.
func ParseRole(name string) (Role, error) {
	if _, ok := ledger.ParseRole(name); !ok {
		return "", fmt.Errorf("%q is not a role: choose admin, writer, reader or drop", name)
	}
	return Role(name), nil
}

// CheckRead fails with [ErrRole] if the user's role does not let them read files.
func (r *Roster) CheckRead() error {
	if snap, ok := r.view.(*membership.Snapshot); ok {
		return snap.CheckRead()
	}
	return nil
}

// CheckWrite fails with [ErrRole] if the user's role does not let them write files,
// and with [ErrNotMember] if a dispute has left them able only to read.
func (r *Roster) CheckWrite() error {
	if snap, ok := r.view.(*membership.Snapshot); ok {
		return snap.CheckWrite()
	}
	return nil
}

// AddedBy lists the members whom m added or promoted, those whom these added or
// promoted, and so on. It leaves out the user, and so the user's own choices.
func (r *Roster) AddedBy(m Member) []Member {
	if snap, ok := r.view.(*membership.Snapshot); ok {
		return membersOf(snap.AddedBy(m.Fingerprint))
	}
	return nil
}

// PlanRole is [Access.AddMember] with a role, which for a member replaces the one
// that they have. Since that may take rights away, the result is a plan like that
// for a removal. It refuses to demote the last admin.
//
// Committing the first role other than [RoleAdmin] raises [Roster.Format] to 2.
func (a *Access) PlanRole(ctx context.Context, who string, role Role) (*Removal, error) {
	if _, err := ParseRole(string(role)); err != nil {
		return nil, err
	}
	v, err := a.vault()
	if err != nil {
		return nil, err
	}
	rights, _ := ledger.ParseRole(string(role))
	return removalOf(v.PlanRole(ctx, who, rights))
}
