package membership

// Roles are enforced by the other members: they encrypt only to those who may
// read, serve only the files of those who may write (both in snapshot.go), and
// void the records that exceed a role (package ledger). The checks here only keep
// the user from work that everybody else would refuse.

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/roster"
)

// roleOf returns no rights for somebody who is not a member.
func (snap *Snapshot) roleOf(fingerprint string) ledger.Role {
	if p := snap.state.Member(fingerprint); p != nil {
		return p.Role
	}
	return 0
}

func (snap *Snapshot) isAdmin() bool { return snap.roleOf(snap.self) == ledger.Admin }

func (snap *Snapshot) admins() []roster.Member {
	return slices.DeleteFunc(slices.Clone(snap.members), func(m roster.Member) bool { return snap.roleOf(m.Fingerprint) != ledger.Admin })
}

// byRights orders roles from the most useful to the least.
func byRights(a, b ledger.Role) int {
	order := []ledger.Role{ledger.Admin, ledger.Writer, ledger.Reader, ledger.Drop, 0}
	return cmp.Compare(slices.Index(order, a), slices.Index(order, b))
}

// withArticle names a role in a sentence.
func withArticle(role ledger.Role) string {
	switch role {
	case ledger.Admin:
		return "an admin"
	case ledger.Drop:
		return "a drop member"
	case ledger.Reader, ledger.Writer:
		return "a " + role.String()
	}
	return "a member without a role"
}

// CheckRead refuses a member whose role does not let them read.
func (snap *Snapshot) CheckRead() error {
	if snap.partyToDispute || !snap.lacks(ledger.MayRead) {
		return nil
	}
	if !snap.lacks(ledger.MayWrite) {
		return snap.roleError("cannot read its files", "to add files, run: "+snap.command("import", "SRC"))
	}
	return snap.roleError("cannot read its files")
}

// CheckWrite refuses a member whose role does not let them write, and somebody
// whom a dispute has left only with reading.
func (snap *Snapshot) CheckWrite() error {
	switch {
	case snap.lacks(ledger.MayWrite):
		return snap.roleError("cannot change it")
	case snap.partyToDispute && snap.removed(snap.self) && len(snap.members) > 0:
		return fault.Explain(fault.ErrNotMember, "a dispute has removed you from %s", snap.dir)
	}
	return nil
}

func (snap *Snapshot) checkAdmin() error {
	if snap.lacks(ledger.MayManage) {
		return snap.roleError("only an admin can change its members")
	}
	return nil
}

// lacks reports whether the user is a member without this right.
func (snap *Snapshot) lacks(right ledger.Role) bool {
	p := snap.state.Member(snap.self)
	return p != nil && !p.Role.Has(right)
}

func (snap *Snapshot) roleError(consequence string, advice ...string) error {
	lines := append([]string{fmt.Sprintf("you are %s of %s, and %s", withArticle(snap.roleOf(snap.self)), snap.dir, consequence)}, advice...)
	for _, admin := range snap.admins() {
		lines = append(lines, "an admin to ask: "+admin.String())
	}
	return fault.Explain(fault.ErrRole, "%s", strings.Join(lines, "\n"))
}

// AddedBy lists the members, besides the user, who owe their membership or their
// role to somebody, directly or not.
func (snap *Snapshot) AddedBy(fingerprint string) (added []roster.Member) {
	for _, p := range snap.state.AddedBy(fingerprint, snap.self) {
		added = append(added, snap.member(p.Cert.Fingerprint()))
	}
	return added
}

// PlanRole is [Vault.AddMember] with a role, and stops short of storing the record.
func (v *Vault) PlanRole(ctx context.Context, who string, role ledger.Role) (*Plan, error) {
	c, resolveErr := v.keyring.Resolve(ctx, who)
	v.mu.Lock()
	defer v.mu.Unlock()
	if err := v.prepareChange(ctx); err != nil {
		return nil, err
	}
	snap := v.current
	c, record, err := snap.certificateRecord(who, c, resolveErr)
	if err != nil {
		return nil, err
	}
	fingerprint := c.Fingerprint()
	joins, before := snap.removed(fingerprint), snap.roleOf(fingerprint)
	// An admin joins without a role line, so that a vault of admins keeps format 1.
	// A dispute is settled by giving the role again, even if it is the same.
	if joins && role != ledger.Admin || !joins && (role != before || snap.isAdmin() && snap.state.Unconfirmed(fingerprint)) {
		if err := snap.checkAssignment(fingerprint, role); err != nil {
			return nil, err
		}
		record.Assign = &ledger.Assignment{Member: fingerprint, Role: role}
	}
	plan := &Plan{Member: snap.member(fingerprint), Next: snap, Done: true, vault: v}
	if record.ChangesMembers() {
		lost := before &^ role
		plan.Vouch, plan.Reencrypt = lost.Has(ledger.MayWrite), lost.Has(ledger.MayRead)
		if err := plan.prepare(record); err != nil {
			return nil, err
		}
		plan.Member = plan.Next.member(fingerprint)
	}
	return plan, v.checkReadable(ctx, plan.Next)
}

// checkAssignment refuses a change of role that the user may not make.
func (snap *Snapshot) checkAssignment(fingerprint string, role ledger.Role) error {
	if err := snap.checkAdmin(); err != nil || fingerprint != snap.self || role == ledger.Admin {
		return err
	}
	// Nobody else can be the last admin, since the user is one.
	if !slices.ContainsFunc(snap.admins(), func(m roster.Member) bool { return !m.Self && !m.Revoked }) {
		return fmt.Errorf("you are the last admin of %s, and without one nobody could change its members\n"+
			"first run: %s", snap.dir, snap.command("member add", "WHO", "--role admin"))
	}
	if role != ledger.Writer {
		return fmt.Errorf("you cannot make yourself %s, since the files must then be rewritten by somebody who can\n"+
			"ask another admin to run: %s", withArticle(role), snap.command("member add", fingerprint, "--role", role.String()))
	}
	return nil
}
