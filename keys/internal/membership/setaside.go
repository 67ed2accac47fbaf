package membership

// When the user trusts an older copy of the log, the pinned records that it lacks
// are set aside. They no longer say who the members are. But names may have been
// encrypted under their name keys, and files signed by their delegates, so those
// still serve for reading.

import (
	"slices"

	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
)

// useSetAside takes the state that the log would have with the records that were
// set aside, or nil if there are none.
func (snap *Snapshot) useSetAside(state *ledger.State) {
	if snap.withSetAside = state; state == nil {
		return
	}
	for _, m := range snap.members {
		// Only somebody who is a member in both states, and may write now, gains signing keys.
		if p := state.Member(m.Fingerprint); p != nil && snap.roleOf(m.Fingerprint).Has(ledger.MayWrite) {
			snap.authors = append(slices.Clip(snap.authors), p)
			snap.Add(m, p.Cert, true)
			for _, d := range p.Delegates {
				if p.MaySign(d) {
					snap.Add(m, d.Cert, true)
				}
			}
		}
	}
}

// vouchingKeysSetAside returns the user's vouching keys that the log has lost.
// Other machines refuse the files that these signed until a record has them again.
func (v *Vault) vouchingKeysSetAside(snap *Snapshot) (lost []ledger.Delegation) {
	if snap.withSetAside == nil || v.self.inAgent {
		return nil
	}
	before, now := snap.withSetAside.Member(snap.self), snap.state.Member(snap.self)
	if before == nil || now == nil {
		return nil
	}
	for _, d := range before.Delegates {
		same := func(other *ledger.Delegate) bool { return keyring.SameAs(d.Cert)(other.Cert) }
		if !d.Decrypts() && before.MaySign(d) && !slices.ContainsFunc(now.Delegates, same) {
			lost = append(lost, d.Delegation)
		}
	}
	return lost
}
