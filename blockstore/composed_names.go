package blockstore

import (
	"path"
	"slices"
)

// pathToRecreate returns where to store the displaced node n again. That is its
// old path, but with a conflict mark on each name that is gone and that the storage
// host may have composed. Otherwise the host could delete an open file or its
// directory, have the name encrypted, and compare the result with other names.
func pathToRecreate(v *Vault, n *node) (at string) {
	var links []link
	v.tree.locked(func() {
		for l := n.someLink(); l.dir != nil; l = l.dir.someLink() {
			links = append(links, l)
		}
	})
	codec := v.lastView().codec
	for i, l := range slices.Backward(links) {
		name := l.name
		if l.stored != "" && codec.MayBeComposed(name, l.stored, i > 0) {
			if existing, err := v.resolve(path.Join(at, name)); err == nil {
				v.release(existing)
			} else {
				name = conflictName(name)
			}
		}
		at = path.Join(at, name)
	}
	return at
}
