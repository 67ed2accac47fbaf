package rekey

import (
	"cmp"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/blockstore/internal/inode"
	"pgpfs/blockstore/internal/job"
	"pgpfs/blockstore/internal/members"
	"pgpfs/blockstore/internal/message"
	"pgpfs/blockstore/internal/openfile"
	"pgpfs/blockstore/internal/report"
	"pgpfs/blockstore/internal/tree"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// A walk goes over the tree once, and rewrites messages without changing their content.
type walk struct {
	Rekeyer
	roster    *keys.Roster               // to encrypt for; nil means today's
	only      func(*message.Stored) bool // if set, these are vouched for, and all others are passed over
	force     func(*message.Stored) bool // these are re-encrypted even if their recipients are right
	adopt     bool                       // files that no member signed for this vault are vouched for
	staleOnly bool                       // a file whose recipients are right is not even opened
	mendNames bool

	metLockedKey atomic.Bool // a file opens only with a locked key of the user's
	linked       sync.Mutex  // the names of one file take turns
	vouched      sync.Map    // the header hashes of the messages written for roster
}

// run visits n and all below it, and waits for the workers.
func (w *walk) run(n *inode.Node) {
	visit := job.Visitor{
		Dir: func(n *inode.Node, at string) error {
			if w.mendNames {
				w.Fail(at, report.UnlessVanished(w.Editor.RekeyNames(w.Ctx, n)))
			}
			return w.visit(n, w.NewMeter())
		},
		File: func(n *inode.Node, _ string, m *job.Meter) error { return w.visit(n, m) },
	}
	if w.mendNames {
		visit.Listed = w.ReportUndecodable
	}
	w.Walk(n, n.Path(), visit)
	w.Wait()
}

func (w *walk) wrote(m *message.Stored) bool {
	_, ok := w.vouched.Load(m.HeaderHash)
	return ok
}

func (w *walk) visit(n *inode.Node, progress *job.Meter) (err error) {
	if !n.IsDir() && n.Attr().Links > 1 {
		w.linked.Lock()
		defer w.linked.Unlock()
	}
	for range tree.MaxAttempts { // if a mount saves it meanwhile, look again
		if err = w.rewrite(n, progress); !errors.Is(err, tree.ErrChanged) && !errors.Is(err, tree.ErrOutdated) {
			break
		}
	}
	return err
}

func (w *walk) rewrite(n *inode.Node, progress *job.Meter) error {
	m, err := w.Tree.OpenMessage(n)
	if m == nil {
		return err
	}
	defer m.Close()
	to, err := w.Members.AudienceIn(cmp.Or(w.roster, m.Roster), n)
	if err != nil {
		return err
	}
	missing, surplus := members.Compare(m.Header, to.Recipients)
	if w.staleOnly && len(missing)+len(surplus) == 0 || w.only != nil && !m.Header.Stored {
		return nil
	}

	options := m.ReadOptions(message.MayPrompt)
	if w.adopt {
		options.AllowUnsigned, options.Keyring = true, anySigner{options.Keyring}
	}
	err = m.VerifyWith(w.Ctx, n.Kind(), options)
	switch {
	case errors.Is(err, keys.ErrUnusableKey): // a passphrase would open it, so it is not passed over
		w.metLockedKey.Store(true)
		return err
	case w.only != nil && (err != nil || !w.only(m)):
		return nil
	case err != nil:
		return err
	case !m.Ours && !w.adopt:
		return report.ErrForeign
	}
	reencrypt := len(surplus) > 0 || w.force(m)
	if !reencrypt && len(missing) == 0 {
		return nil
	}
	if n.State().Open {
		return syscall.EBUSY
	}
	next, err := w.successor(m, w.Editor.SpecFor(n, m, to), reencrypt, progress)
	if err != nil {
		return err
	}
	defer next.Close()
	if err := w.Editor.Reinstall(n, m, next, w.roster != nil); err != nil {
		return err
	}
	if !n.IsDir() {
		w.CountChange()
	}
	if w.roster != nil {
		w.vouched.Store(next.HeaderHash, nil)
	}
	return nil
}

// successor writes the content of m for the audience of spec. Its signature stays
// unless the walk vouches for it.
func (w *walk) successor(m *message.Stored, spec message.Spec, reencrypt bool, progress *job.Meter) (next *message.Stored, err error) {
	vouch := w.only != nil || !m.Ours
	if vouch {
		if spec, err = w.vouchingSpec(m, spec); err != nil {
			return nil, err
		}
	}
	for next == nil || next.Info.Size == m.Info.Size { // a sync tool would not notice it
		if next != nil {
			next.Close()
			spec.Generation++
		}
		switch {
		case vouch:
			next, err = w.Messages.Compose(spec, meteredContent{m, progress})
		case !reencrypt:
			if next, err = w.Messages.Rewrap(m, spec); !errors.Is(err, openpgp.ErrNeedsReencrypt) {
				break
			}
			fallthrough
		default:
			next, err = w.Messages.Reencrypt(m, spec, progress)
		}
		if err != nil {
			return nil, err
		}
	}
	return next, nil
}

// vouchingSpec completes spec for signing m's content anew. That takes a key which stands
// only for this vault: anybody who can read the file can extract the signature, and
// the user's own would pass for their word on whatever somebody else wrote.
func (w *walk) vouchingSpec(m *message.Stored, spec message.Spec) (_ message.Spec, err error) {
	if spec.Signer, err = w.Access.VouchingKey(w.Ctx); err != nil {
		return spec, err
	}
	// An author that m names is only its signer's claim, and is not repeated.
	spec.Label.Attrs = m.Label.Attrs
	if signer, _ := m.Signer(); !signer.Self {
		spec.Label.Author = members.FingerprintOf(signer)
	}
	if m.Ours { // open files and journals know it by this
		spec.Label.Version = m.Label.Version
	}
	return spec, nil
}

type meteredContent struct {
	message *message.Stored
	meter   *job.Meter
}

func (c meteredContent) WriteTo(w io.Writer) (int64, error) {
	return openfile.CopySized(c.meter.Into(w), c.message.Plaintext(), c.message.Size)
}

// anySigner treats a former member like a stranger, whose files can be adopted.
type anySigner struct{ openpgp.Keyring }

func (k anySigner) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	key, err := k.Keyring.Verifier(sig)
	if err != nil {
		return nil, openpgp.ErrUnknownSigner
	}
	return key, nil
}
