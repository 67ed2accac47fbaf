package symmetric

import (
	"context"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"

	"pgpfs/openpgp/internal/fault"
)

// Lock is a session key locked with a password: version 4 or 6 of the packet in
// RFC 9580, section 5.3, or LibrePGP's version 5.
type Lock struct {
	Version byte
	cipher  Cipher
	mode    Mode
	s2k     stringToKey
	nonce   []byte
	sealed  []byte // empty if the hashed password is the session key
}

// ParseLock parses a packet's body.
func ParseLock(body []byte) (*Lock, error) {
	if len(body) == 0 {
		return nil, errPasswordPacket
	}
	l := &Lock{Version: body[0]}
	var rest []byte
	switch {
	case l.Version < 4 || l.Version > 6:
		return nil, fault.Unsupportedf("password packet of version %d", l.Version)
	case l.Version == 4 && len(body) > 2:
		l.cipher, rest = Cipher(body[1]), body[2:]
	case l.Version == 5 && len(body) > 3:
		l.cipher, l.mode, rest = Cipher(body[1]), Mode(body[2]), body[3:]
	case l.Version == 6 && len(body) > 5:
		// The two lengths repeat what the S2K type and the mode imply.
		l.cipher, l.mode, rest = Cipher(body[2]), Mode(body[3]), body[5:]
	default:
		return nil, errPasswordPacket
	}
	err := l.cipher.Check()
	if err != nil {
		return nil, err
	}
	if l.s2k, l.sealed, err = parseS2K(rest); err != nil {
		return nil, err
	}
	if l.Version == 4 {
		return l, nil
	}
	if err := l.mode.check(l.cipher); err != nil {
		return nil, err
	}
	n := l.mode.nonceSize()
	if len(l.sealed) <= n+tagSize {
		return nil, errPasswordPacket
	}
	l.nonce, l.sealed = l.sealed[:n], l.sealed[n:]
	return l, nil
}

func (l *Lock) String() string {
	if l.Version == 4 {
		return fmt.Sprintf("version 4, %v, %v", l.cipher, l.s2k)
	}
	return fmt.Sprintf("version %d, %v-%v, %v", l.Version, l.cipher, l.mode, l.s2k)
}

// Authenticated reports whether a key from [Lock.Unlock] proves the password right.
func (l *Lock) Authenticated() bool { return l.Version > 4 }

// Charge takes the cost of trying one password out of allowance, or refuses.
func (l *Lock) Charge(allowance *Cost) error {
	cost := l.s2k.cost()
	if cost.Memory > allowance.Memory {
		return fault.Limitf("the password needs %v, and the most allowed is %s", l.s2k, formatSize(allowance.Memory))
	}
	if cost.Work > allowance.Work {
		return fault.Limitf("hashing the password with %v takes more work than one message is allowed", l.s2k)
	}
	allowance.Work -= cost.Work
	return nil
}

// Unlock returns the session key that password gives, or [ErrIntegrity].
func (l *Lock) Unlock(ctx context.Context, password []byte) (SessionKey, error) {
	key, err := l.s2k.derive(ctx, password, l.cipher.KeySize())
	switch {
	case err != nil:
		return SessionKey{}, err
	case len(l.sealed) == 0:
		return SessionKey{l.cipher, key}, nil
	case l.Version == 4:
		return l.unlockCFB(key)
	}
	header := []byte{0xc3, l.Version, byte(l.cipher), byte(l.mode)}
	if l.Version == 6 {
		if key, err = hkdf.Key(sha256.New, key, nil, string(header), len(key)); err != nil {
			return SessionKey{}, err
		}
	}
	aead, err := l.mode.newAEAD(l.cipher, key)
	if err != nil {
		return SessionKey{}, err
	}
	if key, err = aead.Open(nil, l.nonce, l.sealed, header); err != nil {
		return SessionKey{}, ErrIntegrity
	}
	return SessionKey{Key: key}, nil
}

func (l *Lock) unlockCFB(key []byte) (SessionKey, error) {
	block, err := l.cipher.newBlock(key)
	if err != nil {
		return SessionKey{}, err
	}
	plain := make([]byte, len(l.sealed))
	cipher.NewCFBDecrypter(block, make([]byte, block.BlockSize())).XORKeyStream(plain, l.sealed) //nolint:staticcheck // the format's mode
	session := SessionKey{Cipher(plain[0]), plain[1:]}
	if len(session.Key) == 0 || len(session.Key) != session.Cipher.KeySize() {
		return SessionKey{}, ErrIntegrity
	}
	return session, nil
}
