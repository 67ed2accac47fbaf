package keys

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/ledger"
	"pgpfs/openpgp"
)

// VouchingKey returns the key with which the user signs content that somebody
// else wrote. Members accept its signatures as the user's, but it is no part of
// the user's certificate, so they mean nothing outside this vault.
//
// The first call may add a record to the log. Only a roster that is taken
// afterwards knows the key.
func (a *Access) VouchingKey(ctx context.Context) (*packet.PrivateKey, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.roster.Plain {
		return nil, a.prepareChange(ctx)
	}
	signer, err := a.currentSigner()
	if err != nil {
		return nil, err
	}
	self := a.roster.state.Member(a.roster.self)
	if !self.Cert.HasKeyID(signer.KeyId) { // it is a delegate already
		return signer, nil
	}
	if a.vouching == nil || !maySign(self, a.vouching) {
		a.vouching = a.openVouchingKey(ctx, self)
	}
	if a.vouching == nil {
		if a.vouching, err = a.addVouchingKey(ctx); err != nil {
			return nil, err
		}
	}
	return a.vouching.Secret(a.vouching.Primary()), nil
}

func maySign(p *ledger.Person, u *cert.Unlocked) bool {
	return slices.ContainsFunc(p.Delegates, func(d *ledger.Delegate) bool { return sameKeyAs(u.Cert)(d.Cert) && p.MaySign(d) })
}

// openVouchingKey unlocks a signing delegate that the user made earlier, or
// returns nil. It passes over one that an older encryption subkey can open,
// since that subkey may have been replaced for being stolen. a.mu is held.
func (a *Access) openVouchingKey(ctx context.Context, self *ledger.Person) *cert.Unlocked {
	r := a.roster
	own := r.ownSeat().key
	for _, d := range slices.Backward(self.Delegates) {
		if own == nil || d.WrappedTo != ledger.Fingerprint(own) || !self.MaySign(d) || r.state.Verdict(d.Entry) != ledger.Effective {
			continue
		}
		secrets, _ := openSecret(ctx, d.Secret, heldKeyring{vaultKeyring: &vaultKeyring{self: a.self, roster: r}})
		certs, _ := cert.Parse(secrets)
		if i := slices.IndexFunc(certs, sameKeyAs(d.Cert)); i >= 0 {
			if u, err := certs[i].Unlock(); err == nil {
				return u
			}
		}
	}
	return nil
}

// addVouchingKey stores a new delegate that can only sign, so that files gain no
// recipient. a.mu is held.
func (a *Access) addVouchingKey(ctx context.Context) (*cert.Unlocked, error) {
	if err := a.prepareChange(ctx); err != nil {
		return nil, err
	}
	r := a.roster
	own := r.ownSeat()
	if own.key == nil {
		return nil, a.self.lockout(own, nil)
	}
	u, err := cert.GenerateSignOnly(ledger.DelegateUserID(r.self), time.Now())
	if err != nil {
		return nil, err
	}
	secret, err := sealSecret(u.SecretBytes(), []openpgp.Recipient{{Key: own.key, SEIPDv2: own.cert.SEIPDv2()}}, u.Secret(u.Primary()))
	if err != nil {
		return nil, err
	}
	d := ledger.Delegation{Owner: r.self, WrappedTo: ledger.Fingerprint(own.key), Certificate: u.Bytes(), Secret: secret}
	if err := a.change(ctx, &ledger.Record{Delegates: []ledger.Delegation{d}}); err != nil {
		return nil, fmt.Errorf("cannot add the key that vouches for other people's files: %w", err)
	}
	if inGnuPG, _ := a.self.agent.ListSecret(ctx, "0x"+r.self); len(inGnuPG) > 0 {
		a.self.introduce(ctx, d)
	}
	return u, nil
}

// followVouchingKey makes a planned removal a descendant of the record that added
// the vouching key since. Otherwise a machine could have the removal without the
// key that the removed member's files are now signed with. a.mu is held.
func (r *Removal) followVouchingKey() error {
	a := r.access
	self := a.roster.state.Person(r.record.Author)
	for _, d := range self.Delegates {
		// With other parents it could bring in records that the removal must void.
		if a.vouching != nil && sameKeyAs(a.vouching.Cert)(d.Cert) && slices.Equal(d.Entry.Parents, r.record.Parents) {
			r.record.Parents = []ledger.ID{d.Entry.ID}
			return r.record.Sign(r.signer, time.Now())
		}
	}
	return nil
}
