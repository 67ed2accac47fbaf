package tree

import (
	"sync"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/message"
)

// Many programs edit a file by replacing it with a new one. For such an edit to be
// told from a conflict (late_edits.go), the new file's version must descend from
// that of the old one, its predecessor. This matters only where names are hidden.

// maxVacated is how many names are remembered. An editor reuses one at once.
const maxVacated = 64

// vacated has the last versions of the files that have lately left their names.
type vacated struct {
	mu       sync.Mutex
	versions map[vacantName][16]byte
}

type vacantName struct {
	dir  inode.NodeID
	name string
}

// canPrecede reports whether n ends with its name. A version that lives on under
// another name could be edited there, and two lines of edits would look like one.
func (t *Tree) canPrecede(n *inode.Node) bool {
	return t.members.Last().Roster.HideNames && n.IsRegular() && n.Attr().Links == 1
}

// PredecessorAt returns the version that a rename of successor to a name is about
// to replace, or else the one that has vacated the name, or nil.
func (e *Editor) PredecessorAt(at inode.Link, successor *inode.Node) *[16]byte {
	t := e.t
	if !t.members.Last().Roster.HideNames {
		return nil
	}
	n, err := t.Lookup(at.Dir, at.Name)
	if err != nil {
		return e.TakePredecessor(at.Dir, at.Name)
	}
	defer n.Release()
	if n == successor || !t.canPrecede(n) {
		return nil
	}
	m, err := t.OpenMessage(n)
	if err != nil {
		return nil
	}
	defer m.Close()
	if known := peekOurs(n, m); known != nil {
		return new(known.Label.Version)
	}
	return nil
}

// peekOurs returns what is known of m, the message of n, if a member wrote it for this vault.
func peekOurs(n *inode.Node, m *message.Stored) *message.Verified {
	known := m.Verified
	if known == nil && m.Header.Stored {
		if known = n.State().Verified; !known.IsOf(m.Info.Stamp) {
			known = m.Peek()
		}
	}
	if known == nil || !known.Ours {
		return nil
	}
	return known
}

// Vacate runs leave, which removes a name or moves its file aside. If that file had
// been read or written here, it becomes the predecessor of the next one of that name.
func (e *Editor) Vacate(at inode.Link, leave func() error) error {
	var known *message.Verified
	if n := at.Dir.Child(at.Name); n != nil {
		if e.t.canPrecede(n) {
			known = n.State().Verified
		}
		n.Release()
	}
	if err := leave(); err != nil || known == nil || !known.Ours {
		return err
	}
	v := &e.t.vacated
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.versions == nil || len(v.versions) >= maxVacated {
		v.versions = map[vacantName][16]byte{}
	}
	v.versions[vacantName{at.Dir.ID(), at.Name}] = known.Label.Version
	return nil
}

// TakePredecessor returns, once, the version that has vacated a name, or nil.
func (e *Editor) TakePredecessor(dir *inode.Node, name string) *[16]byte {
	v, at := &e.t.vacated, vacantName{dir.ID(), name}
	v.mu.Lock()
	defer v.mu.Unlock()
	version, ok := v.versions[at]
	if !ok {
		return nil
	}
	delete(v.versions, at)
	return &version
}
