package membership

// An operation in gpg-agent takes a good part of a second, or a touch of a card. So
// a member whose key is there gets delegates: software keys that are stored in the
// log, encrypted to that key, and unlocked once per mount.
//
// Whoever adds the member makes the first delegate, so that the existing files need
// no agent either. Its maker knows its secret, so it may only decrypt, and it is
// replaced when the maker may no longer read. The member's first mount makes one that signs.

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/ledger"
	"pgpfs/keys/internal/logstore"
	"pgpfs/keys/internal/roster"
	"pgpfs/keys/internal/secrets"
	"pgpfs/openpgp"
)

// newDelegate makes a delegate for a member. Its secret also holds the earlier
// ones, so that a single agent operation unlocks them all.
func newDelegate(k roster.MemberKeys, earlier ...*cert.Unlocked) (ledger.Delegation, *cert.Unlocked, error) {
	u, err := cert.Generate(ledger.DelegateUserID(k.Cert.Fingerprint()), cert.GnuPG, time.Now(), time.Time{})
	if err != nil {
		return ledger.Delegation{}, nil, err
	}
	keys := u.SecretBytes()
	for _, e := range earlier {
		keys = append(keys, e.SecretBytes()...)
	}
	message, err := secrets.Seal(keys, []openpgp.Recipient{{Key: k.Key}}, u.Secret(u.Primary()))
	return ledger.Delegation{Owner: k.Cert.Fingerprint(), WrappedTo: ledger.Fingerprint(k.Key), Certificate: u.Bytes(), Secret: message}, u, err
}

// mayUseAgent reports whether a new member's key could be one that GnuPG holds.
// The others are spared a second wrapped key in every file.
func mayUseAgent(k roster.MemberKeys, known []*cert.Cert) bool {
	return k.Key != nil && !k.Cert.Native() && !k.Key.IsPQ() && !keyring.Merged(k.Cert, known).HasSecret()
}

// lacksDelegate reports whether a member has had a delegate and needs another.
func (snap *Snapshot) lacksDelegate(k roster.MemberKeys) bool {
	effective := func(d *ledger.Delegate) bool { return d.Decrypts() && snap.state.Verdict(d.Entry) == ledger.Effective }
	return k.Key != nil && k.Delegate == nil && !k.Key.IsPQ() && slices.ContainsFunc(snap.state.Member(k.Cert.Fingerprint()).Delegates, effective)
}

// owesDelegate reports whether a member lacks a delegate that the user may make.
func (v *Vault) owesDelegate(snap *Snapshot, k roster.MemberKeys) bool {
	return (v.current.isAdmin() || k.Cert.Fingerprint() == snap.self) && snap.lacksDelegate(k)
}

// openDelegate unlocks one of the user's delegates, unless it is already.
func (id *identity) openDelegate(ctx context.Context, snap *Snapshot, d *ledger.Delegate, agent secrets.AgentUse) error {
	// A caller that may not prompt does not wait for another one that does.
	if agent == secrets.MayPrompt {
		select {
		case id.unlocking <- struct{}{}:
			defer func() { <-id.unlocking }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if id.secrets.Find(d.Cert) != nil {
		return nil
	}
	keys, err := secrets.Open(ctx, d.Secret, id.secrets.Keyring(agent, nil, nil))
	if err != nil {
		return err
	}
	certs, _ := cert.Parse(keys)
	for _, c := range certs {
		// Only the user's delegates are taken, so that the maker cannot add other keys.
		named := func(d *ledger.Delegate) bool { return d.Cert.Fingerprint() == c.Fingerprint() }
		if id.secrets.Find(c) == nil && slices.ContainsFunc(snap.state.Person(id.fingerprint).Delegates, named) {
			if u, err := c.Unlock(); err == nil {
				id.secrets.Add(u)
			}
		}
	}
	if id.secrets.Find(d.Cert) == nil {
		return fault.Explain(openpgp.ErrCorrupt, "%s does not hold the delegate that it names", logstore.RecordPath(d.Entry.ID))
	}
	return nil
}

// openDelegates unlocks the delegates that a mount needs, in at most two agent
// operations. It reports whether one of them signs and is up to date; if not, it
// has used only one.
func (id *identity) openDelegates(ctx context.Context, snap *Snapshot) (signs bool, err error) {
	self := snap.state.Person(id.fingerprint)
	k := snap.ownKeys()
	var own, recipient *ledger.Delegate
	delegates := slices.DeleteFunc(slices.Clone(self.Delegates), func(d *ledger.Delegate) bool { return !d.Decrypts() })
	for _, d := range delegates {
		if k.Delegate == d.Cert {
			recipient = d
		}
		if k.Key != nil && d.WrappedTo == ledger.Fingerprint(k.Key) && self.MaySignRecords(d) && snap.state.Verdict(d.Entry) == ledger.Effective {
			own = d
		}
	}
	needed := slices.DeleteFunc([]*ledger.Delegate{own, recipient}, func(d *ledger.Delegate) bool { return d == nil })
	if len(needed) == 0 && len(delegates) > 0 {
		needed = delegates[len(delegates)-1:]
	}
	for _, d := range needed {
		// If a delegate is damaged, files still open through the agent, only slowly.
		if err := id.openDelegate(ctx, snap, d, secrets.MayPrompt); fault.LockedOut(err) || ctx.Err() != nil {
			return false, err
		}
	}
	return own != nil && id.secrets.Find(own.Cert) != nil, nil
}

// addSigningDelegate has the agent bind a new delegate that signs.
func (v *Vault) addSigningDelegate(ctx context.Context) error {
	snap := v.current
	k := snap.ownKeys()
	if k.Key == nil {
		return fault.Explain(fault.ErrUnusableKey, "your key has no encryption subkey that is not revoked")
	}
	if err := logstore.CheckWritable(v.location.Dir()); err != nil { // so that nobody touches their card for nothing
		return err
	}
	var earlier []*cert.Unlocked
	for _, d := range snap.state.Member(snap.self).Delegates {
		if u := v.self.secrets.Find(d.Cert); u != nil {
			earlier = append(earlier, u)
		}
	}
	delegation, u, err := newDelegate(k, earlier...)
	if err != nil {
		return err
	}
	record := &ledger.Record{Delegates: []ledger.Delegation{delegation}}
	snap.state.Begin(record, snap.self)
	if err := v.self.signInAgent(ctx, record); err != nil {
		return err
	}
	if _, err := snap.state.Log.With(record); err != nil {
		return fault.Explain(fault.ErrUnusableKey, "GnuPG signed with a key that the vault does not know (%v)\n"+
			"export your certificate and have an admin run: %s", err, snap.command("member add", "CERTIFICATE"))
	}
	v.self.secrets.Add(u)
	if err := v.store(ctx, record); err != nil {
		return err
	}
	v.self.addToGnuPG(ctx, delegation)
	return nil
}

// addToGnuPG gives GnuPG a signing delegate's certificate, without which 'gpg -d'
// prints the user's own files but fails on their signature. Nothing else needs it.
func (id *identity) addToGnuPG(ctx context.Context, d ledger.Delegation) {
	_ = id.secrets.Agent().Import(ctx, d.Certificate)
}

func (id *identity) signInAgent(ctx context.Context, record *ledger.Record) (err error) {
	const notation = ledger.NotationName + "=" + ledger.NotationValue
	agent := id.secrets.Agent()
	record.Signature, err = agent.Sign(ctx, id.fingerprint, record.SignedText(), notation)
	if err == nil && isVersion5(record.Signature) {
		// gpg has picked a subkey that a log does not accept.
		var key *packet.PublicKey
		if key, err = id.loggedSigningKey(ctx); key == nil {
			return err
		}
		record.Signature, err = agent.SignAs(ctx, id.fingerprint, ledger.Fingerprint(key)+"!", record.SignedText(), notation)
	}
	if err != nil {
		return fmt.Errorf("cannot sign with the GnuPG key: %w", fault.FromGnuPG(err))
	}
	return nil
}

func isVersion5(signature []byte) bool {
	p, err := packet.NewOpaqueReader(bytes.NewReader(signature)).Next()
	return err == nil && bytes.HasPrefix(p.Contents, []byte{5})
}

// loggedSigningKey returns the best signing key of the user's GnuPG key among those
// that a log accepts.
func (id *identity) loggedSigningKey(ctx context.Context) (*packet.PublicKey, error) {
	c, err := keyring.FromGnuPG(ctx, id.secrets.Agent(), id.fingerprint)
	if err != nil {
		return nil, err
	}
	if c, err = c.Logged(); err != nil {
		return nil, fault.FromCert(err)
	}
	key, err := c.SigningKey(time.Now())
	return key, fault.FromCert(err)
}
