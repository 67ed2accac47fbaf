package membership

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

// VouchingKey returns a signing delegate of the user, which it makes if need be.
func (v *Vault) VouchingKey(ctx context.Context) (*packet.PrivateKey, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	signer, err := v.currentSigner()
	if err != nil {
		return nil, err
	}
	self := v.current.state.Member(v.current.self)
	if !self.Cert.HasKeyID(signer.KeyId) { // it is a delegate already
		return signer, nil
	}
	if v.vouching == nil || !maySign(self, v.vouching) {
		v.vouching = v.openVouchingKey(ctx, self)
	}
	if v.vouching == nil {
		if v.vouching, err = v.addVouchingKey(ctx); err != nil {
			return nil, err
		}
	}
	return v.vouching.Secret(v.vouching.Primary()), nil
}

func maySign(p *ledger.Person, u *cert.Unlocked) bool {
	return slices.ContainsFunc(p.Delegates, func(d *ledger.Delegate) bool { return keyring.SameAs(u.Cert)(d.Cert) && p.MaySign(d) })
}

// openVouchingKey unlocks a signing delegate that the user made earlier, or
// returns nil. It passes over one that an older encryption subkey can open,
// since that subkey may have been replaced for being stolen.
func (v *Vault) openVouchingKey(ctx context.Context, self *ledger.Person) *cert.Unlocked {
	snap := v.current
	own := snap.ownKeys().Key
	for _, d := range slices.Backward(self.Delegates) {
		if own == nil || d.WrappedTo != ledger.Fingerprint(own) || !self.MaySign(d) || snap.state.Verdict(d.Entry) != ledger.Effective {
			continue
		}
		keys, _ := secrets.Open(ctx, d.Secret, v.self.secrets.Keyring(secrets.NoAgent, nil, nil))
		certs, _ := cert.Parse(keys)
		if i := slices.IndexFunc(certs, keyring.SameAs(d.Cert)); i >= 0 {
			if u, err := certs[i].Unlock(); err == nil {
				return u
			}
		}
	}
	return nil
}

// addVouchingKey stores a new delegate that can only sign, so that files gain no
// recipient.
func (v *Vault) addVouchingKey(ctx context.Context) (*cert.Unlocked, error) {
	if err := v.prepareChange(ctx); err != nil {
		return nil, err
	}
	snap := v.current
	own := snap.ownKeys()
	if own.Key == nil {
		return nil, v.self.lockout(own, nil)
	}
	u, err := cert.GenerateSignOnly(ledger.DelegateUserID(snap.self), time.Now())
	if err != nil {
		return nil, err
	}
	secret, err := secrets.Seal(u.SecretBytes(), []openpgp.Recipient{{Key: own.Key, SEIPDv2: own.Cert.SEIPDv2()}}, u.Secret(u.Primary()))
	if err != nil {
		return nil, err
	}
	d := ledger.Delegation{Owner: snap.self, WrappedTo: ledger.Fingerprint(own.Key), Certificate: u.Bytes(), Secret: secret}
	if err := v.change(ctx, &ledger.Record{Delegates: []ledger.Delegation{d}}); err != nil {
		return nil, fmt.Errorf("cannot add the key that vouches for other people's files: %w", err)
	}
	if inGnuPG, _ := v.self.secrets.Agent().ListSecret(ctx, "0x"+snap.self); len(inGnuPG) > 0 {
		v.self.addToGnuPG(ctx, d)
	}
	return u, nil
}
