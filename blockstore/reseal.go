package blockstore

import (
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys"
	"pgpfs/openpgp"
)

// A pass is one walk that rewrites messages without changing their content.
type pass struct {
	*job
	roster    *keys.Roster        // to encrypt for; nil means today's
	only      func(*version) bool // if set, these are vouched for, and all others are passed over
	force     func(*version) bool // these are re-encrypted even if their recipients are right
	adopt     bool                // files that no member signed for this vault are vouched for
	staleOnly bool                // a file whose recipients are right is not even opened
	mendNames bool

	locked atomic.Bool // a file opens only with a locked key of the user's
	linked sync.Mutex  // the names of one file take turns
}

func (p *pass) visitor() visitor {
	return visitor{
		dir: func(n *node, at string) error {
			if p.mendNames {
				p.fail(at, unlessVanished(rekeyNames(p.ctx, p.v, n)))
			}
			return p.visit(n, &meter{job: p.job})
		},
		listed: func(dir string, entries []entry, undecodable []string) {
			if p.mendNames {
				p.reportUndecodable(dir, entries, undecodable)
			}
		},
		file: func(n *node, _ string, m *meter) error { return p.visit(n, m) },
	}
}

func (p *pass) visit(n *node, progress *meter) (err error) {
	if !n.isDir() && p.v.tree.attr(n).Links > 1 {
		p.linked.Lock()
		defer p.linked.Unlock()
	}
	for range 5 { // if a mount saves it meanwhile, look again
		if err = p.reseal(n, progress); !errors.Is(err, errChanged) && !errors.Is(err, errOutdated) {
			break
		}
	}
	return err
}

func (p *pass) reseal(n *node, progress *meter) error {
	v := p.v
	m, err := v.openMessageOf(n)
	if m == nil {
		return err
	}
	defer m.close()
	roster := m.roster
	if p.roster != nil {
		roster = p.roster
	}
	to, err := v.audienceIn(roster, n)
	if err != nil {
		return err
	}
	missing, surplus := compareRecipients(m.header, to.recipients)
	if p.staleOnly && len(missing)+len(surplus) == 0 || p.only != nil && !m.header.Stored {
		return nil
	}

	options := v.readOptions(m.roster, fully)
	if p.adopt {
		options.AllowUnsigned, options.Keyring = true, anySigner{options.Keyring}
	}
	err = m.verifyWith(p.ctx, n.kind(), options)
	switch {
	case errors.Is(err, keys.ErrUnusableKey): // a passphrase would open it, so it is not passed over
		p.locked.Store(true)
		return err
	case p.only != nil && (err != nil || !p.only(m)):
		return nil
	case err != nil:
		return err
	case !m.ours && !p.adopt:
		return errForeign
	}
	reencrypt := len(surplus) > 0 || p.force(m)
	if !reencrypt && len(missing) == 0 {
		return nil
	}
	if v.tree.fileOf(n) != nil {
		return syscall.EBUSY
	}
	next, err := p.successor(m, v.blueprintFor(n, m, to), reencrypt, progress)
	if err != nil {
		return err
	}
	defer next.close()
	if err := v.replaceVersion(n, m, next, p.roster != nil); err != nil {
		return err
	}
	if !n.isDir() {
		p.countChange()
	}
	if p.roster != nil {
		p.update(func() { p.written[next.head] = struct{}{} })
	}
	return nil
}

// openMessageOf returns nil for a directory that has no attributes.
func (v *Vault) openMessageOf(n *node) (*version, error) {
	if n.isDir() {
		return v.openDirAttrs(n)
	}
	return v.openVersion(n)
}

// successor writes the content of m for b's audience. Its signature stays unless
// the pass vouches for it.
func (p *pass) successor(m *version, b blueprint, reencrypt bool, progress *meter) (next *version, err error) {
	v, vouch := p.v, p.only != nil || !m.ours
	if vouch {
		if b, err = p.vouching(m, b); err != nil {
			return nil, err
		}
	}
	for next == nil || next.info.Size == m.info.Size { // a sync tool would not notice it
		if next != nil {
			next.close()
			b.generation++
		}
		switch {
		case vouch:
			next, err = v.compose(b, metered{v.overlays.New(m, m.size), progress})
		case !reencrypt:
			if next, err = v.rewrap(m, b); !errors.Is(err, openpgp.ErrNeedsReencrypt) {
				break
			}
			fallthrough
		default:
			next, err = reencryptMessage(m, b, progress)
		}
		if err != nil {
			return nil, err
		}
	}
	return next, nil
}

// vouching completes b for signing m's content anew. That takes a key which stands
// only for this vault: anybody who can read the file can extract the signature, and
// the user's own would pass for their word on whatever somebody else wrote.
func (p *pass) vouching(m *version, b blueprint) (_ blueprint, err error) {
	if b.signer, err = p.v.access.VouchingKey(p.ctx); err != nil {
		return b, err
	}
	// An author that m names is only its signer's claim, and is not repeated.
	b.label.Attrs = m.label.Attrs
	if signer, _ := m.signer(); !signer.Self {
		b.label.Author = fingerprintOf(signer)
	}
	if m.ours { // open files and journals know it by this
		b.label.Version = m.label.Version
	}
	return b, nil
}

// reencryptMessage copies the verified message m, with its signature, under a
// new session key for b's recipients.
func reencryptMessage(m *version, b blueprint, progress *meter) (*version, error) {
	reader, err := m.opened()
	if err != nil {
		return nil, err
	}
	envelope, err := m.v.envelopeFor(b.recipients)
	if err != nil {
		return nil, err
	}
	b.label = m.label
	d, err := m.v.newTempDraft(b)
	if err != nil {
		return nil, err
	}
	d.written = m.size
	return d.finishOrClose(reader.Reencrypt(progress.into(impatient{&d.sink}), envelope, b.generation))
}

type metered struct {
	src   io.WriterTo
	meter *meter
}

func (m metered) WriteTo(w io.Writer) (int64, error) { return m.src.WriteTo(m.meter.into(w)) }

// replaceVersion puts next in the place of old, which has the same content.
func (v *Vault) replaceVersion(n *node, old, next *version, anyAudience bool) error {
	if n.isDir() {
		return v.installDirAttrs(n, old, next, anyAudience)
	}
	return v.install(replacement{
		node: n, next: next, sync: true, alwaysAsk: true, anyAudience: anyAudience,
		stillThere: func(s spot) error {
			current, err := v.openMessage(s.in, s.stored)
			defer current.close()
			if err == nil && !current.sameMessage(old) {
				return errChanged
			}
			return err
		},
	})
}

// compareRecipients returns the key IDs that a message lacks, and those that it should not have.
func compareRecipients(header openpgp.Header, want []openpgp.Recipient) (missing, surplus []uint64) {
	surplus = slices.Clone(header.Recipients)
	for _, r := range want {
		if i := slices.Index(surplus, r.Key.KeyId); i >= 0 {
			surplus = slices.Delete(surplus, i, i+1)
		} else {
			missing = append(missing, r.Key.KeyId)
		}
	}
	return missing, surplus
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

func fingerprintOf(m keys.Member) []byte {
	fingerprint, _ := hex.DecodeString(m.Fingerprint) // it is always hexadecimal
	if len(fingerprint) == 0 {
		return nil
	}
	return fingerprint
}

// signer returns the member who signed a message that verify has opened.
func (m *version) signer() (keys.Member, bool) {
	if key := m.reader.Signer(); key != nil {
		return m.roster.Owner(key.KeyId)
	}
	return keys.Member{}, false
}

func (m *version) signerFingerprint() []byte {
	member, _ := m.signer()
	return fingerprintOf(member)
}

// authorFingerprint is of who wrote the content, on its signer's word, or nil if that is not known.
func (m *version) authorFingerprint() []byte {
	if m.ours && m.label.Author != nil {
		return m.label.Author
	}
	return m.signerFingerprint()
}
