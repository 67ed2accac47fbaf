package blockstore

import (
	"cmp"
	"slices"
	"sort"
	"syscall"
)

// A cursor goes through the regular files of the tree, depth first. The zero
// value is at the end.
type cursor struct{ stack []cursorLevel }

type cursorLevel struct {
	dir     *node // with a reference
	entries []entry
	next    int
	byID    bool    // entries is sorted by inode number, and not by name
	other   []entry // the same in the other order, once that is needed
}

const (
	// maxCursorSteps bounds the search for the next file among other entries.
	maxCursorSteps = 64
	// findSortsAbove is the number of entries beyond which GNU find, grep and du
	// take them in order of inode number.
	findSortsAbove = 10_000
)

func (c *cursor) reset(v *Vault, depth int) {
	for _, level := range c.stack[depth:] {
		v.release(level.dir)
	}
	c.stack = slices.Delete(c.stack, depth, len(c.stack))
}

// moveTo puts the cursor just after an entry.
func (c *cursor) moveTo(v *Vault, l link) {
	depth := slices.IndexFunc(c.stack, func(level cursorLevel) bool { return level.dir == l.dir })
	if depth < 0 && l.dir != nil {
		v.tree.locked(func() { l.dir.refs++ })
	}
	if c.reset(v, depth+1); l.dir == nil {
		return
	}
	if depth < 0 {
		c.enter(v, l.dir)
	}
	top := &c.stack[len(c.stack)-1]
	top.next = sort.Search(len(top.entries), func(i int) bool {
		if top.byID {
			return naturalID(top.dir, top.entries[i].name) > naturalID(top.dir, l.name)
		}
		return top.entries[i].name > l.name
	})
}

// changeOrder is called after a wrong guess in dir. If dir is so large that find
// would sort it, the cursor switches between the order of names and that of inode
// numbers. The caller must then call moveTo.
func (c *cursor) changeOrder(dir *node) {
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

func sortedByID(dir *node, entries []entry) []entry {
	ids, order := make([]NodeID, len(entries)), make([]int, len(entries))
	for i, e := range entries {
		ids[i], order[i] = naturalID(dir, e.name), i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(ids[a], ids[b]) })
	sorted := make([]entry, len(entries))
	for i, from := range order {
		sorted[i] = entries[from]
	}
	return sorted
}

func (c *cursor) enter(v *Vault, dir *node) {
	entries, _, _ := v.list(dir) // if that fails there is nothing to fetch
	c.stack = append(c.stack, cursorLevel{dir: dir, entries: entries})
}

// next returns a file with a reference, or nil.
func (c *cursor) next(v *Vault) *node {
	for step := 0; step < maxCursorSteps && len(c.stack) > 0; step++ {
		top := &c.stack[len(c.stack)-1]
		if top.next == len(top.entries) {
			var finished link
			v.tree.locked(func() { finished = top.dir.someLink() })
			c.moveTo(v, finished)
			continue
		}
		top.next++
		switch n, err := v.knownOrLookup(top.dir, top.entries[top.next-1].name); {
		case err != nil:
		case n.format == syscall.S_IFREG:
			return n
		case n.isDir():
			c.enter(v, n)
		default:
			v.release(n)
		}
	}
	return nil
}

// knownOrLookup is lookup for a caller who can do with an entry that is out of date.
func (v *Vault) knownOrLookup(dir *node, name string) (n *node, err error) {
	v.tree.locked(func() {
		if n = dir.children[name]; n != nil {
			n.refs++
		}
	})
	if n != nil {
		return n, nil
	}
	return v.lookup(dir, name)
}
