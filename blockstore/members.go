package blockstore

import (
	"cmp"
	"context"
	"fmt"

	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/rekey"
	"pgpfs/keys"
)

// Running one of these operations again resumes it.

// RekeyOptions says what [Vault.Rekey] does beyond mending.
type RekeyOptions struct {
	// All gives every file a new session key. Signatures stay as they are.
	All bool
}

// Rekey makes every file readable by exactly today's members. A file that it
// cannot read, or that no member has vouched for, is left alone and reported.
func (v *Vault) Rekey(ctx context.Context, o RekeyOptions, progress Progress) (Report, error) {
	r, err := v.newRekeyer(ctx, progress)
	if err != nil {
		return Report{}, err
	}
	return exportReport(r.Rekey(o.All))
}

// AddMember adds an admin, or updates a member's certificate, and wraps every
// file's session key for them.
func (v *Vault) AddMember(ctx context.Context, who string, progress Progress) (keys.Member, Report, error) {
	r, err := v.newRekeyer(ctx, progress)
	if err != nil {
		return keys.Member{}, Report{}, err
	}
	member, err := v.access.AddMember(ctx, who)
	if err != nil {
		return keys.Member{}, Report{}, err
	}
	report, err := exportReport(r.Rekey(false))
	return member, report, err
}

// RemoveMember removes a member and encrypts every file anew. Nothing in the
// tree prevents the removal: what could not be done is in the report.
//
// The member's own files are vouched for first, while their signature still
// counts. So none is ever unreadable, and none that they sign after the removal
// is vouched for by a run that resumes it.
func (v *Vault) RemoveMember(ctx context.Context, who string, progress Progress) (keys.Member, Report, error) {
	return v.carryOut(ctx, progress, func() (*keys.Removal, error) { return v.access.PlanRemoval(who) })
}

// SetRole is [Vault.AddMember] with a role, which for a member replaces the one
// that they have. Taking away writing vouches for their files, and taking away
// reading encrypts every file anew, both as in [Vault.RemoveMember].
func (v *Vault) SetRole(ctx context.Context, who string, role keys.Role, progress Progress) (keys.Member, Report, error) {
	return v.carryOut(ctx, progress, func() (*keys.Removal, error) { return v.access.PlanRole(ctx, who, role) })
}

func (v *Vault) carryOut(ctx context.Context, progress Progress, plan func() (*keys.Removal, error)) (keys.Member, Report, error) {
	r, err := v.newRekeyer(ctx, progress)
	if err != nil {
		return keys.Member{}, Report{}, err
	}
	change, err := plan()
	if err != nil {
		return keys.Member{}, Report{}, err
	}
	if change.Vouch {
		for _, p := range v.recovery.TakeOverFrom(ctx, change.Member) {
			if !p.Repaired {
				r.AddProblem(p)
			}
		}
	}
	report, err := exportReport(r.CarryOut(change))
	return change.Member, report, err
}

// Adopt vouches for the files at or below paths that no member has signed for
// this vault, and encrypts them to the members. Check first that they are genuine.
func (v *Vault) Adopt(ctx context.Context, paths []string, progress Progress) (Report, error) {
	r, err := v.newRekeyer(ctx, progress)
	if err != nil {
		return Report{}, err
	}
	return exportReport(r.Adopt(paths))
}

// newRekeyer fails unless the user can read and rewrite the files of a vault that has members.
func (v *Vault) newRekeyer(ctx context.Context, progress Progress) (rekey.Rekeyer, error) {
	if v.members.Plain() {
		return rekey.Rekeyer{}, fmt.Errorf("%s is %w, but a plain folder, which has no members", v.Dir(), keys.ErrNotVault)
	}
	return rekey.Rekeyer{
		Job: job.New(ctx, v.tree, v.log, progress.inner()), Access: v.access, Editor: v.editor, Members: v.members, Messages: v.messages, Work: v.work,
	}, cmp.Or(v.members.Last().Roster.CheckRead(), v.editor.CheckSavable(v.tree.Root()))
}
