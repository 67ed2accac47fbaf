package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"pgpfs/keys"
	"pgpfs/keys/quote"
	"pgpfs/openpgp"
)

// Progress is told how far an operation is. Calls do not overlap. It may be nil.
type Progress func(Tally)

// A Tally counts files, and the bytes of their content.
type Tally struct{ Files, TotalFiles, Bytes, TotalBytes int64 }

// A Report is the outcome of an operation on many files. One that fails does
// not stop the others.
type Report struct {
	Files, Changed int64
	Problems       []Problem
	Notes          []Problem // worth knowing, but nothing is wrong
}

// A Problem is something wrong with one file, or with the vault if Path is empty.
type Problem struct {
	Path string
	// Kind is one of damaged, unsigned, no-key, unsupported, foreign, stale,
	// name, conflict, leftover, journal, membership, exists, symlink and error.
	Kind   string
	Detail string
	// Fix is the shell command that mends it, if there is one.
	Fix      string
	Repaired bool
}

const (
	kindDamaged     = "damaged"
	kindUnsigned    = "unsigned"
	kindNoKey       = "no-key"
	kindUnsupported = "unsupported"
	kindForeign     = "foreign"
	kindStale       = "stale"
	kindName        = "name"
	kindConflict    = "conflict"
	kindLeftover    = "leftover"
	kindJournal     = "journal"
	kindMembership  = "membership"
	kindExists      = "exists"
	kindSymlink     = "symlink"
	kindError       = "error"
)

// errForeign refuses to widen the audience of a message that could have been
// meant for somewhere else: whoever can write to the vault could otherwise have
// any message to one member encrypted to the others.
var errForeign = errors.New("no member's signature says that it belongs to this vault")

func (v *Vault) problem(path string, err error) Problem {
	p := Problem{Path: path, Kind: kindError, Detail: err.Error()}
	switch {
	case lacksMemberSignature(err) || errors.Is(err, keys.ErrNotMember):
		p.Kind, p.Fix = kindUnsigned, v.command("adopt", path)
	case errors.Is(err, errForeign):
		p.Kind, p.Fix = kindForeign, v.command("adopt", path)
	case errors.Is(err, openpgp.ErrNoKey):
		p.Kind, p.Fix = kindNoKey, v.command("rekey")
		p.Detail += "; a member who can read it must run the fix"
	case errors.Is(err, openpgp.ErrCorrupt):
		p.Kind, p.Fix = kindDamaged, v.command("export --salvage", "DEST")
		p.Detail += "; let a sync finish or restore it from a backup, or else save what is left"
	case errors.Is(err, openpgp.ErrUnsupported) || errors.Is(err, openpgp.ErrLimit):
		p.Kind = kindUnsupported
	case errors.Is(err, syscall.EEXIST):
		p.Kind, p.Detail = kindExists, "left alone, since something else is already there under that name"
	}
	return p
}

// command returns the pgpfs command line that applies verb to this vault.
func (v *Vault) command(verb string, operands ...string) string {
	words := []string{"pgpfs", verb}
	for _, word := range append([]string{v.Dir()}, operands...) {
		if word == "" || strings.HasPrefix(word, "-") {
			word = "./" + word
		}
		words = append(words, quote.Shell(word))
	}
	return strings.Join(words, " ")
}

// A job is one operation over many files.
type job struct {
	v       *Vault
	ctx     context.Context
	workers errgroup.Group

	mu       sync.Mutex
	progress Progress
	tally    Tally
	report   Report
	written  map[head]struct{} // the messages that vouchFor wrote
}

func (v *Vault) newJob(ctx context.Context, progress Progress) *job {
	j := &job{v: v, ctx: ctx, progress: progress, written: map[head]struct{}{}}
	j.workers.SetLimit(min(4*runtime.NumCPU(), 16)) // they often wait for the disk
	return j
}

func (j *job) update(change func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change()
}

func (j *job) fail(path string, err error) {
	if err != nil && j.ctx.Err() == nil {
		j.addProblem(j.v.problem(path, err))
	}
}

func (j *job) addProblem(p Problem) {
	j.update(func() { j.report.Problems = append(j.report.Problems, p) })
}

func (j *job) addNote(p Problem) { j.update(func() { j.report.Notes = append(j.report.Notes, p) }) }

func (j *job) countChange() { j.update(func() { j.report.Changed++ }) }

func (j *job) advance(files, bytes int64) {
	j.update(func() {
		j.tally.Files += files
		j.tally.Bytes += bytes
		if j.progress != nil {
			j.progress(j.tally)
		}
	})
}

// A meter counts one file's bytes as progress, and stops its copy when the job ends.
type meter struct {
	job  *job
	left int64
}

func (m *meter) Write(p []byte) (int, error) {
	n := min(int64(len(p)), m.left)
	m.left -= n
	m.job.advance(0, n)
	return len(p), m.job.ctx.Err()
}

func (m *meter) into(w io.Writer) io.Writer { return io.MultiWriter(m, w) }

// start has a worker process one file of the given size.
func (j *job) start(path string, size int64, work func(*meter) error) {
	j.workers.Go(func() error {
		m := &meter{j, size}
		j.fail(path, work(m))
		j.advance(1, m.left)
		return nil
	})
}

func (j *job) wait() { _ = j.workers.Wait() } // workers report through fail

// finish returns the report, in order and without repeats.
func (j *job) finish() (Report, error) {
	j.wait()
	for _, list := range []*[]Problem{&j.report.Problems, &j.report.Notes} {
		slices.SortFunc(*list, func(a, b Problem) int {
			return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Detail, b.Detail))
		})
		*list = slices.Compact(*list)
	}
	if j.report.Files == 0 {
		j.report.Files = j.tally.Files
	}
	return j.report, j.ctx.Err()
}

// A visitor is called for the entries of a tree. Any field may be nil.
type visitor struct {
	// dir comes before a directory is listed, and listed after.
	dir    func(n *node, path string) error
	listed func(path string, entries []entry, undecodable []string)
	// file is for everything else, and runs in a worker.
	file func(n *node, path string, m *meter) error
	// inline is file for quick work that needs no worker.
	inline func(n *node, path string)
}

// maxDepth is how many levels of directories a walk enters. Each step finds its
// directory from the top, so without a limit the storage host could make a walk
// take quadratic time.
const maxDepth = 256

var errTooDeep = fmt.Errorf("passed over with all that is in it, since it is more than %d directories deep; move it higher up", maxDepth)

// walk visits n and all below it. Entries that vanish meanwhile are passed over.
func (j *job) walk(n *node, at string, visit visitor) { j.walkAt(0, n, at, visit) }

func (j *job) walkAt(depth int, n *node, at string, visit visitor) {
	v := j.v
	if !n.isDir() {
		if visit.inline != nil {
			visit.inline(n, at)
		}
		if visit.file != nil {
			v.tree.locked(func() { n.refs++ })
			j.start(at, v.tree.attr(n).Size, func(m *meter) error {
				defer v.release(n)
				return unlessVanished(visit.file(n, at, m))
			})
		}
		return
	}
	if depth > maxDepth {
		j.fail(at, errTooDeep)
		return
	}
	if visit.dir != nil {
		j.fail(at, unlessVanished(visit.dir(n, at)))
	}
	entries, undecodable, err := v.list(n)
	j.fail(at, unlessVanished(err))
	if visit.listed != nil {
		visit.listed(at, entries, undecodable)
	}
	for _, e := range entries {
		if j.ctx.Err() != nil {
			return
		}
		childPath := path.Join(at, e.name)
		child, err := v.lookup(n, e.name)
		if err != nil {
			j.fail(childPath, unlessVanished(err))
			continue
		}
		j.walkAt(depth+1, child, childPath, visit)
		v.release(child)
	}
}

func unlessVanished(err error) error {
	if errno, _ := errors.AsType[syscall.Errno](err); errno == syscall.ENOENT || errno == syscall.ESTALE {
		return nil
	}
	return err
}

// expect adds what is below n to the totals, if anybody is watching.
func (j *job) expect(n *node, passes int64) {
	if j.progress != nil {
		j.v.eachFile(j.ctx, n, func(n *node, _ string) {
			size := j.v.tree.attr(n).Size
			j.update(func() {
				j.tally.TotalFiles, j.tally.TotalBytes = j.tally.TotalFiles+passes, j.tally.TotalBytes+passes*size
			})
		})
	}
}

// eachFile calls visit for everything below n but directories, as far as it can be listed.
func (v *Vault) eachFile(ctx context.Context, n *node, visit func(n *node, path string)) {
	v.newJob(ctx, nil).walk(n, "", visitor{inline: visit})
}

// findOtherName looks for the remaining names of a file, if its known ones were
// removed while it was open. Looking one up attaches it to the node.
func (v *Vault) findOtherName(lost *node) {
	var needed bool
	if v.tree.locked(func() { needed = len(lost.links) == 0 && lost.inode != 0 }); !needed {
		return
	}
	ctx, found := context.WithCancel(v.ctx)
	defer found()
	v.eachFile(ctx, v.tree.root, func(n *node, _ string) {
		if n == lost {
			found()
		}
	})
}
