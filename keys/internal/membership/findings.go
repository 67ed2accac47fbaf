package membership

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/roster"
)

// Findings implements [roster.View].
func (snap *Snapshot) Findings(now time.Time) []roster.Finding {
	found := roster.KeyFindings(snap.keys, snap.dir, false, now)
	disputes := snap.state.Disputes()
	for _, e := range disputes {
		found = append(found, snap.disputeFinding(e))
	}
	if len(disputes) == 0 && len(snap.admins()) == 0 {
		found = append(found, snap.noAdminFinding())
	}
	if snap.waiting > 0 {
		found = append(found, roster.Finding{Detail: fmt.Sprintf(
			"the member list may be out of date: %d of the records in %s are half copied or follow one that has not arrived; let the sync finish",
			snap.waiting, logstore.LogPath(snap.dir))})
	}
	for _, warning := range snap.warnings {
		found = append(found, roster.Finding{Detail: warning})
	}
	return found
}

func (snap *Snapshot) command(verb string, args ...string) string {
	return roster.Command(verb, snap.dir, args...)
}

func (snap *Snapshot) disputeFinding(e *ledger.Entry) roster.Finding {
	author, target := snap.member(e.Author), snap.member(e.Target())
	what, undo, confirm := "removal", snap.command("member add", target.Fingerprint), snap.command("member remove", target.Fingerprint)
	detail := fmt.Sprintf("DISPUTE: %s removed %s while being removed, so both are out", author, target)
	if e.Remove == "" {
		what, undo, confirm = "demotion", undo+" --role admin", undo+" --role "+e.Assign.Role.String()
		detail = fmt.Sprintf("DISPUTE: %s made %s %s while losing their own rights, and both changes hold", author, target, withArticle(e.Assign.Role))
	} else if !snap.removed(e.Author) {
		detail = fmt.Sprintf("DISPUTE: %s removed %s while being demoted, and both changes hold", author, target)
	}
	if len(snap.admins()) > 0 {
		return roster.Finding{Detail: fmt.Sprintf("%s; an admin confirms that %s with '%s', or if it was wrong, runs", detail, what, confirm), Fix: undo, Damage: true}
	}
	left := "no admin is left"
	if len(snap.members) == 0 {
		left = "the vault is read-only"
	}
	return roster.Finding{
		Detail: fmt.Sprintf("%s and %s; if that %s was wrong, delete %s, and on every machine run", detail, left, what, logstore.RecordPath(e.ID)),
		Fix:    snap.command("trust"), Damage: true,
	}
}

// noAdminFinding is for admins who all stepped down without seeing each other do so.
func (snap *Snapshot) noAdminFinding() roster.Finding {
	detail := "no admin is left, so nobody can change the members"
	for _, e := range slices.Backward(snap.state.Entries) {
		if e.Target() == e.Author && snap.state.Verdict(e) == ledger.Effective && !snap.removed(e.Author) {
			detail += fmt.Sprintf("; to make %s one again, delete %s, and on every machine run", snap.member(e.Author), logstore.RecordPath(e.ID))
			return roster.Finding{Detail: detail, Fix: snap.command("trust"), Damage: true}
		}
	}
	return roster.Finding{Detail: detail, Damage: true}
}

// Check reports what is wrong or out of date in the vault's membership.
func (v *Vault) Check() []roster.Finding {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.refresh()
	snap, err := v.current, v.err
	found := snap.Findings(time.Now())
	if err != nil {
		return append(found, roster.Finding{Detail: fault.FirstLine(err), Fix: snap.command("fsck --repair"), Damage: true})
	}
	for _, e := range snap.state.Entries {
		if snap.state.Verdict(e) == ledger.Void && e.ChangesMembers() {
			found = append(found, roster.Finding{Detail: fmt.Sprintf("%s has no effect: it is a change by %s, who was being removed or demoted, was no admin, or was never properly added",
				logstore.RecordPath(e.ID), snap.member(e.Author))})
		}
	}
	if n := snap.state.Log.Skipped(); n > 0 {
		found = append(found, roster.Finding{
			Detail: fmt.Sprintf("%d more records have no effect, and were skipped; end their authors' access to the storage", n), Fix: snap.command("fsck --repair"),
		})
	}
	if snap.formatBehind {
		found = append(found, roster.Finding{
			Detail: fmt.Sprintf("%s/format names an earlier format than %d, which the records need", logstore.MetaName, snap.format), Fix: snap.command("fsck --repair"),
		})
	}
	if len(snap.members) == 0 {
		return found
	}
	byAdmin := ""
	if !snap.isAdmin() {
		byAdmin = "; only an admin can mend that"
	}
	if v.namesNeedSharing(snap) {
		found = append(found, roster.Finding{Detail: "a member lacks a name key, or a former member knows the newest" + byAdmin, Fix: snap.command("rekey"), Damage: true})
	}
	if slices.ContainsFunc(snap.keys, snap.lacksDelegate) {
		found = append(found, roster.Finding{Detail: "a member whose key is in GnuPG has no current delegate" + byAdmin, Fix: snap.command("rekey")})
	}
	if len(v.vouchingKeysSetAside(snap)) > 0 {
		found = append(found, roster.Finding{Detail: "the log lacks a key with which you vouched for files, so other machines refuse those", Fix: snap.command("rekey")})
	}
	return found
}

// notMember says that the user is no member, and how to become one. former is who
// they were, if anybody.
func (snap *Snapshot) notMember(former *ledger.Person, hasKey bool) error {
	lines := []string{"you are not a member of " + snap.dir}
	switch {
	case former == nil:
	case former.Removal == nil:
		lines[0] += ": you were added by a member who was being removed or was no admin"
	default:
		lines[0] += ": you were removed by " + snap.member(former.Removal.Author).String()
	}
	for _, removal := range snap.state.Disputes() {
		f := snap.disputeFinding(removal)
		lines = append(lines, f.Detail+": "+f.Fix)
	}
	if snap.waiting > 0 {
		lines = append(lines, "some membership records have not arrived in full; if you were just added, let the sync finish")
	}
	if admins := snap.admins(); len(admins) > 0 {
		if !hasKey {
			lines = append(lines, `make a key with "pgpfs key generate 'Name <mail>'", or use one from GnuPG with 'gpg --armor --export'`)
		}
		lines = append(lines, "to join, run 'pgpfs key export > me.asc' and send me.asc to one of the members:")
		for _, m := range admins {
			lines = append(lines, "  "+m.String())
		}
		lines = append(lines, "who then runs: pgpfs member add VAULT me.asc")
	}
	return fault.Explain(fault.ErrNotMember, "%s", strings.Join(lines, "\n"))
}
