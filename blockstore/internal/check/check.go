// Package check is fsck. It looks at the work directory, the member list, every
// name and every byte of every message, and each finding has its own function here.
//
// A finding is a problem, which makes the command exit 18, or a note, which does
// not. Its kind is one of those in package report.
package check

import (
	"path"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/special"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/keys"
)

// A Checker checks one vault. It changes nothing.
type Checker struct {
	*job.Job
	Access  *keys.Access
	Work    *workdir.Dir
	Special *special.Reader
	// Repaired says that recovery has just run, and has reported what it could not mend.
	Repaired bool
}

// Run makes all checks.
func (c Checker) Run() (job.Report, error) {
	c.checkLeftovers()
	c.checkPlaintext()
	c.checkMembers()
	c.Expect(c.Tree.Root(), 1)
	c.Walk(c.Tree.Root(), "", job.Visitor{
		Dir:    c.checkMessage,
		Listed: c.checkNames,
		File:   func(n *inode.Node, at string, _ *job.Meter) error { return c.checkMessage(n, at) },
	})
	return c.Finish()
}

func (c Checker) checkLeftovers() {
	ours, others, err := c.Work.Leftovers()
	c.Fail("", err)
	for _, f := range ours {
		switch stored, repair := c.Work.PathOf(f), c.Log.Command("fsck --repair"); {
		case f.Role == workdir.Damaged:
			c.AddNote(report.Problem{Kind: report.KindJournal, Detail: stored + " is a damaged journal; the saves before the damage were recovered, and it can be deleted"})
		case c.Repaired:
		case f.HoldsChanges():
			c.AddProblem(report.Problem{Kind: report.KindJournal, Detail: stored + " holds changes saved before a crash", Fix: repair})
		default:
			c.AddProblem(report.Problem{Kind: report.KindLeftover, Detail: stored + " is a temporary file left by a crash", Fix: repair})
		}
	}
	for _, f := range others {
		if f.HoldsChanges() {
			c.AddNote(report.Problem{
				Kind: report.KindJournal, Fix: c.Log.Command("fsck --repair --take-over"),
				Detail: c.Work.PathOf(f) + " holds changes that another machine will fold in; take them over only if it is gone",
			})
		}
	}
}

func (c Checker) checkPlaintext() {
	if warning, _ := PlaintextWarning(c.Ctx, c.Access.Dir()); warning != "" { // the walk meets any error too
		c.AddNote(report.Problem{Kind: report.KindUnsigned, Detail: warning})
	}
}

func (c Checker) checkMembers() {
	for _, finding := range c.Access.Check(c.Ctx) {
		if p := (report.Problem{Kind: report.KindMembership, Detail: finding.Detail, Fix: finding.Fix}); finding.Damage {
			c.AddProblem(p)
		} else {
			c.AddNote(p)
		}
	}
}

func (c Checker) checkMessage(n *inode.Node, at string) error {
	m, err := c.Tree.OpenMessage(n)
	if m == nil {
		return err
	}
	defer m.Close()
	if err := m.Verify(c.Ctx, n.Kind(), message.MayPrompt); err != nil {
		return err
	}
	if err := m.Check(c.Ctx); err != nil {
		return err
	}
	if note, found := c.Special.LinkIntoVault(c.Ctx, n, at); found {
		c.AddNote(note)
	}
	if !m.Ours && !m.Roster.Plain {
		c.AddNote(c.Log.Problem(at, report.ErrForeign))
	} else if detail := members.Staleness(m.Roster, n, m.Header); detail != "" {
		c.AddProblem(report.Problem{Path: at, Kind: report.KindStale, Detail: detail, Fix: c.Log.Command("rekey")})
	}
	return nil
}

func (c Checker) checkNames(dir string, l listing.Listing) {
	for _, e := range l.Entries {
		switch at := path.Join(dir, e.Name); {
		case e.Stale:
			c.AddProblem(report.Problem{Path: at, Kind: report.KindStale, Detail: "its name is encrypted under an older key", Fix: c.Log.Command("rekey")})
		case names.IsConflict(e.Name):
			c.AddNote(report.Problem{Path: at, Kind: report.KindConflict, Detail: "a conflict copy; compare the versions and remove one"})
		}
	}
	c.ReportUndecodable(dir, l)
}
