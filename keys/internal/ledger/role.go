package ledger

import "slices"

// Role is a set of rights. The zero Role has none. No record gives it, but it is
// what is left when one admin makes somebody a reader while another makes them a
// drop member.
type Role uint8

// The rights.
const (
	MayRead   Role = 1 << iota // files are encrypted to the member
	MayWrite                   // files that the member signed are served
	MayManage                  // the member changes the members
)

// The roles that a record can give.
const (
	Admin  = MayRead | MayWrite | MayManage
	Writer = MayRead | MayWrite
	Reader = MayRead
	Drop   = MayWrite
)

var roleNames = map[Role]string{Admin: "admin", Writer: "writer", Reader: "reader", Drop: "drop"}

// Has reports whether r includes all of rights.
func (r Role) Has(rights Role) bool { return r&rights == rights }

func (r Role) String() string {
	if name, ok := roleNames[r]; ok {
		return name
	}
	return "none"
}

// ParseRole reads the name of a role that a record can give.
func ParseRole(name string) (Role, bool) {
	for role, its := range roleNames {
		if its == name {
			return role, true
		}
	}
	return 0, false
}

// Assignment gives a member a role. Somebody who is added without one is an admin.
type Assignment struct {
	Member string // fingerprint
	Role   Role
}

// Target returns the fingerprint of whom the record removes or demotes, or "".
// Every role but admin counts as a demotion, whatever the member was before.
func (r *Record) Target() string {
	if r.Assign != nil && r.Assign.Role != Admin {
		return r.Assign.Member
	}
	return r.Remove
}

// assigns reports whether the record has a role line for this member.
func (r *Record) assigns(fingerprint string) bool {
	return r.Assign != nil && r.Assign.Member == fingerprint
}

// roleFor returns the role that e gives somebody by name or by adding them.
func (e *Entry) roleFor(fingerprint string) (_ Role, ok bool) {
	if e.assigns(fingerprint) {
		return e.Assign.Role, true
	}
	return Admin, e.admits(fingerprint) != nil
}

// exceedsRole reports whether only an admin may write e, and the record that it
// rests on gives its author a lesser role.
func (e *Entry) exceedsRole() bool {
	return e.needsAdmin && e.grant != nil && e.grant.assigns(e.Author) && e.grant.Assign.Role != Admin
}

// setRole works out a member's role. They have a right if an effective record
// gave it, and that record had seen every demotion that withholds it. So of
// concurrent changes, each takes away what it meant to.
func (s *State) setRole(p *Person) {
	fingerprint := p.Cert.Fingerprint()
	for _, grant := range p.grants {
		rights, _ := grant.roleFor(fingerprint)
		for _, demotion := range s.resolver.against[fingerprint] {
			if demotion.Assign != nil && s.resolver.ends(demotion, grant) {
				rights &= demotion.Assign.Role
			}
		}
		if p.Role |= rights; rights == Admin && (p.Grant == nil || grant == p.Admission) {
			p.Grant = grant
		}
	}
}

// roleBefore returns the role that p had been given last when e was written.
func (p *Person) roleBefore(e *Entry) Role {
	for _, grant := range slices.Backward(p.grants) {
		if e.Follows(grant) {
			role, _ := grant.roleFor(p.Cert.Fingerprint())
			return role
		}
	}
	return 0
}
