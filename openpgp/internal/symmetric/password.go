package symmetric

import (
	"context"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"

	"pgpfs/openpgp/internal/fault"
)

// PasswordPacket is a session key encrypted with a password (an SKESK): version 4
// or 6 of the packet in RFC 9580, section 5.3, or LibrePGP's version 5.
type PasswordPacket struct {
	Version   byte
	cipher    Cipher
	mode      Mode
	s2k       stringToKey
	nonce     []byte
	encrypted []byte // empty if the hashed password is the session key
}

// ParsePasswordPacket parses a packet's body.
func ParsePasswordPacket(body []byte) (*PasswordPacket, error) {
	if len(body) == 0 {
		return nil, errPasswordPacket
	}
	p := &PasswordPacket{Version: body[0]}
	var rest []byte
	switch {
	case p.Version < 4 || p.Version > 6:
		return nil, fault.Unsupportedf("password packet of version %d", p.Version)
	case p.Version == 4 && len(body) > 2:
		p.cipher, rest = Cipher(body[1]), body[2:]
	case p.Version == 5 && len(body) > 3:
		p.cipher, p.mode, rest = Cipher(body[1]), Mode(body[2]), body[3:]
	case p.Version == 6 && len(body) > 5:
		// The two lengths repeat what the S2K type and the mode imply.
		p.cipher, p.mode, rest = Cipher(body[2]), Mode(body[3]), body[5:]
	default:
		return nil, errPasswordPacket
	}
	err := CheckCipher(p.cipher)
	if err != nil {
		return nil, err
	}
	if p.s2k, p.encrypted, err = parseS2K(rest); err != nil {
		return nil, err
	}
	if p.Version == 4 {
		return p, nil
	}
	if err := p.mode.check(p.cipher); err != nil {
		return nil, err
	}
	n := p.mode.nonceSize()
	if len(p.encrypted) <= n+tagSize {
		return nil, errPasswordPacket
	}
	p.nonce, p.encrypted = p.encrypted[:n], p.encrypted[n:]
	return p, nil
}

func (p *PasswordPacket) String() string {
	if p.Version == 4 {
		return fmt.Sprintf("version 4, %v, %v", p.cipher, p.s2k)
	}
	return fmt.Sprintf("version %d, %v-%v, %v", p.Version, p.cipher, p.mode, p.s2k)
}

// Authenticated reports whether a key from [PasswordPacket.Unlock] proves the password right.
func (p *PasswordPacket) Authenticated() bool { return p.Version > 4 }

// DeductCost takes the cost of trying one password out of budget. It fails if
// the budget is too small.
func (p *PasswordPacket) DeductCost(budget *Cost) error {
	cost := p.s2k.cost()
	if cost.Memory > budget.Memory {
		return fault.Limitf("the password needs %v, and the most allowed is %s", p.s2k, formatSize(budget.Memory))
	}
	if cost.Work > budget.Work {
		return fault.Limitf("hashing the password with %v takes more work than one message is allowed", p.s2k)
	}
	budget.Work -= cost.Work
	return nil
}

// Unlock returns the session key that password gives, or [ErrIntegrity].
func (p *PasswordPacket) Unlock(ctx context.Context, password []byte) (SessionKey, error) {
	key, err := p.s2k.derive(ctx, password, p.cipher.KeySize())
	switch {
	case err != nil:
		return SessionKey{}, err
	case len(p.encrypted) == 0:
		return SessionKey{p.cipher, key}, nil
	case p.Version == 4:
		return p.unlockCFB(key)
	}
	header := []byte{0xc3, p.Version, byte(p.cipher), byte(p.mode)}
	if p.Version == 6 {
		if key, err = hkdf.Key(sha256.New, key, nil, string(header), len(key)); err != nil {
			return SessionKey{}, err
		}
	}
	aead, err := p.mode.newAEAD(p.cipher, key)
	if err != nil {
		return SessionKey{}, err
	}
	if key, err = aead.Open(nil, p.nonce, p.encrypted, header); err != nil {
		return SessionKey{}, ErrIntegrity
	}
	return SessionKey{Key: key}, nil
}

func (p *PasswordPacket) unlockCFB(key []byte) (SessionKey, error) {
	block, err := newBlock(p.cipher, key)
	if err != nil {
		return SessionKey{}, err
	}
	plain := make([]byte, len(p.encrypted))
	cipher.NewCFBDecrypter(block, make([]byte, block.BlockSize())).XORKeyStream(plain, p.encrypted) //nolint:staticcheck // the format's mode
	session := SessionKey{Cipher(plain[0]), plain[1:]}
	if len(session.Key) == 0 || len(session.Key) != session.Cipher.KeySize() {
		return SessionKey{}, ErrIntegrity
	}
	return session, nil
}
