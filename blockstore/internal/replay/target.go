package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"time"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/journal"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/overlay"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/blockstore/internal/workdir"
	"pgpfs/openpgp"
)

// compareMemory is the memory for replaying a journal only to compare the result.
const compareMemory = 4 << 20

// A Target is the file that a journal is about. The zero value is none.
type Target struct {
	Node     *inode.Node     // with a reference
	Message  *message.Stored // verified
	Includes bool            // it has all of the journal's saves
	Shows    bool            // opening it applies the journal
}

// Close releases the target.
func (t Target) Close() {
	if t.Node != nil {
		t.Node.Release()
		t.Message.Close()
	}
}

// FindTarget looks at the path of the last save, and then in the whole vault,
// since the file may have been renamed.
func (x *Index) FindTarget(ctx context.Context, j *Journal) (target Target) {
	if n, err := x.tree.Resolve(j.Last.Path); err == nil {
		target = x.asTarget(ctx, j, n)
		n.Release()
	}
	if target.Node != nil || x.members.Plain() {
		return target
	}
	anySize := j.baseSize < 0 || j.Name.Role == workdir.Rescue && j.NeedsStream()
	x.tree.EachFile(ctx, func(n *inode.Node, _ string) bool {
		if size := n.Attr().Size; anySize || size == j.baseSize || size == j.size {
			target = x.asTarget(ctx, j, n)
		}
		return target.Node == nil
	})
	return target
}

func (x *Index) asTarget(ctx context.Context, j *Journal, n *inode.Node) Target {
	if !n.IsRegular() {
		return Target{}
	}
	m, err := x.tree.OpenMessage(n)
	if err != nil || !m.Header.Stored || m.Verify(ctx, openpgp.File, message.NoPrompt) != nil || !m.Ours || j.RelationOf(m.Label.Version) == journal.Unrelated {
		m.Close()
		return Target{}
	}
	t := Target{Node: n.Ref(), Message: m}
	switch j.RelationOf(m.Label.Version) {
	case journal.Includes:
		t.Includes = true
	case journal.Unknown: // a stream that was finished has all that its ending had
		t.Includes = j.Name.Role == workdir.Ending || x.changesNothing(ctx, j, m)
	default:
		newest, _ := x.For(m)
		t.Shows = newest != nil && newest.Name == j.Name
	}
	return t
}

// changesNothing reports whether replaying j over m gives the content of m.
func (x *Index) changesNothing(ctx context.Context, j *Journal, m *message.Stored) bool {
	pool := overlay.NewPool(compareMemory, func() (overlay.ScratchFile, error) { return x.work.LocalScratch() })
	content := pool.New(m, m.Size)
	defer content.Close()
	return j.size == m.Size && x.replay(ctx, j, content) == nil && content.Equals(m)
}

// OpenBase returns the message that j builds on, for a journal that opening a
// file does not apply. It returns nil if j needs none.
func (x *Index) OpenBase(ctx context.Context, j *Journal, target Target) (m *message.Stored, err error) {
	switch {
	case j.Name.Role == workdir.Journal:
		m, err = x.openKeptBase(ctx, j)
	case j.NeedsStream():
		m, err = x.OpenStream(ctx, j)
	default:
		return nil, nil
	}
	targetWillDo := j.Name.Role == workdir.Journal || j.Name.Role == workdir.Rescue && backing.Missing(err)
	if err != nil && target.Node != nil && targetWillDo {
		if m, err = x.tree.OpenMessage(target.Node); err == nil {
			err = m.Verify(ctx, openpgp.File, message.MayPrompt)
		}
		if err == nil && m.Label.Version != target.Message.Label.Version {
			err = tree.ErrChanged
		}
	}
	if err != nil {
		m.Close()
		return nil, fmt.Errorf("the version that it applies to is gone: %w", err)
	}
	return m, nil
}

func (x *Index) openKeptBase(ctx context.Context, j *Journal) (*message.Stored, error) {
	m, err := x.messages.OpenWorkFile(j.Name.Companion())
	if err == nil {
		err = m.Verify(ctx, openpgp.File, message.MayPrompt)
	}
	if err == nil && (!m.Ours || m.Label.Version != j.Base) {
		err = errors.New("it was overwritten in place")
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// PathBeside returns the path of the file that j is about, and where its content
// goes if not into that file. A journal in the vault may be an old one that a sync
// tool has brought back, so it never takes the name of a file that has been deleted.
func (x *Index) PathBeside(j *Journal, target Target) (wanted, at string) {
	wanted = cmp.Or(j.Last.Path, "recovered-"+j.Name.Tag[:8])
	if target.Node != nil {
		wanted = target.Node.Path()
	}
	if neverStored := j.Base == [16]byte{}; neverStored && j.Name.Place == workdir.InStateDir && !x.tree.Exists(wanted) {
		return wanted, wanted
	}
	dir, name := path.Split(wanted)
	return wanted, dir + names.Conflict(name, time.Now())
}

// ReportHidden logs the journals whose changes reading their file does not give.
func (x *Index) ReportHidden(ctx context.Context) {
	found, _ := x.All() // opening a file fails for the same reason
	for _, j := range found {
		if j.Saves == 0 {
			continue
		}
		target := x.FindTarget(ctx, j)
		if !target.Includes && !target.Shows {
			x.reportHidden(j)
		}
		target.Close()
	}
}

// ReportDiverged is ReportHidden for a journal that has arrived since, and is about
// the path of n. m is the verified message of n, to which no journal applies.
func (x *Index) ReportDiverged(n *inode.Node, m *message.Stored) {
	found, _ := x.All()
	for _, j := range found {
		if j.Saves > 0 && m.IsOurs() && j.RelationOf(m.Label.Version) == journal.Unrelated && j.Last.Path == n.Path() {
			x.reportHidden(j)
		}
	}
}

func (x *Index) reportHidden(j *Journal) {
	repair := "fsck --repair"
	if !x.work.OnThisMachine(j.Name) {
		repair += " --take-over"
	}
	x.log.Failure(j.Last.Path, "some changes are not shown", fmt.Errorf(
		"%s holds another version than the one at this path; `%s` saves both, and so does `%s`",
		j.Name.Name(), x.log.Command("export", "DEST"), x.log.Command(repair)))
}
