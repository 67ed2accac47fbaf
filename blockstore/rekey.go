package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"pgpfs/keys"
)

// These operations keep no record of their progress: what a file needs follows
// from the file, so running one again resumes it.

// RekeyOptions says what [Vault.Rekey] does beyond mending.
type RekeyOptions struct {
	// All gives every file a new session key. Signatures stay as they are.
	All bool
}

// Rekey makes every file readable by exactly today's members. A file that it
// cannot read, or that no member has vouched for, is left alone and reported.
func (v *Vault) Rekey(ctx context.Context, o RekeyOptions, progress Progress) (Report, error) {
	if err := v.hasMembers(); err != nil {
		return Report{}, err
	}
	j := v.newJob(ctx, progress)
	j.clearWorkPath()
	j.expect(v.tree.root, 1)
	return j.mend(func(*version) bool { return o.All })
}

// AddMember adds an admin, or updates a member's certificate, and wraps every
// file's session key for them.
func (v *Vault) AddMember(ctx context.Context, who string, progress Progress) (keys.Member, Report, error) {
	if err := v.hasMembers(); err != nil {
		return keys.Member{}, Report{}, err
	}
	member, err := v.access.AddMember(ctx, who)
	if err != nil {
		return keys.Member{}, Report{}, err
	}
	report, err := v.Rekey(ctx, RekeyOptions{}, progress)
	return member, report, err
}

// Adopt vouches for the files at or below paths that no member has signed for
// this vault, and encrypts them to the members. Check first that they are genuine.
func (v *Vault) Adopt(ctx context.Context, paths []string, progress Progress) (Report, error) {
	if err := v.hasMembers(); err != nil {
		return Report{}, err
	}
	if _, err := v.access.Mend(ctx); err != nil {
		return Report{}, err
	}
	j := v.newJob(ctx, progress)
	j.clearWorkPath()
	var roots []*node
	for _, path := range paths {
		n, err := v.resolveAny(path)
		if err != nil {
			return Report{}, err
		}
		defer v.release(n)
		roots = append(roots, n)
		j.expect(n, 1)
	}
	p := &pass{job: j, adopt: true, force: func(m *version) bool { return !m.ours }}
	for _, n := range roots {
		j.walk(n, v.tree.path(n), p.visitor())
	}
	return j.finishDurably()
}

func (v *Vault) hasMembers() error {
	if v.lastView().roster.Plain {
		return fmt.Errorf("%s is %w, but a plain folder, which has no members", v.Dir(), keys.ErrNotVault)
	}
	return cmp.Or(v.lastView().roster.CheckRead(), v.canWrite(v.tree.root))
}

func (j *job) finishDurably() (Report, error) {
	report, err := j.finish()
	return report, errors.Join(err, j.v.store.Sync())
}

// mend brings names and files in line with the membership, and re-encrypts
// those for which force holds.
func (j *job) mend(force func(*version) bool) (Report, error) {
	if _, err := j.v.access.Mend(j.ctx); err != nil {
		return Report{}, err
	}
	before := j.tally.Files
	p := &pass{job: j, force: force, mendNames: true}
	j.walk(j.v.tree.root, "", p.visitor())
	j.wait()
	j.report.Files = j.tally.Files - before

	// A live mount may have moved a file to where the walk had already been.
	j.progress, p.force, p.staleOnly = nil, func(*version) bool { return false }, true
	for changed, round := int64(0), 0; changed != j.report.Changed && round < 3; round++ {
		changed = j.report.Changed
		j.walk(j.v.tree.root, "", p.visitor())
		j.wait()
	}
	return j.finishDurably()
}
