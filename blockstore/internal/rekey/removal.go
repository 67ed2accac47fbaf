package rekey

import (
	"fmt"
	"slices"

	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/report"
	"pgpfs/keys"
)

// CarryOut takes the three steps of a removal or a change of role, as far as the
// plan calls for them: it vouches for the member's files, records the change, and
// encrypts every file anew.
func (r Rekeyer) CarryOut(plan *keys.Removal) (job.Report, error) {
	r.clearWorkPath()
	vouching := &walk{Rekeyer: r, roster: plan.Next}
	if plan.Vouch {
		r.Expect(r.Tree.Root(), 2)
		if err := vouching.vouchFor(plan.Member); err != nil {
			result, _ := r.Finish()
			return result, fmt.Errorf("%s is still a member: %w", plan.Member, err)
		}
	} else {
		r.Expect(r.Tree.Root(), 1)
	}
	if !plan.Done {
		if err := plan.Commit(r.Ctx); err != nil {
			return job.Report{}, err
		}
	}
	// The list of recipients is not signed, so its silence proves nothing.
	return r.mend(func(m *message.Stored) bool { return plan.Reencrypt && !vouching.wrote(m) })
}

// vouchFor signs the leaver's files anew, and encrypts them to the walk's members.
// A file for which that fails is only reported, since the leaver or the storage
// host could otherwise keep the leaver a member.
func (w *walk) vouchFor(leaver keys.Member) error {
	w.only = func(m *message.Stored) bool {
		signer, _ := m.Signer()
		return m.Ours && signer.Fingerprint == leaver.Fingerprint
	}
	w.force = w.only
	if w.run(w.Tree.Root()); w.Ctx.Err() != nil {
		return w.Ctx.Err()
	}
	// Somebody who replaces their own key can unlock it, and lose nothing.
	if w.metLockedKey.Load() && holdsSecretOf(w.Access.Home(), leaver) {
		return fmt.Errorf("some files open only with a locked key of yours\nrun this with its passphrase first: %s", w.Log.Command("rekey"))
	}
	w.Fail("", w.Tree.SyncAll())
	if len(w.SoFar().Problems) > 0 {
		w.AddNote(report.Problem{
			Kind: report.KindUnsigned, Fix: w.Log.Command("adopt", "PATH"),
			Detail: "any file of " + leaver.String() + " that could not be signed anew is kept, but refused from now on; mend the cause, and adopt it if you trust it",
		})
	}
	return nil
}

func holdsSecretOf(home *keys.Home, member keys.Member) bool {
	own, _ := home.List() // the keyring has just been read
	return slices.ContainsFunc(own, func(k keys.Key) bool { return k.Secret && k.Fingerprint == member.Fingerprint })
}
