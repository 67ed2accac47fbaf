package check

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"pgpfs/blockstore/internal/backing"
	"pgpfs/blockstore/internal/names"
	"pgpfs/blockstore/internal/tree"
)

// straysNamed is how many files a warning names.
const straysNamed = 5

// PlaintextWarning names the files in the folder dir that are not OpenPGP messages by
// their names, or returns "". It needs no key, and looks at the upper levels first.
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

// listStrays passes over a directory that cannot be listed, which is for Run to report.
func listStrays(store *backing.Store, at string) (subdirs, strays []string) {
	dir, err := store.OpenDir(at)
	if err != nil {
		return nil, nil
	}
	defer dir.Close()
	entries, _ := dir.Entries()
	for _, e := range entries {
		if e.IsDir && names.InTree(e.Name, true) && strings.Count(at, "/") < tree.MaxDepth {
			subdirs = append(subdirs, path.Join(at, e.Name))
		} else if e.IsFile && names.IsStray(e.Name) {
			strays = append(strays, path.Join(at, e.Name))
		}
	}
	slices.Sort(subdirs)
	slices.Sort(strays)
	return subdirs, strays
}
