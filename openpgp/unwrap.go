package openpgp

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"

	"github.com/ProtonMail/go-crypto/openpgp/ecdh"
	"github.com/ProtonMail/go-crypto/openpgp/elgamal"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"pgpfs/openpgp/internal/librepgp"
)

// unwrapSessionKey finds the session key in wrapped: with software keys, named
// recipients before hidden ones, and then through ring.Unwrap. If fits is not
// nil, a candidate counts only if fits says so. The key may be for a cipher
// that this package lacks.
//
// The error is ErrNoKey unless the keyring failed or a packet addressed to one
// of its keys was damaged.
func unwrapSessionKey(ctx context.Context, ring Keyring, wrapped []WrappedKey, fits func(SessionKey) bool) (SessionKey, error) {
	if ring == nil || len(wrapped) == 0 {
		return SessionKey{}, ErrNoKey
	}
	var failure error
	note := func(err error) {
		if failure == nil && !errors.Is(err, ErrNoKey) {
			failure = err
		}
	}
	for _, hidden := range []bool{false, true} {
		for _, w := range wrapped {
			if (w.KeyID == 0) != hidden {
				continue
			}
			if err := ctx.Err(); err != nil {
				return SessionKey{}, err
			}
			keys, err := ring.PrivateKeys(ctx, w.KeyID)
			if err != nil {
				note(err)
				continue
			}
			for _, priv := range keys {
				if priv.Encrypted || priv.Dummy() || !hidden && priv.KeyId != w.KeyID {
					continue
				}
				if key, ok := openWrappedKey(w.Raw, priv); ok && (fits == nil || fits(key)) {
					return key, nil
				}
				if !hidden {
					// One text for every cause, or it would be a padding oracle.
					note(corruptf("the session key for %016X does not decrypt it", w.KeyID))
				}
			}
		}
	}
	key, err := ring.Unwrap(ctx, wrapped)
	switch {
	case err == nil && (fits == nil || fits(key)):
		return key, nil
	case err == nil:
		note(corruptf("the session key does not decrypt it"))
	case failure == nil:
		return SessionKey{}, err
	}
	return SessionKey{}, failure
}

// openWrappedKey decrypts one public-key encrypted session key packet.
func openWrappedKey(raw []byte, priv *packet.PrivateKey) (SessionKey, bool) {
	p, err := packet.Read(bytes.NewReader(raw))
	wrapped, ok := p.(*packet.EncryptedKey)
	if err != nil || !ok {
		return SessionKey{}, false
	}
	if err = wrapped.Decrypt(priv, nil); err == nil {
		return SessionKey{Cipher: wrapped.CipherFunc, Key: wrapped.Key}, true
	}
	if !errors.As(err, new(pgperrors.UnsupportedError)) || wrapped.Version != 3 || wrapped.CipherFunc == 0 {
		return SessionKey{}, false
	}
	// go-crypto withholds the key of a cipher that it lacks, such as Twofish or Camellia.
	block, err := decryptKeyBlock(raw, priv)
	if err != nil || len(block) < 4 {
		return SessionKey{}, false
	}
	key, checksum := block[1:len(block)-2], binary.BigEndian.Uint16(block[len(block)-2:])
	for _, b := range key {
		checksum -= uint16(b)
	}
	return SessionKey{Cipher: packet.CipherFunction(block[0]), Key: key}, checksum == 0
}

// decryptKeyBlock returns the cipher octet, key and checksum inside a version 3
// packet that go-crypto has parsed and decrypted with priv already
// (RFC 9580, sections 5.1.3 to 5.1.5).
func decryptKeyBlock(raw []byte, priv *packet.PrivateKey) ([]byte, error) {
	p, err := packet.NewOpaqueReader(bytes.NewReader(raw)).Next()
	if err != nil {
		return nil, err
	}
	const fieldsAt = 1 + 8 + 1 // version, key ID, algorithm
	fields := p.Contents[fieldsAt:]
	nextMPI := func() []byte {
		n := (int(binary.BigEndian.Uint16(fields)) + 7) / 8
		value := fields[2 : 2+n]
		fields = fields[2+n:]
		return value
	}
	switch key := priv.PrivateKey.(type) {
	case *ecdh.PrivateKey:
		var public bytes.Buffer
		if err := priv.PublicKey.Serialize(&public); err != nil {
			return nil, err
		}
		p, err := packet.NewOpaqueReader(&public).Next()
		if err != nil {
			return nil, err
		}
		curve := p.Contents[1+4+1:] // version, time, algorithm
		if priv.Version >= librepgp.KeyVersion {
			curve = curve[4:] // the length of the fields
		}
		point := nextMPI()
		return ecdh.Decrypt(key, point, fields[1:1+int(fields[0])], curve[:1+int(curve[0])], librepgp.KDFFingerprint(&priv.PublicKey))
	case *elgamal.PrivateKey:
		c1 := new(big.Int).SetBytes(nextMPI())
		return elgamal.Decrypt(key, c1, new(big.Int).SetBytes(nextMPI()))
	case crypto.Decrypter:
		if public, ok := key.Public().(*rsa.PublicKey); ok {
			c := nextMPI()
			return key.Decrypt(rand.Reader, append(make([]byte, max(0, public.Size()-len(c))), c...), nil)
		}
	}
	return nil, fmt.Errorf("%w: public-key algorithm %d with this cipher", ErrUnsupported, priv.PubKeyAlgo)
}
