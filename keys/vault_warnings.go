package keys

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
)

// expiryNotice is how long before a key expires the warnings begin.
const expiryNotice = 30 * 24 * time.Hour

// A Finding is something wrong or out of date in a vault's membership.
type Finding struct {
	Detail string
	Fix    string // the command that mends it, if there is one
	// Damage is false for what only calls for attention.
	Damage bool
}

// Warnings returns one line for each thing that users should hear about: a
// member's key that is expiring, expired or revoked, a dispute, records that are
// still on their way. Each line says what to do.
func (r *Roster) Warnings(now time.Time) []string {
	var lines []string
	for _, f := range r.findings(now) {
		if f.Fix != "" {
			f.Detail += ": " + f.Fix
		}
		lines = append(lines, f.Detail)
	}
	return lines
}

func (r *Roster) findings(now time.Time) []Finding {
	var found []Finding
	for _, s := range r.seats {
		if f := r.keyFinding(s, now); f.Detail != "" {
			found = append(found, f)
		}
	}
	if !r.Plain {
		for _, removal := range r.state.Disputes() {
			found = append(found, r.disputeFinding(removal))
		}
	}
	if r.waiting > 0 {
		found = append(found, Finding{Detail: fmt.Sprintf(
			"the member list may be out of date: %d of the records in %s are half copied or follow one that has not arrived; let the sync finish",
			r.waiting, logstore.LogPath(r.dir))})
	}
	for _, trouble := range r.troubles {
		found = append(found, Finding{Detail: trouble})
	}
	return found
}

func (r *Roster) command(verb string, args ...string) string {
	return strings.Join(append([]string{"pgpfs", verb, shellWord(r.dir)}, args...), " ")
}

func (r *Roster) keyFinding(s seat, now time.Time) Finding {
	expires := s.cert.Expires()
	day := expires.UTC().Format(time.DateOnly)
	renew := "have it renewed ('pgpfs key extend' or 'gpg --quick-set-expire') and exported, then run"
	update, remove := r.command("member add", "CERTIFICATE"), r.command("member remove", s.cert.Fingerprint())
	if r.Plain {
		update, remove = "gpg --import CERTIFICATE", r.command("trust")
	}
	switch {
	case s.cert.Revoked() && r.Plain:
		return Finding{Detail: fmt.Sprintf("the key of %s is revoked, so nothing new is encrypted to it; take it out of .gpg-id, then run", s.cert), Fix: remove}
	case s.cert.Revoked():
		return Finding{Detail: fmt.Sprintf("the key of %s is revoked, so nothing new is encrypted to it, "+
			"but it still opens old files and signs as a member until another member runs", s.cert), Fix: remove}
	case s.behind:
		return Finding{Detail: fmt.Sprintf("your keyring revokes the subkey of %s that other members still encrypt to; to tell them, run", s.cert),
			Fix: r.command("member add", s.cert.Fingerprint())}
	case s.key == nil:
		return Finding{Detail: fmt.Sprintf("the encryption subkey of %s is revoked or missing, so they cannot read new files; "+
			"get a certificate with a new one, then run", s.cert), Fix: update}
	case expires.IsZero() || expires.Sub(now) > expiryNotice:
		return Finding{}
	case now.Before(expires):
		return Finding{Detail: fmt.Sprintf("the key of %s expires on %s; %s", s.cert, day, renew), Fix: update}
	}
	return Finding{Detail: fmt.Sprintf("the key of %s expired on %s, and files are still encrypted to it; %s", s.cert, day, renew), Fix: update}
}

func (r *Roster) disputeFinding(removal *ledger.Entry) Finding {
	author, target := r.member(removal.Author), r.member(removal.Remove)
	detail := fmt.Sprintf("DISPUTE: %s removed %s while being removed, so both are out", author, target)
	if len(r.Members) > 0 {
		return Finding{Detail: detail + "; if that removal was wrong, a member runs", Fix: r.command("member add", target.Fingerprint), Damage: true}
	}
	return Finding{
		Detail: fmt.Sprintf("%s and the vault is read-only; if that removal was wrong, delete %s, and on every machine run", detail, logstore.RecordPath(removal.ID)),
		Fix:    r.command("trust"), Damage: true,
	}
}

// Check reports what is wrong or out of date in the vault's membership.
func (a *Access) Check(context.Context) []Finding {
	r, err := a.Roster()
	found := r.findings(time.Now())
	if err != nil {
		return append(found, Finding{Detail: firstLineOf(err), Fix: r.command("fsck --repair"), Damage: true})
	}
	if r.Plain {
		return append(found, r.folder.check()...)
	}
	for _, e := range r.state.Entries {
		if r.state.Verdict(e) == ledger.Void && e.ChangesMembers() {
			found = append(found, Finding{Detail: fmt.Sprintf("%s has no effect: it is a change by %s, who was being removed or was never properly added",
				logstore.RecordPath(e.ID), r.member(e.Author))})
		}
	}
	if len(r.Members) == 0 {
		return found
	}
	if a.namesNeedSharing(r) {
		found = append(found, Finding{Detail: "a member lacks a name key, or a former member knows the newest", Fix: r.command("rekey"), Damage: true})
	}
	if slices.ContainsFunc(r.seats, r.lacksDelegate) {
		found = append(found, Finding{Detail: "a member whose key is in GnuPG has no current delegate", Fix: r.command("rekey")})
	}
	return found
}
