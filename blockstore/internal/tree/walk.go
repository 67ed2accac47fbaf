package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/report"
)

// MaxDepth is how many levels of directories a walk enters. Each step finds its
// directory from the top, so without a limit the storage host could make a walk
// take quadratic time.
const MaxDepth = 256

// ErrTooDeep is reported for a directory beyond MaxDepth.
var ErrTooDeep = fmt.Errorf("passed over with all that is in it, since it is more than %d directories deep; move it higher up", MaxDepth)

// Resolve returns the node at a slash-separated path, with a reference.
func (t *Tree) Resolve(at string) (*inode.Node, error) { return t.resolveWith(at, t.Lookup) }

// ResolveAny is Resolve for a path that the user typed, who may have had only
// the stored one at hand.
func (t *Tree) ResolveAny(at string) (*inode.Node, error) {
	n, err := t.Resolve(at)
	if errors.Is(err, syscall.ENOENT) {
		if n, storedErr := t.resolveWith(at, t.lookupStored); storedErr == nil {
			return n, nil
		}
	}
	return n, err
}

// Exists reports whether something is at a path, or that cannot be told.
func (t *Tree) Exists(at string) bool {
	n, err := t.Resolve(at)
	if err == nil {
		n.Release()
	}
	return !errors.Is(err, syscall.ENOENT)
}

func (t *Tree) resolveWith(at string, step func(dir *inode.Node, name string) (*inode.Node, error)) (*inode.Node, error) {
	n := t.Root()
	for name := range strings.SplitSeq(path.Clean(at), "/") {
		if name == "" || name == "." {
			continue
		}
		next, err := (*inode.Node)(nil), error(syscall.ENOTDIR)
		if n.IsDir() {
			next, err = step(n, name)
		}
		n.Release()
		if err != nil {
			return nil, &fs.PathError{Op: "find", Path: at, Err: err}
		}
		n = next
	}
	return n, nil
}

func (t *Tree) lookupStored(dir *inode.Node, stored string) (*inode.Node, error) {
	l, err := t.List(dir)
	i := slices.IndexFunc(l.Entries, func(e listing.Entry) bool { return e.Stored == stored })
	if i < 0 {
		return nil, cmp.Or(err, error(syscall.ENOENT))
	}
	return t.Lookup(dir, l.Entries[i].Name)
}

// A Visitor is called for the entries of a tree. Any field may be nil.
type Visitor struct {
	// Dir comes before a directory is listed, and Listed after.
	Dir    func(n *inode.Node, path string) error
	Listed func(path string, l listing.Listing)
	// File is for everything that is not a directory.
	File func(n *inode.Node, path string)
	// Failed gets the errors of Dir, and of listing and looking up.
	Failed func(path string, err error)
}

// Walk visits n, which is at the path at, and all below it, one after another,
// until ctx ends. Entries that vanish meanwhile are passed over.
func (t *Tree) Walk(ctx context.Context, n *inode.Node, at string, visit Visitor) {
	t.walk(ctx, n, at, 0, visit)
}

func (t *Tree) walk(ctx context.Context, n *inode.Node, at string, depth int, visit Visitor) {
	fail := func(path string, err error) {
		if err = report.UnlessVanished(err); err != nil && visit.Failed != nil {
			visit.Failed(path, err)
		}
	}
	if !n.IsDir() {
		if visit.File != nil {
			visit.File(n, at)
		}
		return
	}
	if depth > MaxDepth {
		fail(at, ErrTooDeep)
		return
	}
	if visit.Dir != nil {
		fail(at, visit.Dir(n, at))
	}
	l, err := t.List(n)
	fail(at, err)
	if visit.Listed != nil {
		visit.Listed(at, l)
	}
	for _, e := range l.Entries {
		if ctx.Err() != nil {
			return
		}
		childPath := path.Join(at, e.Name)
		child, err := t.Lookup(n, e.Name)
		if err != nil {
			fail(childPath, err)
			continue
		}
		t.walk(ctx, child, childPath, depth+1, visit)
		child.Release()
	}
}

// EachFile calls visit for everything in the vault but directories, as far as it
// can be listed, until ctx ends or visit returns false.
func (t *Tree) EachFile(ctx context.Context, visit func(n *inode.Node, path string) (more bool)) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	t.Walk(ctx, t.Root(), "", Visitor{File: func(n *inode.Node, path string) {
		if !visit(n, path) {
			stop()
		}
	}})
}

// findOtherName looks for the remaining names of a file, if its known ones were
// removed while it was open. Looking one up attaches it to the node.
func (t *Tree) findOtherName(lost *inode.Node) {
	if state := lost.State(); !state.Named && state.Inode != 0 {
		t.EachFile(context.Background(), func(n *inode.Node, _ string) bool { return n != lost })
	}
}
