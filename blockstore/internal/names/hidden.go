package names

import (
	"bytes"
	"fmt"

	"github.com/tink-crypto/tink-go/v2/daead/subtle"
)

const (
	// padTo hides a name's exact length.
	padTo = 16
	// minTokenChars is the synthetic IV and one padded block, in base32.
	minTokenChars = ((16+padTo)*8 + 4) / 5
)

// sivContext is the same in every directory: anything that depended on the
// directory would have to change for all its entries when it is renamed.
var sivContext = []byte("pgpfs name")

// nameCipher is AES-SIV (RFC 5297) under one name key.
type nameCipher struct{ siv *subtle.AESSIV }

func newNameCipher(key []byte) (nameCipher, error) {
	siv, err := subtle.NewAESSIV(key)
	if err != nil {
		return nameCipher{}, fmt.Errorf("name key: %w", err)
	}
	return nameCipher{siv}, nil
}

func pad(name string) []byte {
	padded := make([]byte, (len(name)+padTo-1)/padTo*padTo)
	copy(padded, name)
	return padded
}

func (n nameCipher) encrypt(name string) string { return n.seal(pad(name)) }

func (n nameCipher) seal(padded []byte) string {
	sealed, err := n.siv.EncryptDeterministically(padded, sivContext)
	if err != nil {
		panic(err) // only for a bad key length, which newNameCipher has refused
	}
	return lower32.EncodeToString(sealed)
}

func (c *Codec) decrypt(token string) (string, bool) {
	padded, ok := c.open(token)
	return string(bytes.TrimRight(padded, "\x00")), ok
}

func (c *Codec) open(token string) (padded []byte, ok bool) {
	sealed, err := lower32.DecodeString(token)
	if err != nil {
		return nil, false
	}
	for _, cipher := range c.ciphers {
		if padded, err := cipher.siv.DecryptDeterministically(sealed, sivContext); err == nil {
			return padded, true
		}
	}
	return nil, false
}

// cutToken splits off the encrypted name that stem starts with, if any.
func cutToken(stem string) (token, rest string) {
	n := base32Run(stem)
	if n < minTokenChars {
		return "", stem
	}
	return stem[:n], stem[n:]
}
