package keys

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/fault"
	"pgpfs/keys/internal/gnupg"
	"pgpfs/keys/internal/keyring"
	"pgpfs/keys/internal/passphrase"
	"pgpfs/openpgp"
)

// Recipients returns the encryption key of each of who, once each. Unlike a
// vault, which must not lose a save, it refuses an expired key.
func (h *Home) Recipients(ctx context.Context, who []string) ([]openpgp.Recipient, error) {
	var recipients []openpgp.Recipient
	seen := map[string]bool{}
	for _, name := range who {
		c, err := h.keyring.Resolve(ctx, name)
		if err != nil {
			return nil, err
		}
		key, err := c.EncryptionKey(time.Now())
		if err != nil {
			return nil, fault.FromCert(err)
		}
		if !seen[c.Fingerprint()] {
			seen[c.Fingerprint()] = true
			recipients = append(recipients, openpgp.Recipient{Key: key, SEIPDv2: c.SEIPDv2(), Preferences: c.Preferences()})
		}
	}
	return recipients, nil
}

// Signer unlocks the signing key of who: one of the user's keys, a file with a
// secret key or, if empty, the user's only key.
func (h *Home) Signer(_ context.Context, who string, p Passphrase) (*packet.PrivateKey, error) {
	c, err := h.signingCert(who)
	if err != nil {
		return nil, err
	}
	if _, err := c.SigningKey(time.Now()); err != nil { // before asking for a passphrase in vain
		return nil, fault.FromCert(err)
	}
	u, err := p.source().Unlock(c)
	if err != nil {
		return nil, err
	}
	signer, err := u.Signer(time.Now())
	if err != nil {
		return nil, fault.FromCert(err)
	}
	return signer, nil
}

func (h *Home) signingCert(who string) (*cert.Cert, error) {
	own, err := h.keyring.Own()
	if err != nil {
		return nil, err
	}
	if len(keyring.Match(own, who)) > 0 || !keyring.IsFile(who) {
		return h.keyring.ResolveOwn(who)
	}
	c, err := keyring.OnlyKeyIn(who)
	if err != nil {
		return nil, err
	}
	if c = keyring.Merged(c, own); !c.HasSecret() {
		return nil, noSecretIn(who)
	}
	return c, nil
}

func noSecretIn(path string) error {
	return fault.Explain(ErrNoKey, "%s holds no secret key, only a certificate or a smartcard's stub", path)
}

// KeyringOptions says where a [Keyring] finds keys.
type KeyringOptions struct {
	// KeyFiles, if there are any, hold the only secret keys to try. Otherwise the
	// user's keys are tried, and then GnuPG's.
	KeyFiles []string
	// CertFiles hold signers' certificates, beside those of KeyFiles, the user's
	// keyring and GnuPG's.
	CertFiles []string
	// Passphrase unlocks keys and is the password of a message that has one.
	Passphrase Passphrase
	// Strict refuses a signature by a revoked or unfit key, or one made after its
	// key expired. Otherwise the first kind counts as an unknown signer's and the
	// second is accepted, so that old messages can still be decrypted.
	Strict bool
}

// A Keyring opens and verifies single messages. It implements [openpgp.Keyring]
// and is safe for concurrent use.
type Keyring struct {
	o       KeyringOptions
	secrets []*cert.Cert
	known   []*cert.Cert
	gpg     *gnupg.Client
	// lookUp finds certificates in GnuPG, for methods that have no context.
	lookUp func(keyID uint64) ([]*cert.Cert, error)
	warn   func(warning string)

	mu        sync.Mutex
	unlocked  map[*cert.Cert]*cert.Unlocked // nil for a key that did not open
	lockedOut error                         // why the first such key did not
	fromGnuPG map[uint64][]*cert.Cert
}

// Keyring reads the keys for single messages. They are unlocked when a message
// needs them. ctx bounds the keyring's searches for certificates in GnuPG.
func (h *Home) Keyring(ctx context.Context, o KeyringOptions) (*Keyring, error) {
	k := &Keyring{o: o, gpg: keyring.GnuPG(o.Passphrase.source()), unlocked: map[*cert.Cert]*cert.Unlocked{}, fromGnuPG: map[uint64][]*cert.Cert{}}
	k.lookUp = func(keyID uint64) ([]*cert.Cert, error) {
		return keyring.MatchInGnuPG(ctx, k.gpg, fmt.Sprintf("%016X", keyID), (*gnupg.Client).List)
	}
	k.warn = func(warning string) { keyring.Warn(ctx, warning) }
	var err error
	// A key file must work even when the keyring is damaged.
	if k.known, err = h.keyring.All(); err != nil && len(o.KeyFiles) == 0 {
		return nil, err
	}
	if len(o.KeyFiles) == 0 {
		k.secrets = k.known
	}
	for i, path := range slices.Concat(o.KeyFiles, o.CertFiles) {
		certs, err := keyring.ReadFile(path)
		if err != nil {
			return nil, err
		}
		if i < len(o.KeyFiles) {
			if !slices.ContainsFunc(certs, (*cert.Cert).HasSecret) {
				return nil, noSecretIn(path)
			}
			k.secrets = append(k.secrets, certs...)
		}
		k.known = slices.Concat(k.known, certs)
	}
	return k, nil
}

// PrivateKeys unlocks the keys that may open a session key wrapped for keyID.
// A key that stays locked is passed over, since another key or a password may
// do; [Keyring.Unwrap] reports it.
func (k *Keyring) PrivateKeys(_ context.Context, keyID uint64) ([]*packet.PrivateKey, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	var keys []*packet.PrivateKey
	for _, c := range k.secrets {
		if !c.Decrypts(keyID) {
			continue
		}
		u, tried := k.unlocked[c]
		if !tried {
			var err error
			if u, err = k.o.Passphrase.source().Unlock(c); err != nil && !fault.LockedOut(err) {
				return nil, err
			}
			k.unlocked[c], k.lockedOut = u, cmp.Or(k.lockedOut, err)
		}
		if u != nil {
			keys = append(keys, u.PrivateKeys(keyID)...)
		}
	}
	return keys, nil
}

// Unwrap asks gpg-agent, unless key files were given. If a key that fits stayed
// locked, the error says so and is also [ErrNoKey], so that a password is tried.
func (k *Keyring) Unwrap(ctx context.Context, wrapped []openpgp.WrappedKey) (openpgp.SessionKey, error) {
	err := ErrNoKey
	if len(k.o.KeyFiles) == 0 {
		var key openpgp.SessionKey
		if key, err = k.gpg.Unwrap(ctx, wrapped, false); err == nil {
			return key, nil
		}
		err = fault.FromGnuPG(err)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case fault.LockedOut(err):
		k.lockedOut = cmp.Or(k.lockedOut, err)
	case !errors.Is(err, ErrNoKey):
		return openpgp.SessionKey{}, err
	case k.lockedOut == nil:
		return openpgp.SessionKey{}, ErrNoKey
	}
	return openpgp.SessionKey{}, fault.Explain(errors.Join(k.lockedOut, ErrNoKey), "%v", k.lockedOut)
}

// Passwords returns the passphrase in each form that it may have been meant in.
func (k *Keyring) Passwords(context.Context) ([][]byte, error) {
	if k.o.Passphrase.Get == nil {
		return nil, fault.Explain(ErrNeedPassphrase, "the message needs its password\n%s", fault.PassphraseHint)
	}
	raw, err := k.o.Passphrase.Get("Password for the message", 0)
	if err != nil {
		return nil, err
	}
	return passphrase.Candidates(raw), nil
}

// holders returns the certificates with a key ID, each merged from all copies.
func (k *Keyring) holders(keyID uint64) []*cert.Cert {
	k.mu.Lock()
	defer k.mu.Unlock()
	has := func(c *cert.Cert) bool { return c.HasKeyID(keyID) }
	if _, asked := k.fromGnuPG[keyID]; !asked && (k.o.Strict || !slices.ContainsFunc(k.known, has)) {
		// After a failure the signer is unknown this time, and gpg is asked again next time.
		if certs, err := k.lookUp(keyID); err == nil {
			k.fromGnuPG[keyID] = certs
		}
	}
	all := slices.Concat(k.known, k.fromGnuPG[keyID])
	var holders []*cert.Cert
	for _, c := range all {
		if has(c) {
			holders = append(holders, keyring.Merged(c, all))
		}
	}
	return holders
}

// Verifier returns the key that sig names, if it is known and may sign.
func (k *Keyring) Verifier(sig *packet.Signature) (*packet.PublicKey, error) {
	if sig.IssuerKeyId == nil {
		return nil, openpgp.ErrUnknownSigner
	}
	for _, c := range k.holders(*sig.IssuerKeyId) {
		key, err := c.VerificationKey(sig)
		switch {
		case errors.Is(err, cert.ErrNotIssuer):
			continue
		case err != nil && k.o.Strict:
			return nil, fault.FromCert(err)
		case err != nil:
			return nil, fault.Explain(openpgp.ErrUnknownSigner, "the signature does not count: %v", err)
		case k.o.Strict && c.SignedAfterExpiry(sig):
			return nil, fault.Explain(ErrUnusableKey, "the signature was made after key %s expired", c)
		}
		k.warn(c.RevokerWarning())
		return key, nil
	}
	return nil, fmt.Errorf("%w: %016X", openpgp.ErrUnknownSigner, *sig.IssuerKeyId)
}

// Owner returns the certificate that has a key with this ID.
func (k *Keyring) Owner(keyID uint64) (Key, bool) {
	holders := k.holders(keyID)
	if len(holders) == 0 {
		return Key{}, false
	}
	return describeKey(holders[0]), true
}
