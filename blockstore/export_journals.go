package blockstore

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"syscall"

	"pgpfs/blockstore/internal/plaintree"
	"pgpfs/openpgp"
)

// journals exports, as conflict copies, the journals that exporting their files
// has not applied, and lists those that cannot be applied at all.
func (e *exporter) journals() {
	v := e.v
	found, err := v.foundJournals()
	e.fail("", err)
	for _, j := range found {
		problem := func(err error) {
			e.addProblem(Problem{Path: j.Last.Path, Kind: kindJournal, Detail: fmt.Sprintf("changes in %s were not exported: %v", j.name.name(), err)})
		}
		if j.err != nil {
			problem(j.err)
		} else if j.Damaged {
			problem(errors.New("it is damaged, and only the saves before that count"))
		}
		if j.Saves == 0 || e.ctx.Err() != nil {
			continue
		}
		target := v.findJournalTarget(e.ctx, j)
		if !target.includes && !target.shows {
			if err := e.journalBeside(j, target); err != nil {
				problem(err)
			}
		}
		target.close()
	}
}

func (e *exporter) journalBeside(j *foundJournal, target journalTarget) error {
	v := e.v
	base, err := v.openJournalBase(e.ctx, j, target)
	if err != nil {
		return err
	}
	defer base.close()
	wanted, at := v.besidePath(j, target)
	if dir := path.Dir(at); e.isBarred(at) || !slices.ContainsFunc(e.dirs, func(d copiedDir) bool { return d.path == dir }) {
		at = path.Base(at)
	}
	err = e.out.WriteFile(at, func(f *os.File) error {
		if base != nil {
			if _, err := io.Copy(f, base.plaintext()); err != nil || j.name.role == roleEnding {
				return err
			}
		}
		return v.replay(e.ctx, j, f)
	})
	if err != nil {
		return err
	}
	e.countChange()
	e.addNote(Problem{Path: at, Kind: kindConflict, Detail: "another version of " + wanted + ", from " + j.name.name()})
	owner := processOwner()
	return e.out.SetMeta(at, plaintree.Meta{Mode: syscall.S_IFREG | 0o600, UID: owner.UID, GID: owner.GID, Atime: j.Last.Mtime, Mtime: j.Last.Mtime})
}

// salvageJournal applies the journal of the damaged message m, if it has one, to
// what was salvaged of it. If not even its signature is left, the path must tell.
func (e *exporter) salvageJournal(m *version, at string, salvaged *os.File) error {
	found, err := e.v.foundJournals()
	if len(found) == 0 {
		return err
	}
	known := m.verified != nil || m.verify(e.ctx, openpgp.File, fully) == nil
	i := slices.IndexFunc(found, func(j *foundJournal) bool {
		return j.name.role == roleJournal && j.Saves > 0 && (known && j.appliesTo(m) || !known && j.Last.Path == at)
	})
	if i < 0 {
		return err
	}
	return cmp.Or(err, e.v.replay(e.ctx, found[i], salvaged))
}
