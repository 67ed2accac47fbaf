// Package rekey brings a vault's messages and names in line with its members.
//
// It changes no content. A walk (walk.go) gives each message the recipients that it
// should have, by wrapping its session key for more of them or by encrypting it anew,
// and keeps its signature. Vouching signs it anew instead: for a file that is adopted,
// and for those of a member who is about to be removed (removal.go).
//
// No record of progress is kept. What a file needs follows from the file, so running
// an operation again resumes it.
package rekey

import (
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
)

// catchUpRounds bounds the walks for files that a live mount has moved meanwhile.
const catchUpRounds = 3

// A Rekeyer carries out one operation. Set all fields.
type Rekeyer struct {
	*job.Job
	Access   *keys.Access
	Editor   *tree.Editor
	Members  *members.Tracker
	Messages *message.Factory
	Work     *workdir.Dir
}

// Rekey makes every file readable by exactly today's members. With all set, each gets a new session key.
func (r Rekeyer) Rekey(all bool) (job.Report, error) {
	r.clearWorkPath()
	r.Expect(r.Tree.Root(), 1)
	return r.mend(func(*message.Stored) bool { return all })
}

// Adopt vouches for the files at or below paths that no member has signed for this vault.
func (r Rekeyer) Adopt(paths []string) (job.Report, error) {
	if _, err := r.Access.Mend(r.Ctx); err != nil {
		return job.Report{}, err
	}
	r.clearWorkPath()
	var roots []*inode.Node
	for _, path := range paths {
		n, err := r.Tree.ResolveAny(path)
		if err != nil {
			return job.Report{}, err
		}
		defer n.Release()
		roots = append(roots, n)
		r.Expect(n, 1)
	}
	w := &walk{Rekeyer: r, adopt: true, force: func(m *message.Stored) bool { return !m.Ours }}
	for _, n := range roots {
		w.run(n)
	}
	return r.FinishDurably()
}

// mend brings names and files in line with the membership, and re-encrypts
// those for which force holds.
func (r Rekeyer) mend(force func(*message.Stored) bool) (job.Report, error) {
	if _, err := r.Access.Mend(r.Ctx); err != nil {
		return job.Report{}, err
	}
	before := r.SoFar().Files
	w := &walk{Rekeyer: r, force: force, mendNames: true}
	w.run(r.Tree.Root())
	r.StopCounting(r.SoFar().Files - before)

	// A live mount may have moved a file to where the walk had already been.
	w.force, w.staleOnly = func(*message.Stored) bool { return false }, true
	for changed, round := int64(0), 0; changed != r.SoFar().Changed && round < catchUpRounds; round++ {
		changed = r.SoFar().Changed
		w.run(r.Tree.Root())
	}
	return r.FinishDurably()
}

func (r Rekeyer) clearWorkPath() {
	movedTo, err := r.Work.ClearPath()
	if r.Fail("", err); movedTo != "" {
		r.AddNote(report.Problem{Kind: report.KindLeftover, Detail: workdir.Path + " was not a directory, and has been renamed to " + movedTo})
	}
}
