package blockstore

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
)

// straysNamed is how many files a warning names.
const straysNamed = 5

// PlaintextWarning looks in the folder of a vault for files that are not
// OpenPGP messages by their names. The vault ignores them, so whatever copies
// the folder copies them in the clear. It needs no key.
//
// It returns a sentence that names a few and counts the rest, or "" if there are
// none. If ctx ends first, that covers the upper levels, and comes with ctx's error.
func PlaintextWarning(ctx context.Context, dir string) (string, error) {
	store, err := backing.Open(dir, nil)
	if err != nil {
		return "", err
	}
	defer store.Close() //nolint:errcheck // nothing was written
	var first []string
	count, queue := 0, []string{""}
	for ; len(queue) > 0 && ctx.Err() == nil; queue = queue[1:] {
		subdirs, strays := listStrays(store, queue[0])
		queue, count = append(queue, subdirs...), count+len(strays)
		for _, at := range strays[:min(len(strays), straysNamed-len(first))] {
			first = append(first, strconv.Quote(at))
		}
	}
	what := fmt.Sprintf("%d files that are", count)
	if count == 1 {
		what = "1 file that is"
	}
	if len(queue) > 0 {
		what, err = "at least "+what, ctx.Err()
	}
	if count == 0 {
		return "", err
	}
	list := strings.Join(first, ", ")
	if count > len(first) {
		list += fmt.Sprintf(" and %d more", count-len(first))
	}
	return fmt.Sprintf("%s holds %s not encrypted: %s; move such files out of it, and add them through a mount or with pgpfs import", dir, what, list), err
}

// listStrays passes over a directory that cannot be listed, which is for Check to report.
func listStrays(store *backing.Store, at string) (subdirs, strays []string) {
	dir, err := store.OpenDir(at)
	if err != nil {
		return nil, nil
	}
	defer dir.Close()
	entries, _ := dir.Entries()
	for _, e := range entries {
		if e.IsDir && names.InTree(e.Name, true) && strings.Count(at, "/") < maxDepth {
			subdirs = append(subdirs, path.Join(at, e.Name))
		} else if e.IsFile && names.IsStray(e.Name) {
			strays = append(strays, path.Join(at, e.Name))
		}
	}
	slices.Sort(subdirs)
	slices.Sort(strays)
	return subdirs, strays
}
