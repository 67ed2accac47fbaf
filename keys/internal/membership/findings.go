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
	for _, removal := range snap.state.Disputes() {
		found = append(found, snap.disputeFinding(removal))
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

func (snap *Snapshot) disputeFinding(removal *ledger.Entry) roster.Finding {
	author, target := snap.member(removal.Author), snap.member(removal.Remove)
	detail := fmt.Sprintf("DISPUTE: %s removed %s while being removed, so both are out", author, target)
	if len(snap.members) > 0 {
		return roster.Finding{Detail: detail + "; if that removal was wrong, a member runs", Fix: snap.command("member add", target.Fingerprint), Damage: true}
	}
	return roster.Finding{
		Detail: fmt.Sprintf("%s and the vault is read-only; if that removal was wrong, delete %s, and on every machine run", detail, logstore.RecordPath(removal.ID)),
		Fix:    snap.command("trust"), Damage: true,
	}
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
			found = append(found, roster.Finding{Detail: fmt.Sprintf("%s has no effect: it is a change by %s, who was being removed or was never properly added",
				logstore.RecordPath(e.ID), snap.member(e.Author))})
		}
	}
	if len(snap.members) == 0 {
		return found
	}
	if v.namesNeedSharing(snap) {
		found = append(found, roster.Finding{Detail: "a member lacks a name key, or a former member knows the newest", Fix: snap.command("rekey"), Damage: true})
	}
	if slices.ContainsFunc(snap.keys, snap.lacksDelegate) {
		found = append(found, roster.Finding{Detail: "a member whose key is in GnuPG has no current delegate", Fix: snap.command("rekey")})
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
		lines[0] += ": you were added by a member who was being removed"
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
	if len(snap.members) > 0 {
		if !hasKey {
			lines = append(lines, `make a key with "pgpfs key generate 'Name <mail>'", or use one from GnuPG with 'gpg --armor --export'`)
		}
		lines = append(lines, "to join, run 'pgpfs key export > me.asc' and send me.asc to one of the members:")
		for _, m := range snap.members {
			lines = append(lines, "  "+m.String())
		}
		lines = append(lines, "who then runs: pgpfs member add VAULT me.asc")
	}
	return fault.Explain(fault.ErrNotMember, "%s", strings.Join(lines, "\n"))
}
