package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/plaintree"
	"pgpfs/blockstore/internal/replay"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/openpgp"
)

// exportJournals exports, as conflict copies, the journals that exporting their files
// has not applied, and lists those that cannot be applied at all.
func (e *Exporter) exportJournals() {
	found, err := e.Journals.All()
	e.Fail("", err)
	for _, j := range found {
		problem := func(err error) {
			e.AddProblem(report.Problem{Path: j.Last.Path, Kind: report.KindJournal, Detail: fmt.Sprintf("changes in %s were not exported: %v", j.Name.Name(), err)})
		}
		if j.Err != nil {
			problem(j.Err)
		} else if j.HasDamage() {
			problem(errors.New("it is damaged, and only the saves before that count"))
		}
		if j.Saves == 0 || e.Ctx.Err() != nil {
			continue
		}
		target := e.Journals.FindTarget(e.Ctx, j)
		if !target.Includes && !target.Shows {
			if err := e.journalBeside(j, target); err != nil {
				problem(err)
			}
		}
		target.Close()
	}
	setAside, _ := e.Journals.SetAside() // All has reported a failure to list
	for _, f := range setAside {
		e.AddProblem(report.Problem{Kind: report.KindJournal, Detail: "a file lacks the saves after the damage in " + f.Name() + "; delete that from " + workdir.Path + " to accept the loss"})
	}
}

func (e *Exporter) journalBeside(j *replay.Journal, target replay.Target) error {
	base, err := e.Journals.OpenBase(e.Ctx, j, target)
	if err != nil {
		return err
	}
	defer base.Close()
	wanted, at := e.Journals.PathBeside(j, target)
	if dir := path.Dir(at); e.isBarred(at) || !slices.ContainsFunc(e.dirs, func(d copiedDir) bool { return d.path == dir }) {
		at = path.Base(at)
	}
	err = e.out.WriteFile(at, func(f *os.File) error {
		if base != nil {
			if _, err := io.Copy(f, base.Plaintext()); err != nil {
				return err
			}
		}
		return e.Journals.Apply(e.Ctx, j, f)
	})
	if err != nil {
		return err
	}
	e.CountChange()
	e.AddNote(report.Problem{Path: at, Kind: report.KindConflict, Detail: "another version of " + wanted + ", from " + j.Name.Name()})
	owner := inode.ProcessOwner()
	return e.out.SetMeta(at, plaintree.Meta{Mode: syscall.S_IFREG | 0o600, UID: owner.UID, GID: owner.GID, Atime: j.Last.Mtime, Mtime: j.Last.Mtime})
}

// salvageJournal applies the journal of the damaged message m, if it has one, to
// what was salvaged of it. If not even its signature is left, the path must tell.
func (e *Exporter) salvageJournal(m *message.Stored, at string, salvaged *os.File) error {
	found, err := e.Journals.All()
	if len(found) == 0 {
		return err
	}
	known := m.Verified != nil || m.Verify(e.Ctx, openpgp.File, message.MayPrompt) == nil
	i := slices.IndexFunc(found, func(j *replay.Journal) bool {
		return j.Name.Role == workdir.Journal && j.Saves > 0 && (known && j.AppliesTo(m) || !known && j.Last.Path == at)
	})
	if i < 0 {
		return err
	}
	return cmp.Or(err, e.Journals.Apply(e.Ctx, found[i], salvaged))
}
