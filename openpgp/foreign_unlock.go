package openpgp

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/steady"
	"pgpfs/openpgp/internal/symmetric"
)

// The limits on the search for a session key.
const (
	maxKeyTrials     = 256 // private-key operations
	maxPasswordLocks = 16
	maxCandidates    = 4 // session keys from recipients; each may cost a pass over the file
)

// unlocker searches for the session key of one message.
type unlocker struct {
	Keyring
	source *steady.Source
	outer  *outerPackets

	trials, candidates int
	found              *symmetric.SessionKey
	padded             bool  // a recipient uses RSA or ElGamal
	fatal              error // the message cannot be read, whatever the key
	lacking            error // a session key is for a cipher that is not implemented
}

// unlock returns a key under which the encrypted data has passed [symmetric.Data.Try].
func unlock(ctx context.Context, source *steady.Source, outer *outerPackets, o Options) (symmetric.SessionKey, error) {
	u := &unlocker{Keyring: o.Keyring, source: source, outer: outer}
	if o.Keyring == nil {
		return symmetric.SessionKey{}, u.explain(ErrNoKey)
	}
	key, keyErr := u.byRecipient(ctx)
	if keyErr == nil {
		return key, nil
	}
	if err := cmp.Or(ctx.Err(), u.fatal, u.lacking); err != nil {
		return key, err
	}
	key, passwordErr := u.byPassword(ctx, o.Frugal)
	if passwordErr == nil {
		return key, nil
	}
	if err := cmp.Or(ctx.Err(), u.fatal); err != nil {
		return key, err
	}
	if len(outer.locks) > 0 && errors.Is(keyErr, ErrNoKey) {
		return key, u.explain(passwordErr)
	}
	return key, u.explain(keyErr)
}

// explain names the packet that had to be skipped when that, and not a missing
// key, may be why the message stays shut.
func (u *unlocker) explain(err error) error {
	m := u.outer
	switch {
	case !errors.Is(err, ErrNoKey):
		return err
	case m.badLock != nil && len(m.locks) == 0:
		return m.badLock
	case len(m.locks) > 0:
		return err
	case len(m.recipients) == 0:
		return cmp.Or(m.badRecipient, corruptf("it has no session key that goes with its data"))
	case slices.ContainsFunc(m.recipients, knownAlgorithm):
		return err
	}
	name, _ := packets.PublicKeyName(m.recipients[0].Algorithm)
	return fault.Unsupportedf("%s", name)
}

func knownAlgorithm(r recipientPacket) bool {
	_, known := packets.PublicKeyName(r.Algorithm)
	return known
}

// fits reports whether the data is intact under key.
func (u *unlocker) fits(ctx context.Context, key symmetric.SessionKey) bool {
	if u.fatal != nil {
		return false
	}
	if err := key.Cipher.Check(); err != nil && u.outer.data.Format == symmetric.SEIPDv1 {
		if len(key.Key) > 0 && len(key.Key) == key.Cipher.KeySize() {
			u.lacking = err
		}
		return false
	}
	again, err := scan(u.source.Pass(ctx), nil)
	if err == nil {
		err = again.data.Try(key)
	}
	if !errors.Is(err, symmetric.ErrIntegrity) {
		u.fatal = err
	}
	return err == nil
}

// byRecipient fails in the same way, and after the same reads, whether an RSA or
// ElGamal packet or the data was at fault. Telling them apart is a padding
// oracle (RFC 9580, section 13.5).
func (u *unlocker) byRecipient(ctx context.Context) (symmetric.SessionKey, error) {
	var wrapped []WrappedKey
	for _, r := range u.outer.recipients {
		wrapped = append(wrapped, WrappedKey{Raw: packets.Frame(packets.PublicKeySession, r.body), KeyID: r.KeyID})
		switch packet.PublicKeyAlgorithm(r.Algorithm) {
		case packet.PubKeyAlgoRSA, packet.PubKeyAlgoRSAEncryptOnly, packet.PubKeyAlgoElGamal:
			u.padded = true
		default:
		}
	}
	_, err := unwrapSessionKey(ctx, u, wrapped, func(k SessionKey) bool { return u.found != nil || u.consider(ctx, k) })
	if err == nil {
		return *u.found, nil
	}
	if u.padded && u.candidates == 0 {
		decoy := SessionKey{Cipher: packet.CipherAES256, Key: make([]byte, 32)}
		rand.Read(decoy.Key)
		u.consider(ctx, decoy)
	}
	return symmetric.SessionKey{}, err
}

// consider sets u.found if k fits.
func (u *unlocker) consider(ctx context.Context, k SessionKey) bool {
	key := symmetric.SessionKey{Cipher: symmetric.Cipher(k.Cipher), Key: k.Key}
	if u.candidates++; u.candidates <= maxCandidates && u.fits(ctx, key) {
		u.found = &key
	}
	return u.found != nil
}

// PrivateKeys counts the keys that unwrapSessionKey is about to try.
func (u *unlocker) PrivateKeys(ctx context.Context, keyID uint64) ([]*packet.PrivateKey, error) {
	keys, err := u.Keyring.PrivateKeys(ctx, keyID)
	if u.trials += len(keys); u.trials > maxKeyTrials {
		return nil, fault.Limitf("finding the recipient takes more than %d trial decryptions", maxKeyTrials)
	}
	return keys, err
}

// Unwrap makes a session key that does not fit look like bad padding, which an
// agent reports as ErrNoKey.
func (u *unlocker) Unwrap(ctx context.Context, wrapped []WrappedKey) (SessionKey, error) {
	key, err := u.Keyring.Unwrap(ctx, wrapped)
	if err == nil && u.padded && !u.consider(ctx, key) {
		return SessionKey{}, fmt.Errorf("%w, or it is damaged", ErrNoKey)
	}
	return key, err
}

func (u *unlocker) byPassword(ctx context.Context, frugal bool) (symmetric.SessionKey, error) {
	var none symmetric.SessionKey
	locks, tooCostly := affordableLocks(u.outer.locks, frugal)
	if len(locks) == 0 {
		return none, cmp.Or(tooCostly, ErrNoKey)
	}
	passwords, err := u.Passwords(ctx)
	if err != nil {
		return none, err
	}
	if len(passwords) == 0 {
		return none, fmt.Errorf("%w: it needs a password", ErrNoKey)
	}
	for _, password := range passwords {
		for _, lock := range locks {
			key, err := lock.Unlock(ctx, password)
			switch {
			case errors.Is(err, symmetric.ErrIntegrity):
			case err != nil:
				return none, err
			case u.fits(ctx, key):
				return key, nil
			case u.fatal != nil:
				return none, u.fatal
			case lock.Authenticated():
				return none, symmetric.ErrIntegrity
			}
		}
	}
	if u.lacking != nil {
		// A wrong password names such a cipher about once in a hundred times.
		return none, fmt.Errorf("%w (or the password is wrong)", u.lacking)
	}
	return none, cmp.Or(tooCostly, fmt.Errorf("%w: the password is wrong, or the message is damaged", ErrNoKey))
}

// affordableLocks returns the locks that fit the limits, and why any other does not.
func affordableLocks(all []*symmetric.Lock, frugal bool) (locks []*symmetric.Lock, tooCostly error) {
	allowance := symmetric.FullAllowance
	if frugal {
		allowance = symmetric.FrugalAllowance
	}
	for _, lock := range all {
		if len(locks) == maxPasswordLocks {
			return locks, fault.Limitf("more than %d passwords", maxPasswordLocks)
		}
		if err := lock.Charge(&allowance); err != nil {
			tooCostly = err
		} else {
			locks = append(locks, lock)
		}
	}
	return locks, tooCostly
}
