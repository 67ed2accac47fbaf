package blockstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"path"
	"slices"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/keys"
)

// RemoveMember removes a member and encrypts every file anew. Nothing in the
// tree prevents the removal: what could not be done is in the report.
//
// The member's own files are vouched for first, while their signature still
// counts. So none is ever unreadable, and none that they sign after the removal
// is vouched for by a run that resumes it.
func (v *Vault) RemoveMember(ctx context.Context, who string, progress Progress) (keys.Member, Report, error) {
	if err := v.hasMembers(); err != nil {
		return keys.Member{}, Report{}, err
	}
	removal, err := v.access.PlanRemoval(who)
	if err != nil {
		return keys.Member{}, Report{}, err
	}
	report, err := v.newJob(ctx, progress).carryOut(removal)
	return removal.Member, report, err
}

// SetRole is [Vault.AddMember] with a role, which for a member replaces the one
// that they have. Taking away writing vouches for their files, and taking away
// reading encrypts every file anew, both as in [Vault.RemoveMember].
func (v *Vault) SetRole(ctx context.Context, who string, role keys.Role, progress Progress) (keys.Member, Report, error) {
	if err := v.hasMembers(); err != nil {
		return keys.Member{}, Report{}, err
	}
	change, err := v.access.PlanRole(ctx, who, role)
	if err != nil {
		return keys.Member{}, Report{}, err
	}
	report, err := v.newJob(ctx, progress).carryOut(change)
	return change.Member, report, err
}

// carryOut takes the three steps of a removal or a change of role: it vouches,
// records and re-encrypts, as far as the plan calls for that.
func (j *job) carryOut(plan *keys.Removal) (Report, error) {
	j.clearWorkPath()
	if plan.Vouch {
		j.expect(j.v.tree.root, 2)
		if err := j.vouchFor(plan.Member, plan.Next); err != nil {
			report, _ := j.finish()
			return report, fmt.Errorf("%s is still a member: %w", plan.Member, err)
		}
	} else {
		j.expect(j.v.tree.root, 1)
	}
	if !plan.Done {
		if err := plan.Commit(j.ctx); err != nil {
			return Report{}, err
		}
	}
	// The list of recipients is not signed, so its silence proves nothing.
	return j.mend(func(m *version) bool { return plan.Reencrypt && !j.vouched(m) })
}

// vouchFor signs the leaver's files anew, and encrypts them to the members of
// next. A file for which that fails is only reported, since the leaver or the
// storage host could otherwise keep the leaver a member.
func (j *job) vouchFor(leaver keys.Member, next *keys.Roster) error {
	fingerprint := fingerprintOf(leaver)
	theirs := func(m *version) bool { return m.ours && bytes.Equal(m.signerFingerprint(), fingerprint) }
	p := &pass{job: j, roster: next, only: theirs, force: theirs}
	j.walk(j.v.tree.root, "", p.visitor())
	j.wait()
	if err := j.ctx.Err(); err != nil {
		return err
	}
	// Somebody who replaces their own key can unlock it, and lose nothing.
	if p.locked.Load() && holdsSecretOf(j.v.access.Home(), leaver) {
		return fmt.Errorf("some files open only with a locked key of yours\nrun this with its passphrase first: %s", j.v.command("rekey"))
	}
	j.fail("", j.v.store.Sync())
	if len(j.report.Problems) > 0 {
		j.addNote(Problem{
			Kind: kindUnsigned, Fix: j.v.command("adopt", "PATH"),
			Detail: "any file of " + leaver.String() + " that could not be signed anew is kept, but refused from now on; mend the cause, and adopt it if you trust it",
		})
	}
	return nil
}

func holdsSecretOf(home *keys.Home, member keys.Member) bool {
	own, _ := home.List() // the keyring has just been read
	return slices.ContainsFunc(own, func(k keys.Key) bool { return k.Secret && k.Fingerprint == member.Fingerprint })
}

// vouched reports whether this job wrote m.
func (j *job) vouched(m *version) (yes bool) {
	j.update(func() { _, yes = j.written[m.head] })
	return yes
}

// clearWorkPath renames whatever is in the place of the work directory, without
// which no message can be written.
func (j *job) clearWorkPath() {
	v := j.v
	control, err := v.store.OpenDir(controlDir)
	if err != nil { // writing the first file reports it
		return
	}
	defer control.Close()
	name := path.Base(workDir)
	if info, err := control.Stat(name); err != nil || info.IsDir() {
		return
	}
	aside := name + ".stray-" + rand.Text()[:8]
	if err := control.Rename(name, control, aside, backing.NoReplace); err != nil {
		j.fail("", fmt.Errorf("%s is not a directory; remove it: %w", workDir, err))
		return
	}
	j.addNote(Problem{Kind: kindLeftover, Detail: workDir + " was not a directory, and has been renamed to " + aside})
}
