package blockstore

import (
	"context"
	"path"

	"pgpfs/blockstore/internal/names"
)

// CheckOptions says what [Vault.Check] may change. It never deletes data.
type CheckOptions struct {
	// Repair finishes the saves that a crash on this machine interrupted, and
	// removes its temporary files.
	Repair bool
	// TakeOver extends Repair to the saves of other machines. It is for a
	// machine that is gone for good.
	TakeOver bool
}

// Check authenticates every byte of every file, and checks recipients, names,
// the member list and leftovers.
func (v *Vault) Check(ctx context.Context, o CheckOptions, progress Progress) (Report, error) {
	j := v.newJob(ctx, progress)
	if o.Repair {
		if err := v.writable(); err != nil {
			return Report{}, err
		}
	}
	j.checkLeftovers(o)
	if warning, _ := PlaintextWarning(ctx, v.Dir()); warning != "" { // the walk below meets any error too
		j.addNote(Problem{Kind: kindUnsigned, Detail: warning})
	}
	for _, finding := range v.access.Check(ctx) {
		if p := (Problem{Kind: kindMembership, Detail: finding.Detail, Fix: finding.Fix}); finding.Damage {
			j.addProblem(p)
		} else {
			j.addNote(p)
		}
	}
	j.expect(v.tree.root, 1)
	j.walk(v.tree.root, "", visitor{
		dir:    j.checkMessage,
		listed: j.checkNames,
		file:   func(n *node, at string, _ *meter) error { return j.checkMessage(n, at) },
	})
	return j.finish()
}

func (j *job) checkLeftovers(o CheckOptions) {
	v := j.v
	for _, p := range v.recovered {
		if p.Repaired {
			j.addProblem(p)
		}
	}
	if o.Repair {
		for _, p := range v.recoverLeftovers(j.ctx, o.TakeOver) {
			j.addProblem(p)
		}
	}
	ours, others, err := v.leftovers()
	j.fail("", err)
	for _, f := range ours {
		stored := v.work.pathOf(f)
		switch {
		case f.role == roleDamaged:
			j.addNote(Problem{Kind: kindJournal, Detail: stored + " is a damaged journal; the saves before the damage were recovered, and it can be deleted"})
		case o.Repair: // reported above
		case f.holdsChanges():
			j.addProblem(Problem{Kind: kindJournal, Detail: stored + " holds changes saved before a crash", Fix: v.command("fsck --repair")})
		default:
			j.addProblem(Problem{Kind: kindLeftover, Detail: stored + " is a temporary file left by a crash", Fix: v.command("fsck --repair")})
		}
	}
	for _, f := range others {
		if f.holdsChanges() {
			j.addNote(Problem{
				Kind: kindJournal, Fix: v.command("fsck --repair --take-over"),
				Detail: v.work.pathOf(f) + " holds changes that another machine will fold in; take them over only if it is gone",
			})
		}
	}
}

func (j *job) checkMessage(n *node, at string) error {
	v := j.v
	m, err := v.openMessageOf(n)
	if m == nil {
		return err
	}
	defer m.close()
	if err := m.verify(j.ctx, n.kind(), fully); err != nil {
		return err
	}
	if err := m.check(j.ctx); err != nil {
		return err
	}
	j.noteLinkIntoVault(n, at)
	if !m.ours && !m.roster.Plain {
		j.addNote(v.problem(at, errForeign))
	} else if detail := v.staleness(n, m); detail != "" {
		j.addProblem(Problem{Path: at, Kind: kindStale, Detail: detail, Fix: v.command("rekey")})
	}
	return nil
}

func (j *job) checkNames(dir string, entries []entry, undecodable []string) {
	v := j.v
	for _, e := range entries {
		switch at := path.Join(dir, e.name); {
		case e.stale:
			j.addProblem(Problem{Path: at, Kind: kindStale, Detail: "its name is encrypted under an older key", Fix: v.command("rekey")})
		case names.IsConflict(e.name):
			j.addNote(Problem{Path: at, Kind: kindConflict, Detail: "a conflict copy; compare the versions and remove one"})
		}
	}
	j.reportUndecodable(dir, entries, undecodable)
}

func (j *job) reportUndecodable(dir string, _ []entry, undecodable []string) {
	for _, stored := range undecodable {
		j.addProblem(Problem{
			Path: dir, Kind: kindName,
			Detail: "the name of " + stored + " cannot be read; let a sync finish, or rename the stored entry to a plain name (ending in .gpg if it is a file) and it will appear under that",
		})
	}
}
