package blockstore

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"slices"
	"sync"
	"syscall"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys"
	"pgpfs/openpgp"
)

// A pass is one walk that rewrites messages without changing their content.
type pass struct {
	*job
	roster    *keys.Roster        // to encrypt for; nil means today's
	only      func(*version) bool // if set, other files and all that cannot be read are passed over
	force     func(*version) bool // these are re-encrypted even if their recipients are right
	adopt     bool
	staleOnly bool // a file whose recipients are right is not even opened
	mendNames bool

	linked sync.Mutex // the names of one file take turns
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
	if p.staleOnly && len(missing)+len(surplus) == 0 {
		return nil
	}

	options := v.readOptions(m.roster, fully)
	if p.adopt {
		options.AllowUnsigned, options.Keyring = true, anySigner{options.Keyring}
	}
	err = m.verifyWith(p.ctx, n.kind(), options)
	switch {
	case errors.Is(err, keys.ErrUnusableKey): // a passphrase would open it, so it is not passed over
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
	next, err := v.successor(m, v.blueprintFor(n, m, to), reencrypt, progress)
	if p.only != nil && errors.Is(err, openpgp.ErrCorrupt) { // it must not keep anybody a member
		return nil
	}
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

// successor writes the content of m for b's audience.
func (v *Vault) successor(m *version, b blueprint, reencrypt bool, progress *meter) (next *version, err error) {
	b.label.Attrs, b.label.Author = m.label.Attrs, m.authorFingerprint()
	if self, _ := m.roster.Owner(b.signer.KeyId); bytes.Equal(b.label.Author, fingerprintOf(self)) {
		b.label.Author = nil
	}
	if m.ours { // open files and journals know it by this
		b.label.Version = m.label.Version
	}
	for next == nil || next.info.Size == m.info.Size { // a sync tool would not notice it
		if next != nil {
			next.close()
			b.generation++
		}
		if !reencrypt {
			next, err = v.rewrap(m, b)
		}
		if reencrypt || errors.Is(err, openpgp.ErrNeedsReencrypt) {
			next, err = v.compose(b, metered{v.overlays.New(m, m.size), progress})
		}
		if err != nil {
			return nil, err
		}
	}
	return next, nil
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

// authorFingerprint is of who wrote the content, or nil if that is not known.
func (m *version) authorFingerprint() []byte {
	if m.ours && m.label.Author != nil {
		return m.label.Author
	}
	return m.signerFingerprint()
}
