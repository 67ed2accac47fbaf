package blockstore

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/blockstore/internal/names"
	"pgpfs/keys"
	"pgpfs/openpgp"
)

// A view is one state of the membership, with the name codec that it implies.
type view struct {
	roster *keys.Roster
	codec  *names.Codec
}

// membership follows the vault's member list.
type membership struct {
	view atomic.Pointer[view]

	mu        sync.Mutex
	warned    map[string]bool
	checkedAt int64 // the second in which warnings were last looked for
}

func newView(roster *keys.Roster) (*view, error) {
	codec, err := names.New(roster.NameKeys())
	if err == nil && roster.HideNames && !codec.Hidden() {
		err = errors.New("the vault hides names, but no name key is at hand")
	}
	return &view{roster, codec}, err
}

func (v *Vault) firstView() (*view, error) {
	roster, err := v.access.Roster()
	if roster == nil {
		return nil, err
	}
	first, err := newView(roster)
	v.membership.view.Store(first)
	return first, err
}

// lastView is the membership as it was last seen.
func (v *Vault) lastView() *view { return v.membership.view.Load() }

// freshView is the membership as it is now. If the member list has been
// tampered with, that is the last one that could be trusted.
func (v *Vault) freshView() *view {
	last := v.lastView()
	roster, err := v.access.Roster()
	if err != nil {
		v.warnOnce(err.Error())
	}
	if roster == nil || roster == last.roster {
		return last
	}
	next, err := newView(roster)
	if err != nil {
		v.warnOnce(err.Error())
		next.codec = last.codec
	}
	v.membership.view.CompareAndSwap(last, next)
	return next
}

func (v *Vault) warnOnce(warning string) {
	m := &v.membership
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.warned == nil {
		m.warned = map[string]bool{}
	}
	if !m.warned[warning] {
		m.warned[warning] = true
		v.log.Warn(warning)
	}
}

func (v *Vault) warnOfExpiry(roster *keys.Roster) {
	m, now := &v.membership, time.Now()
	m.mu.Lock()
	due := m.checkedAt != now.Unix()
	m.checkedAt = now.Unix()
	m.mu.Unlock()
	if due {
		for _, warning := range roster.Warnings(now) {
			v.warnOnce(warning)
		}
	}
}

// An audience is whom a new message is encrypted to and signed by.
type audience struct {
	roster     *keys.Roster
	recipients []openpgp.Recipient
	signer     *packet.PrivateKey // nil in a plain folder
}

// audienceOf returns today's audience for the messages of n.
func (v *Vault) audienceOf(n *node) (audience, error) { return v.audienceIn(v.freshView().roster, n) }

func (v *Vault) audienceIn(roster *keys.Roster, n *node) (audience, error) {
	v.warnOfExpiry(roster)
	dir := ""
	if roster.Plain {
		dir = v.tree.directoryPath(n)
	}
	recipients, err := roster.Recipients(dir)
	signer, signerErr := v.access.Signer()
	if err = errors.Join(signerErr, err); err != nil {
		v.warnOnce(err.Error())
		if errors.Is(err, keys.ErrRole) {
			return audience{}, withErrno(syscall.EROFS, err)
		}
		return audience{}, withErrno(syscall.EACCES, err)
	}
	return audience{roster, recipients, signer}, nil
}

func (v *Vault) isAudienceOf(n *node, earlier audience) bool {
	now, err := v.audienceOf(n)
	return err == nil && sameRecipients(now.recipients, earlier.recipients)
}

func sameRecipients(a, b []openpgp.Recipient) bool {
	return slices.EqualFunc(a, b, func(x, y openpgp.Recipient) bool {
		return x.SEIPDv2 == y.SEIPDv2 && slices.Equal(x.Key.Fingerprint, y.Key.Fingerprint)
	})
}
