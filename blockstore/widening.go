package blockstore

import (
	"fmt"
	"slices"
	"syscall"

	"pgpfs/openpgp"
)

// The storage host can plant any message that one member can read, such as a
// file of that member's other vault. Saving a change to it would encrypt all of
// it to every member, so that waits for adopt.

// wouldWiden reports whether saving what the verified message m holds, which may
// be nil, could give it readers whom it was not meant for. The recipients that m
// lists prove nothing, since the host can add to them.
func (m *version) wouldWiden() bool {
	if m == nil || m.verified == nil || m.ours || m.roster.Plain || m.size == 0 && len(m.label.Attrs) == 0 {
		return false
	}
	roster := m.v.freshView().roster
	recipients, _ := roster.Recipients("") // with none, nothing can be saved
	return slices.ContainsFunc(recipients, func(to openpgp.Recipient) bool {
		owner, _ := roster.Owner(to.Key.KeyId)
		return !owner.Self
	})
}

// refuseWidening fails if m, the stored message of n, must be adopted before it is changed.
func refuseWidening(n *node, m *version) error {
	if !m.wouldWiden() {
		return nil
	}
	v := m.v
	path := v.tree.path(n)
	err := fmt.Errorf("%w, and a change would encrypt it to all members; if they may read it, run `%s`", errForeign, v.command("adopt", path))
	v.report(path, "cannot change", err)
	return withErrno(syscall.EACCES, err)
}

// admitWriter is refuseWidening for opening a file. One that is truncated may
// be written, without the attributes that it had. It needs f.mu.
func (f *file) admitWriter(truncating bool) error {
	if !truncating {
		return refuseWidening(f.node, f.base)
	}
	if f.base.wouldWiden() {
		f.attrs = nil
	}
	return nil
}
