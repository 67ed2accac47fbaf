package openpgp

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/algorithm"
	"pgpfs/openpgp/internal/fault"
	"pgpfs/openpgp/internal/packets"
	"pgpfs/openpgp/internal/stableread"
	"pgpfs/openpgp/internal/symmetric"
)

// The limits on the search for a session key.
const (
	maxKeyTrials  = 256 // private-key operations
	maxPasswords  = 16
	maxCandidates = 4 // session keys from recipients; each may cost a pass over the file
)

// keySearch searches for the session key of one message.
type keySearch struct {
	Keyring
	source *stableread.Source
	outer  *outerPackets

	trials, candidates int
	found              *symmetric.SessionKey
	hasPadding         bool  // a recipient uses RSA or ElGamal, whose padding can be wrong
	fatal              error // the message cannot be read, whatever the key
	unsupportedCipher  error // a session key is for a cipher that is not implemented
}

// findSessionKey returns a key that has passed [symmetric.Data.CheckKey]. It tries
// the recipients first, and then the passwords.
func findSessionKey(ctx context.Context, source *stableread.Source, outer *outerPackets, o Options) (symmetric.SessionKey, error) {
	s := &keySearch{Keyring: o.Keyring, source: source, outer: outer}
	if o.Keyring == nil {
		return symmetric.SessionKey{}, s.explainFailure(ErrNoKey)
	}
	key, keyErr := s.byRecipient(ctx)
	if keyErr == nil {
		return key, nil
	}
	if err := cmp.Or(ctx.Err(), s.fatal, s.unsupportedCipher); err != nil {
		return key, err
	}
	key, passwordErr := s.byPassword(ctx, o.Frugal)
	if passwordErr == nil {
		return key, nil
	}
	if err := cmp.Or(ctx.Err(), s.fatal); err != nil {
		return key, err
	}
	if len(outer.passwords) > 0 && errors.Is(keyErr, ErrNoKey) {
		return key, s.explainFailure(passwordErr)
	}
	return key, s.explainFailure(keyErr)
}

// explainFailure replaces ErrNoKey with a better reason if the message has a session
// key packet that had to be skipped, or whose algorithm is not implemented.
func (s *keySearch) explainFailure(err error) error {
	m := s.outer
	switch {
	case !errors.Is(err, ErrNoKey):
		return err
	case m.skippedPassword != nil && len(m.passwords) == 0:
		return m.skippedPassword
	case len(m.passwords) > 0:
		return err
	case len(m.recipients) == 0:
		return cmp.Or(m.skippedRecipient, corruptf("it has no session key that goes with its data"))
	}
	unsupported := slices.DeleteFunc(slices.Clone(m.recipients), func(r recipientPacket) bool {
		_, supported := algorithm.PublicKeyName(r.Algorithm)
		return supported
	})
	if len(unsupported) == 0 {
		return err
	}
	const advice = "decrypt it with the program that made that key, or have it encrypted to another subkey"
	name, _ := algorithm.PublicKeyName(unsupported[0].Algorithm)
	if len(unsupported) < len(m.recipients) {
		return fmt.Errorf("%w; recipient %016X uses %s, which pgpfs lacks: %s", err, unsupported[0].KeyID, name, advice)
	}
	return fault.Unsupportedf("%s; %s", name, advice)
}

// decrypts reports whether the data is intact under key.
func (s *keySearch) decrypts(ctx context.Context, key symmetric.SessionKey) bool {
	if s.fatal != nil {
		return false
	}
	if err := symmetric.CheckCipher(key.Cipher); err != nil && s.outer.data.Format == symmetric.SEIPDv1 {
		if len(key.Key) > 0 && len(key.Key) == key.Cipher.KeySize() {
			s.unsupportedCipher = err
		}
		return false
	}
	again, err := scan(s.source.Pass(ctx), nil)
	if err == nil {
		again.data.Unverified = s.outer.data.Unverified
		err = again.data.CheckKey(key)
	}
	if !errors.Is(err, symmetric.ErrIntegrity) {
		s.fatal = err
	}
	return err == nil
}

// byRecipient fails in the same way, and after the same reads, whether an RSA or
// ElGamal packet or the data was at fault. Telling them apart is a padding
// oracle (RFC 9580, section 13.5).
func (s *keySearch) byRecipient(ctx context.Context) (symmetric.SessionKey, error) {
	var wrapped []WrappedKey
	for _, r := range s.outer.recipients {
		wrapped = append(wrapped, WrappedKey{Raw: packets.Frame(packets.PublicKeySession, r.body), KeyID: r.KeyID})
		switch packet.PublicKeyAlgorithm(r.Algorithm) {
		case packet.PubKeyAlgoRSA, packet.PubKeyAlgoRSAEncryptOnly, packet.PubKeyAlgoElGamal:
			s.hasPadding = true
		default:
		}
	}
	_, err := unwrapSessionKey(ctx, s, wrapped, func(k SessionKey) bool { return s.found != nil || s.tryCandidate(ctx, k) })
	if err == nil {
		return *s.found, nil
	}
	if s.hasPadding && s.candidates == 0 {
		// No packet gave a key. Reading the data with a random one hides that.
		decoy := SessionKey{Cipher: packet.CipherAES256, Key: make([]byte, 32)}
		rand.Read(decoy.Key)
		s.tryCandidate(ctx, decoy)
	}
	return symmetric.SessionKey{}, err
}

// tryCandidate sets s.found if k decrypts the data.
func (s *keySearch) tryCandidate(ctx context.Context, k SessionKey) bool {
	key := symmetric.SessionKey{Cipher: symmetric.Cipher(k.Cipher), Key: k.Key}
	if s.candidates++; s.candidates <= maxCandidates && s.decrypts(ctx, key) {
		s.found = &key
	}
	return s.found != nil
}

// PrivateKeys counts the keys that unwrapSessionKey is about to try.
func (s *keySearch) PrivateKeys(ctx context.Context, keyID uint64) ([]*packet.PrivateKey, error) {
	keys, err := s.Keyring.PrivateKeys(ctx, keyID)
	if s.trials += len(keys); s.trials > maxKeyTrials {
		return nil, fault.Limitf("finding the recipient takes more than %d trial decryptions", maxKeyTrials)
	}
	return keys, err
}

// Unwrap returns ErrNoKey for a session key that does not decrypt the data. An
// agent reports bad padding in that way, and the two must look alike.
func (s *keySearch) Unwrap(ctx context.Context, wrapped []WrappedKey) (SessionKey, error) {
	key, err := s.Keyring.Unwrap(ctx, wrapped)
	if err == nil && s.hasPadding && !s.tryCandidate(ctx, key) {
		return SessionKey{}, fmt.Errorf("%w, or it is damaged", ErrNoKey)
	}
	return key, err
}

func (s *keySearch) byPassword(ctx context.Context, frugal bool) (symmetric.SessionKey, error) {
	var none symmetric.SessionKey
	affordable, tooCostly := withinBudget(s.outer.passwords, frugal)
	if len(affordable) == 0 {
		return none, cmp.Or(tooCostly, ErrNoKey)
	}
	passwords, err := s.Passwords(ctx)
	if err != nil {
		return none, err
	}
	if len(passwords) == 0 {
		return none, fmt.Errorf("%w: it needs a password", ErrNoKey)
	}
	for _, password := range passwords {
		for _, p := range affordable {
			key, err := p.Unlock(ctx, password)
			switch {
			case errors.Is(err, symmetric.ErrIntegrity):
			case err != nil:
				return none, err
			case s.decrypts(ctx, key):
				return key, nil
			case s.fatal != nil:
				return none, s.fatal
			case p.Authenticated():
				return none, symmetric.ErrIntegrity
			}
		}
	}
	if s.unsupportedCipher != nil {
		// A wrong password names such a cipher about once in a hundred times.
		return none, fmt.Errorf("%w (or the password is wrong)", s.unsupportedCipher)
	}
	return none, cmp.Or(tooCostly, fmt.Errorf("%w: the password is wrong, or the message is damaged", ErrNoKey))
}

// withinBudget returns the packets that fit the limits, and why any other does not.
func withinBudget(all []*symmetric.PasswordPacket, frugal bool) (affordable []*symmetric.PasswordPacket, tooCostly error) {
	budget := symmetric.FullBudget
	if frugal {
		budget = symmetric.FrugalBudget
	}
	for _, p := range all {
		if len(affordable) == maxPasswords {
			return affordable, fault.Limitf("more than %d passwords", maxPasswords)
		}
		if err := p.DeductCost(&budget); err != nil {
			tooCostly = err
		} else {
			affordable = append(affordable, p)
		}
	}
	return affordable, tooCostly
}
