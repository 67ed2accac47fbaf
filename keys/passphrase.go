package keys

import (
	"bytes"
	"errors"
	"slices"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"

	"pgpfs/keys/internal/cert"
	"pgpfs/keys/internal/text"
)

// maxAttempts is how often a person is asked for one passphrase.
const maxAttempts = 3

// Passphrase is a source of passphrases. The zero value has none.
type Passphrase struct {
	// Get returns a typed line, or the whole content of a file or of a command's
	// output, undecoded. attempt counts from 0.
	Get func(prompt string, attempt int) ([]byte, error)
	// Interactive says that a person answers, who may try three times.
	Interactive bool
}

// Choose returns a new passphrase, which is never empty. A person types it
// twice. Of a file it is the first line, without what an editor adds unseen: a
// byte-order mark, a line end, trailing spaces.
func (p Passphrase) Choose(prompt string) ([]byte, error) {
	if p.Get == nil {
		return nil, explain(ErrNeedPassphrase, "a new passphrase is needed\n%s", passphraseHint)
	}
	if !p.Interactive {
		raw, err := p.Get(prompt, 0)
		if err != nil {
			return nil, err
		}
		return passphraseInFile(raw)
	}
	complaint := ""
	for attempt := range maxAttempts {
		first, err := p.Get(complaint+prompt, attempt)
		if err != nil {
			return nil, err
		}
		if first = bytes.TrimRight(first, "\r\n"); len(first) == 0 {
			complaint = "It cannot be empty. "
			continue
		}
		second, err := p.Get("Repeat the passphrase", attempt)
		if err != nil {
			return nil, err
		}
		if bytes.Equal(first, bytes.TrimRight(second, "\r\n")) {
			return first, nil
		}
		complaint = "They differ. "
	}
	return nil, explain(ErrPassphrase, "the new passphrase was empty or not typed the same way twice")
}

func passphraseInFile(raw []byte) ([]byte, error) {
	content := bytes.TrimSpace(text.Decode(raw))
	// The first line of random bytes may be very short.
	if bytes.ContainsFunc(content, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) ||
		!utf8.Valid(content) && bytes.ContainsAny(content, "\r\n") {
		return nil, explain(ErrPassphrase, "the new passphrase is not a line of text: encode random bytes with base64 first")
	}
	if len(content) == 0 {
		return nil, explain(ErrPassphrase, "the new passphrase is empty")
	}
	return tidyLine(raw), nil
}

// firstLine returns the first line that is not blank, in UTF-8.
func firstLine(raw []byte) []byte {
	for line := range bytes.FieldsFuncSeq(text.Decode(raw), func(r rune) bool { return r == '\r' || r == '\n' }) {
		if len(bytes.TrimSpace(line)) > 0 {
			return line
		}
	}
	return nil
}

func tidyLine(raw []byte) []byte { return bytes.TrimRightFunc(firstLine(raw), unicode.IsSpace) }

// readings lists what raw may stand for, beginning with the exact first line,
// which is what gpg takes. Trying them all is safe, since only the right one
// unlocks anything.
func readings(raw []byte) [][]byte {
	exact, _, _ := bytes.Cut(raw, []byte("\n"))
	tidy := tidyLine(raw)
	all := [][]byte{exact, tidy, firstLine(raw), bytes.TrimSpace(tidy), norm.NFC.Bytes(tidy), norm.NFD.Bytes(tidy)}
	if legacy, err := charmap.Windows1252.NewDecoder().Bytes(tidy); err == nil && !utf8.Valid(tidy) {
		all = append(all, legacy)
	}
	all = append(all, bytes.TrimRight(text.Decode(raw), "\r\n"), raw) // for programs that take the whole file
	return distinct(all)
}

func distinct(all [][]byte) [][]byte {
	var unique [][]byte
	for _, b := range all {
		if !slices.ContainsFunc(unique, func(have []byte) bool { return bytes.Equal(have, b) }) {
			unique = append(unique, b)
		}
	}
	return unique
}

// unlock asks for a passphrase only if c has one.
func unlock(c *cert.Cert, p Passphrase) (*cert.Unlocked, error) {
	if !c.Protected() {
		return c.Unlock()
	}
	if p.Get == nil {
		return nil, explain(ErrNeedPassphrase, "key %s needs its passphrase\n%s", c, passphraseHint)
	}
	prompt := "Passphrase for " + c.String()
	for attempt := 0; ; attempt++ {
		raw, err := p.Get(prompt, attempt)
		if err != nil {
			return nil, err
		}
		u, err := c.Unlock(readings(raw)...)
		if !errors.Is(err, cert.ErrPassphrase) {
			return u, err
		}
		if !p.Interactive && len(tidyLine(raw)) == 0 {
			return nil, explain(ErrPassphrase, "wrong passphrase for key %s: the file or the command's output is empty", c)
		}
		if !p.Interactive || attempt+1 == maxAttempts {
			return nil, explain(ErrPassphrase, "wrong passphrase for key %s", c)
		}
		prompt = "Wrong passphrase. Passphrase for " + c.String()
	}
}

// An unlocker unlocks several keys, and tries what has been typed before it asks again.
type unlocker struct {
	source Passphrase
	typed  [][]byte
}

func (k *unlocker) unlock(c *cert.Cert) (*cert.Unlocked, error) {
	if !k.source.Interactive || k.source.Get == nil {
		return unlock(c, k.source)
	}
	if u, err := c.Unlock(k.typed...); err == nil {
		return u, nil
	}
	return unlock(c, Passphrase{Interactive: true, Get: func(prompt string, attempt int) ([]byte, error) {
		raw, err := k.source.Get(prompt, attempt)
		k.typed = append(k.typed, readings(raw)...)
		return raw, err
	}})
}
