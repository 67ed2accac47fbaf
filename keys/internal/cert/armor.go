package cert

import (
	"bytes"
	"encoding/base64"
	"errors"
	"strings"
	"unicode"

	"github.com/ProtonMail/go-crypto/openpgp/armor"

	"pgpfs/keys/internal/text"
)

const (
	armorBegin   = "-----BEGIN PGP "
	armorEnd     = "-----END PGP "
	publicBlock  = "PUBLIC KEY BLOCK"
	privateBlock = "PRIVATE KEY BLOCK"
)

// dearmor returns the contents of every key block in a text (RFC 9580, 6.2).
// It is more forgiving than go-crypto's decoder, since keys travel through mail
// and editors: any line ending, indentation, quoting with '>', a lost blank
// line and blocks joined with no newline are all read.
func dearmor(data []byte) ([][]byte, error) {
	var blocks [][]byte
	missing := errors.New("no OpenPGP key or certificate found")
	rest := strings.ReplaceAll(string(text.Decode(data)), "\u00a0", " ") // as copied from a web page
	for {
		before, block, found := strings.Cut(rest, armorBegin)
		if !found {
			break
		}
		kind, block, _ := strings.Cut(block, "-----")
		rest = block
		switch {
		case before == ":" || strings.HasSuffix(before, "\n:"):
			// GnuPG puts a colon before the revocation certificate that it stores with
			// each new key, so that nobody imports it by accident.
			missing = errors.New("the revocation certificate is disarmed: to use it, remove the colon before -----BEGIN")
			continue
		case kind == "MESSAGE" || kind == "SIGNED MESSAGE":
			missing = errors.New("this is an OpenPGP message, not a key or certificate")
			continue
		case kind != publicBlock && kind != privateBlock && kind != "SECRET KEY BLOCK":
			continue
		}
		if block, rest, found = strings.Cut(block, armorEnd); !found || strings.Contains(block, armorBegin) {
			return nil, errors.New("the key is cut short: its -----END line is missing")
		}
		packets, err := base64.RawStdEncoding.DecodeString(radix64(block))
		if err != nil {
			return nil, errors.New("the key's armor is damaged: export or copy it again")
		}
		blocks = append(blocks, packets)
	}
	if len(blocks) == 0 {
		return nil, missing
	}
	return blocks, nil
}

// radix64 strips a block of its headers, padding and checksum. A wrong checksum
// must not reject a block (RFC 9580, 6.1).
func radix64(block string) string {
	var out strings.Builder
	for line := range strings.FieldsFuncSeq(block, func(r rune) bool { return r == '\n' || r == '\r' }) {
		if strings.Contains(line, ":") {
			continue
		}
		for _, r := range line {
			if r == '=' {
				return out.String()
			}
			if r != '>' && !unicode.IsSpace(r) {
				out.WriteRune(r)
			}
		}
	}
	return out.String()
}

// Armor returns [Cert.Bytes] as text.
func (c *Cert) Armor() []byte { return encodeArmor(c, publicBlock, c.Bytes()) }

// SecretArmor returns [Cert.SecretBytes] as text.
func (c *Cert) SecretArmor() []byte { return encodeArmor(c, privateBlock, c.SecretBytes()) }

func encodeArmor(c *Cert, kind string, packets []byte) []byte {
	// GnuPG needs the checksum, which RFC 9580, 6.1 forbids on version 6 keys.
	checksum := c.primary.public.Version < 6
	var out bytes.Buffer // writing to it cannot fail
	w, _ := armor.EncodeWithChecksumOption(&out, "PGP "+kind, nil, checksum)
	_, _ = w.Write(packets)
	_ = w.Close()
	return append(out.Bytes(), '\n')
}
