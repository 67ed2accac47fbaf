package prefetch

import (
	"cmp"
	"slices"
	"sort"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/listing"
	"pgpfs/blockstore/internal/tree"
)

// A cursor goes through the regular files of the tree, depth first. It starts
// at the end.
type cursor struct {
	tree  *tree.Tree
	stack []cursorLevel
}

type cursorLevel struct {
	dir     *inode.Node // with a reference
	entries []listing.Entry
	next    int
	byID    bool            // entries is sorted by inode number, and not by name
	other   []listing.Entry // the same in the other order, once that is needed
}

const (
	// maxCursorSteps bounds the search for the next file among other entries.
	maxCursorSteps = 64
	// findSortsAbove is the number of entries beyond which GNU find, grep and du
	// take them in order of inode number.
	findSortsAbove = 10_000
)

func (c *cursor) reset(depth int) {
	for _, level := range c.stack[depth:] {
		level.dir.Release()
	}
	c.stack = slices.Delete(c.stack, depth, len(c.stack))
}

// moveTo puts the cursor just after an entry.
func (c *cursor) moveTo(l inode.Link) {
	depth := slices.IndexFunc(c.stack, func(level cursorLevel) bool { return level.dir == l.Dir })
	if depth < 0 && l.Dir != nil {
		l.Dir.Ref()
	}
	if c.reset(depth + 1); l.Dir == nil {
		return
	}
	if depth < 0 {
		c.enter(l.Dir)
	}
	top := &c.stack[len(c.stack)-1]
	top.next = sort.Search(len(top.entries), func(i int) bool {
		if top.byID {
			return inode.NaturalID(top.dir, top.entries[i].Name) > inode.NaturalID(top.dir, l.Name)
		}
		return top.entries[i].Name > l.Name
	})
}

// changeOrder is called after a wrong guess in dir. If dir is so large that find
// would sort it, the cursor switches between the order of names and that of inode
// numbers. The caller must then call moveTo.
func (c *cursor) changeOrder(dir *inode.Node) {
	last := len(c.stack) - 1
	if last < 0 || c.stack[last].dir != dir || len(c.stack[last].entries) <= findSortsAbove {
		return
	}
	level := &c.stack[last]
	if level.other == nil {
		level.other = sortedByID(dir, level.entries)
	}
	level.entries, level.other, level.byID = level.other, level.entries, !level.byID
}

func sortedByID(dir *inode.Node, entries []listing.Entry) []listing.Entry {
	ids, order := make([]inode.NodeID, len(entries)), make([]int, len(entries))
	for i, e := range entries {
		ids[i], order[i] = inode.NaturalID(dir, e.Name), i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(ids[a], ids[b]) })
	sorted := make([]listing.Entry, len(entries))
	for i, from := range order {
		sorted[i] = entries[from]
	}
	return sorted
}

func (c *cursor) enter(dir *inode.Node) {
	l, _ := c.tree.List(dir) // if that fails there is nothing to fetch
	c.stack = append(c.stack, cursorLevel{dir: dir, entries: l.Entries})
}

// next returns a file with a reference, or nil.
func (c *cursor) next() *inode.Node {
	for step := 0; step < maxCursorSteps && len(c.stack) > 0; step++ {
		top := &c.stack[len(c.stack)-1]
		if top.next == len(top.entries) {
			c.moveTo(top.dir.State().Link)
			continue
		}
		top.next++
		switch n, err := c.knownOrLookup(top.dir, top.entries[top.next-1].Name); {
		case err != nil:
		case n.IsRegular():
			return n
		case n.IsDir():
			c.enter(n)
		default:
			n.Release()
		}
	}
	return nil
}

// knownOrLookup is a lookup for a caller who can do with an entry that is out of date.
func (c *cursor) knownOrLookup(dir *inode.Node, name string) (*inode.Node, error) {
	if n := dir.Child(name); n != nil {
		return n, nil
	}
	return c.tree.Lookup(dir, name)
}
