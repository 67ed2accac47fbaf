// Package job runs one operation over many files.
//
// A [Job] walks the tree, hands each file to one of a few workers, counts progress,
// and collects what goes wrong into a [Report]. A file that fails does not stop
// the others. Packages check, rekey and transfer say what is done to each file.
package job

import (
	"cmp"
	"context"
	"errors"
	"io"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
)

// Progress is told how far an operation is. Calls do not overlap. It may be nil.
type Progress func(Tally)

// A Tally counts files, and the bytes of their content.
type Tally struct{ Files, TotalFiles, Bytes, TotalBytes int64 }

// A Report is the outcome of an operation on many files. One that fails does
// not stop the others.
type Report struct {
	Files, Changed int64
	Problems       []report.Problem
	Notes          []report.Problem // worth knowing, but nothing is wrong
}

// A Job is one operation over many files. It is safe for concurrent use.
type Job struct {
	Ctx  context.Context
	Tree *tree.Tree
	Log  *report.Log

	workers errgroup.Group

	mu       sync.Mutex
	progress Progress
	tally    Tally
	result   Report
}

// New starts a job, which stops early when ctx ends.
func New(ctx context.Context, t *tree.Tree, log *report.Log, progress Progress) *Job {
	j := &Job{Ctx: ctx, Tree: t, Log: log, progress: progress}
	j.workers.SetLimit(min(4*runtime.NumCPU(), 16)) // they often wait for the disk
	return j
}

func (j *Job) update(change func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change()
}

// Fail reports err, which may be nil, as a problem with the file at path.
func (j *Job) Fail(path string, err error) {
	if err != nil && j.Ctx.Err() == nil {
		j.AddProblem(j.Log.Problem(path, err))
	}
}

// AddProblem reports something that is wrong.
func (j *Job) AddProblem(p report.Problem) {
	j.update(func() { j.result.Problems = append(j.result.Problems, p) })
}

// AddNote reports something that is worth knowing.
func (j *Job) AddNote(p report.Problem) {
	j.update(func() { j.result.Notes = append(j.result.Notes, p) })
}

// ReportUndecodable is a Visitor.Listed that reports the names which cannot be read.
func (j *Job) ReportUndecodable(dir string, l listing.Listing) {
	for _, stored := range l.Undecodable {
		j.AddProblem(report.Problem{
			Path: dir, Kind: report.KindName,
			Detail: "the name of " + stored + " cannot be read; let a sync finish, or rename the stored entry to a plain name (ending in .gpg if it is a file) and it will appear under that",
		})
	}
}

// CountChange counts a file that the job has changed.
func (j *Job) CountChange() { j.update(func() { j.result.Changed++ }) }

// SoFar returns the report as it stands, in which Files counts every visit.
func (j *Job) SoFar() (r Report) {
	j.update(func() { r, r.Files = j.result, j.tally.Files })
	return r
}

// StopCounting fixes the number of files that the report gives, and ends the calls to Progress.
func (j *Job) StopCounting(files int64) {
	j.update(func() { j.result.Files, j.progress = files, nil })
}

// Watched reports whether anybody is told of progress.
func (j *Job) Watched() (watched bool) {
	j.update(func() { watched = j.progress != nil })
	return watched
}

// AddTotals adds to the work that is expected.
func (j *Job) AddTotals(files, bytes int64) {
	j.update(func() { j.tally.TotalFiles, j.tally.TotalBytes = j.tally.TotalFiles+files, j.tally.TotalBytes+bytes })
}

// Expect adds so many walks over what is below n to the totals, if anybody is watching.
func (j *Job) Expect(n *inode.Node, walks int64) {
	if j.Watched() {
		j.Tree.Walk(j.Ctx, n, "", tree.Visitor{File: func(n *inode.Node, _ string) { j.AddTotals(walks, walks*n.Attr().Size) }})
	}
}

// Advance counts work that is done.
func (j *Job) Advance(files, bytes int64) {
	j.update(func() {
		j.tally.Files += files
		j.tally.Bytes += bytes
		if j.progress != nil {
			j.progress(j.tally)
		}
	})
}

// A Meter counts the bytes written to it as one file's progress. It fails when the job ends.
type Meter struct {
	job  *Job
	left int64
}

// NewMeter returns a meter for work that is not in the totals.
func (j *Job) NewMeter() *Meter { return &Meter{job: j} }

func (m *Meter) Write(p []byte) (int, error) {
	n := min(int64(len(p)), m.left)
	m.left -= n
	m.job.Advance(0, n)
	return len(p), m.job.Ctx.Err()
}

// Into returns a writer that counts what it passes to w.
func (m *Meter) Into(w io.Writer) io.Writer { return io.MultiWriter(m, w) }

// Start has a worker process one file of the given size.
func (j *Job) Start(path string, size int64, work func(*Meter) error) {
	j.workers.Go(func() error {
		m := &Meter{j, size}
		j.Fail(path, work(m))
		j.Advance(1, m.left)
		return nil
	})
}

// A Visitor is a [tree.Visitor] whose files are processed by workers.
type Visitor struct {
	Dir    func(n *inode.Node, path string) error
	Listed func(path string, l listing.Listing)
	File   func(n *inode.Node, path string, m *Meter) error
}

// Walk visits n, which is at the path at, and all below it. Workers may still be busy when it returns.
func (j *Job) Walk(n *inode.Node, at string, visit Visitor) {
	j.Tree.Walk(j.Ctx, n, at, tree.Visitor{Dir: visit.Dir, Listed: visit.Listed, Failed: j.Fail, File: func(n *inode.Node, at string) {
		n.Ref()
		j.Start(at, n.Attr().Size, func(m *Meter) error {
			defer n.Release()
			return report.UnlessVanished(visit.File(n, at, m))
		})
	}})
}

// Wait returns when no worker is busy.
func (j *Job) Wait() { _ = j.workers.Wait() } // workers report through Fail

// Finish returns the report, in order and without repeats.
func (j *Job) Finish() (Report, error) {
	j.Wait()
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, list := range []*[]report.Problem{&j.result.Problems, &j.result.Notes} {
		slices.SortFunc(*list, func(a, b report.Problem) int {
			return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Detail, b.Detail))
		})
		*list = slices.Compact(*list)
	}
	j.result.Files = cmp.Or(j.result.Files, j.tally.Files)
	return j.result, j.Ctx.Err()
}

// FinishDurably is Finish for a job whose changes must survive a power cut.
func (j *Job) FinishDurably() (Report, error) {
	result, err := j.Finish()
	return result, errors.Join(err, j.Tree.SyncAll())
}
